from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
from reference import gamma_times

import phjax as ph
from phjax._jobs.threads import parallel_map


def test_helper_threads_take_the_callers_settings():
    def precision(_):
        np.linalg.svd(np.ones((150, 150)))
        return jax.default_matmul_precision.value

    with jax.default_matmul_precision("highest"):
        assert set(parallel_map(precision, range(20))) == {"highest"}
    assert set(parallel_map(precision, range(20))) == {None}


def test_64_bits_that_are_on_only_in_the_callers_thread(request):
    times, wanted = gamma_times(), ph.fit(gamma_times(), order=3).loglik
    request.addfinalizer(lambda: jax.config.update("jax_enable_x64", True))
    jax.config.update("jax_enable_x64", False)
    with jax.enable_x64(True), ThreadPoolExecutor(2) as executor:
        results = [
            ph.sweep(times, [2, 3])[1],
            ph.sweep(times, [2, 3], executor=executor)[1],
            ph.fit_many({"a": times, "b": times}, order=3)["b"],
        ]
    assert [(r.dist.T.dtype, r.loglik) for r in results] == [(np.float64, wanted)] * 3
