import numpy as np
import pytest
from reference import gamma_times
from scipy import stats

import phjax as ph


@pytest.mark.parametrize(
    ("times", "order", "words"),
    [
        (stats.gamma(24.5).ppf(np.linspace(0.0005, 0.9995, 1000)), 4, "needs order 25"),
        ([3.0], 4, "one row"),
        ([3.0] * 9, 2, "all rows equal"),
        ([1e-7, *gamma_times()], 4, "collapsed onto the single point 1e-07"),
        ([*gamma_times(), 1e5], 6, "collapsed onto the single point 100000"),
    ],
)
def test_warnings_in_plain_words(times, order, words):
    with pytest.warns(ph.FitWarning) as caught:
        result = ph.fit(times, order=order)
    assert any(words in str(warning.message) for warning in caught)
    assert words in " ".join(str(result).split())
    assert result.dist.mean() == pytest.approx(np.mean(times), rel=1e-3)


def test_the_true_order_is_not_called_too_low():
    samples = {seed: np.random.default_rng(seed).gamma(3, size=300) for seed in range(30)}
    assert sum(bool(fit.warnings) for fit in ph.fit_many(samples, order=3).values()) <= 1


def test_a_target_with_an_infinite_mean_is_named():
    with pytest.warns(ph.FitWarning, match="mean is infinite"):
        ph.fit(stats.lomax(0.8), order=1)


def test_summaries_need_only_ascii():
    times = gamma_times(shape=9)
    result = ph.fit(times, order=1)
    assert result.warnings and repr(result).isascii()
    assert repr(ph.bootstrap(lambda d: d.mean(), result, times, replicates=20)).isascii()


def test_a_sound_fit_has_no_warnings():
    assert ph.fit(gamma_times(), order=4).warnings == ()
