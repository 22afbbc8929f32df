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


def test_a_sound_fit_has_no_warnings():
    assert ph.fit(gamma_times(), order=4).warnings == ()
