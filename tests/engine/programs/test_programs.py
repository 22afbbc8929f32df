import logging
import os
import subprocess
import sys

import jax
import numpy as np
import pytest
from reference import gamma_times

import phjax as ph


def test_a_second_data_set_does_not_compile(caplog):
    ph.fit(gamma_times(0, 1000), order=5)
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        str(ph.fit(7 * gamma_times(1, 1300), order=5))
        assert not caplog.records
        jax.jit(lambda x: x + 1)(1.0)
        assert caplog.records


def test_a_censored_sample_shares_the_program_of_an_uncensored_one(caplog):
    ph.fit(gamma_times(0, 300), order=3)
    times = gamma_times(1, 200)
    end = np.quantile(times, 0.98)
    censored = ph.Sample(np.minimum(times, end), event=times < end)
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        result = ph.fit(censored, order=3)
    assert result.converged and not caplog.records


@pytest.mark.slow
def test_fits_with_the_compiler_as_users_have_it():
    """The other tests turn its optimisations off."""
    script = """
import jax, numpy as np, phjax as ph
times = np.random.default_rng(0).lognormal(size=200)
held = ph.constraints.moments(times, 2)
for model in (ph.CF1(3), ph.HyperErlang((1, 2))):
    result = ph.fit(times, model, constraints=held)
    assert result.converged and np.isclose(result.dist.var(), times.var(), 1e-5), result
logs = jax.jit(ph.PH([1, 0], [[-1, 1], [0, -1]]).logpdf)(np.array([2.0, 2e3]))
np.testing.assert_allclose(logs, np.log([2.0, 2e3]) - [2.0, 2e3], rtol=1e-12)
"""
    subprocess.run([sys.executable, "-c", script], env=os.environ | {"XLA_FLAGS": ""}, check=True)
