from concurrent.futures import ThreadPoolExecutor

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
    result = ph.fit(times, ph.Erlang(2), loss=nll)
    with pytest.raises(ValueError, match="cannot resample nll.*loss="):
        ph.bootstrap(lambda d: d.mean(), result, times)
    with pytest.raises(ValueError, match="by likelihood alone"):
        ph.delta_method(lambda d: d.mean(), result, times)


def mean(dist):
    return dist.mean()


def with_own_mean(sample):
    wanted = np.average(sample.times, weights=sample.weights)
    return lambda dist: (dist.mean() / wanted - 1) ** 2


@pytest.mark.slow
def test_whatever_matches_the_mean_resamples_it():
    """With one seed the resamples are the same, and so are their means."""
    times, options = gamma_times(), {"replicates": 20}
    plain = ph.bootstrap(mean, ph.fit(times, order=1), times, **options)
    fits = [
        ph.fit(times, order=2, loss=3 * ph.losses.moments(times, 1)),
        ph.fit(
            times,
            order=2,
            loss=ph.losses.cdf_area(times),
            constraints=ph.constraints.moments(times, 1),
        ),
    ]
    estimates = [ph.bootstrap(mean, fit, times, **options) for fit in fits]
    own = ph.fit(times, order=1, loss=with_own_mean(ph.Sample(times)))
    estimates.append(ph.bootstrap(mean, own, times, loss=with_own_mean, **options))
    for estimate in estimates:
        assert estimate.reliable and estimate.stderr == pytest.approx(plain.stderr, rel=1e-3)
    with pytest.raises(ValueError, match="same loss"):
        ph.bootstrap(mean, own, times, loss=ph.losses.nll)
    with pytest.raises(ValueError, match="would change nothing"):
        ph.bootstrap(mean, ph.fit(times, order=1, loss=ph.losses.moments(ph.Moments([2]))), times)


def test_an_outlier_costs_no_resample():
    times = np.append(np.random.default_rng(0).gamma(2.0, 2.0, 2000), 1e4)
    estimate = ph.bootstrap(mean, ph.fit(times, order=1), times, replicates=100)
    assert estimate.stderr == pytest.approx(times.std() / np.sqrt(len(times)), rel=0.25)
    assert not any("resamples" in warning for warning in estimate.warnings)


def test_an_executor_changes_nothing():
    times = gamma_times()
    result = ph.fit(times, order=2)
    with ThreadPoolExecutor(2) as executor:
        spread = ph.bootstrap(mean, result, times, replicates=24, executor=executor)
    assert spread.upper == ph.bootstrap(mean, result, times, replicates=24).upper


def test_only_what_rests_on_the_tail_is_unreliable():
    times = np.random.default_rng(0).exponential(10.0, 300)
    data = ph.Sample(np.minimum(times, 3), event=times < 3)
    with pytest.warns(ph.FitWarning, match="beyond"):
        result = ph.fit(data, order=1)

    def known(dist):
        return [dist.restricted_mean(3.0), dist.sf(2.0), dist.ppf(0.1), dist.hazard(1.0)]

    assert ph.bootstrap(known, result, data, replicates=20).reliable
    late = [
        mean,
        lambda d: d.sf(4.0),
        lambda d: d.ppf(0.5),
        lambda d: queues.m_ph_1(0.01, d).mean_wait,
    ]
    for function in late:
        with pytest.warns(ph.FitWarning, match="beyond"):
            assert not ph.bootstrap(function, result, data, replicates=20).reliable


def test_a_loss_of_your_own_gets_new_rows():
    def loss(sample):
        mean = np.mean(sample.times)
        return ph.losses.nll(sample) + (lambda d: 100 * (d.mean() - mean) ** 2)

    times = np.random.default_rng(0).exponential(size=150)
    result = ph.fit(times, order=1, loss=loss(ph.Sample(times)))
    mean = ph.bootstrap(lambda d: d.mean(), result, times, replicates=20, loss=loss)
    assert mean.stderr == pytest.approx(times.std() / np.sqrt(150), rel=0.4)


def test_what_has_no_interval_is_refused_at_once():
    sample = ph.Sample([1.0, 2.0, 4.0], weights=[10.5, 20.0, 30.0])
    result = ph.fit(sample, order=1)
    with pytest.raises(TypeError, match="number or an array of them, not dict"):
        ph.bootstrap(lambda d: {"mean": d.mean()}, result, sample)
    with pytest.raises(ValueError, match=r"value\[1\] is inf"):
        ph.bootstrap(lambda d: d.ppf(np.array([0.5, 1.0])), result, sample)
    counts = ph.Sample(sample.times, sample.weights, weighting="counts")
    with pytest.raises(ValueError, match="weighting must be the same"):
        ph.bootstrap(lambda d: d.mean(), result, counts)


def test_resamples_that_run_off_beyond_the_censored_rows_are_named():
    rng = np.random.default_rng(2)
    ends, watched = 7 * rng.weibull(0.85, 1500), rng.integers(1, 40, 1500) + 0.5
    days, ended = np.round(ends), ends < watched
    stays = ph.Sample.intervals(
        np.where(ended, np.maximum(days - 0.5, 0), watched), np.where(ended, days + 0.5, np.inf)
    )
    result = ph.fit(stays, order=4)
    with pytest.warns(ph.FitWarning, match="resamples this figure rests on times beyond"):
        mean = ph.bootstrap(lambda d: d.mean(), result, stays, replicates=30)
    assert mean.upper > 10 * mean.value and not mean.reliable


@pytest.mark.parametrize("entropy", [5, [5, 1], np.random.SeedSequence(5).spawn(1)[0]])
def test_resamples_do_not_repeat_the_draws_of_data_with_the_same_seed(entropy):
    """With an estimated delay, a resample's weights are exponential draws, as these times are."""
    times = 2 + np.random.default_rng(entropy).exponential(3.0, 400)
    result = ph.fit(times, ph.Delayed(ph.CF1(1)))
    estimate = ph.bootstrap(mean, result, times, replicates=40, seed=5)
    assert estimate.stderr == pytest.approx(times.std() / 20, rel=0.35)
