import numpy as np
import pytest
from reference import gamma_times

import phjax as ph
from phjax import queues


def test_both_methods_find_the_error_of_a_mean():
    times = np.append(gamma_times(size=360), np.zeros(40))
    result = ph.fit(times, ph.Erlang(2))
    stderr = times.std() / 20
    resampled = ph.bootstrap(lambda d: [d.mean(), d.atom], result, times, replicates=600)
    np.testing.assert_allclose(resampled.stderr, [stderr, 0.3 / 20], rtol=0.1)
    np.testing.assert_allclose(
        resampled.upper - resampled.lower, 3.92 * resampled.stderr, rtol=0.12
    )
    modelled = np.sqrt(float(result.dist.var())) / 20
    assert ph.delta_method(lambda d: d.mean(), result, times).stderr == pytest.approx(
        modelled, 1e-4
    )
    assert resampled.reliable


def test_uncertainty_says_what_it_left_out_and_what_it_cannot_do():
    times = gamma_times()
    result = ph.fit(times, ph.Erlang(2))
    with pytest.warns(ph.FitWarning, match="resamples.*unstable"):
        ph.bootstrap(
            lambda d: queues.m_ph_1(0.98 / times.mean(), d).mean_wait, result, times, replicates=50
        )
    with pytest.raises(ValueError, match="not the data"):
        ph.bootstrap(lambda d: d.mean(), result, 2 * times)


def test_a_function_that_is_only_named_nll_is_no_likelihood():
    def nll(dist):
        return (dist.mean() - 5.0) ** 2

    times = gamma_times()
    with pytest.raises(ValueError, match="by likelihood alone"):
        ph.bootstrap(lambda d: d.mean(), ph.fit(times, ph.Erlang(2), loss=nll), times)
