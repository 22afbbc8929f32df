import os
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from reference import gamma_times

import phjax as ph

TIMES = gamma_times(size=400, shape=3)


def assert_same(results, others):
    for result, other in zip(results, others, strict=True):
        np.testing.assert_array_equal(result.dist.T, other.dist.T)


def test_a_time_limit_returns_what_has_finished():
    with pytest.warns(ph.FitWarning, match="time limit"):
        table = ph.sweep(TIMES, range(1, 257), effort="thorough", time_limit=1.0)
    assert table.unfinished and len(table) + len(table.unfinished) == 256


def test_ctrl_c_returns_what_has_finished(request):
    def loss(sample):
        if len(sample) == 300:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        return ph.losses.nll(sample)

    if threading.current_thread() is not threading.main_thread():
        pytest.skip("signals reach only the main thread")
    # A process started in the background inherits an order to ignore the signal.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, inherited))
    with pytest.warns(ph.FitWarning, match="interrupted"):
        fits = ph.fit_many({size: TIMES[:size] for size in range(100, 400)}, order=2, loss=loss)
    assert len(fits) > 0 and 399 in fits.unfinished and len(fits) + len(fits.unfinished) == 300


def test_progress_is_shown_on_request(capsys):
    ph.sweep(TIMES, [1, 2], progress=True)
    assert "/2" in capsys.readouterr().err


def test_a_thread_pool_as_executor():
    with ThreadPoolExecutor(2) as executor:
        assert_same(ph.sweep(TIMES, [2, 5], executor=executor), ph.sweep(TIMES, [2, 5]))


@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
@pytest.mark.slow
def test_a_dask_cluster_that_loses_a_worker():
    from distributed import Client, LocalCluster

    groups = {seed: gamma_times(seed) for seed in range(24)}
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 100}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        victim, pid = next(iter(client.run(os.getpid).items()))

        def kill_midway():
            deadline = time.time() + 120
            while time.time() < deadline:
                worker = cluster.scheduler.workers[victim]
                if cluster.scheduler.n_tasks >= 6 and worker.processing:
                    return os.kill(pid, signal.SIGKILL) or True
                time.sleep(0.005)
            return False

        with ThreadPoolExecutor(1) as helper:
            killed = helper.submit(kill_midway)
            fits = ph.fit_many(groups, order=4, executor=client.get_executor())
        assert killed.result() and victim not in cluster.scheduler.workers
        table = ph.sweep(TIMES, [1, 2, 4], [ph.CF1, ph.HyperErlang], executor=client)
        with pytest.raises(KeyError, match="mine"):
            ph.sweep(TIMES, [2], loss=lambda dist: {}["mine"], executor=client)
    assert_same(fits.values(), ph.fit_many(groups, order=4).values())
    assert_same(table, ph.sweep(TIMES, [1, 2, 4], [ph.CF1, ph.HyperErlang]))
