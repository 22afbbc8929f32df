import numpy as np
import pytest
from reference import gamma_times
from scipy import stats

import phjax as ph

TIMES = gamma_times(size=400, shape=3)


def assert_same(results, others):
    for result, other in zip(results, others, strict=True):
        np.testing.assert_array_equal(result.dist.T, other.dist.T)


def test_groups_equal_single_fits_and_a_bad_one_is_named():
    groups = {"a": TIMES, ("b", 2): stats.expon(), "bad": [1.0, -1.0], "c": TIMES[:50]}
    with pytest.warns(ph.FitWarning, match="Group 'bad'.*negative"):
        fits = ph.fit_many(groups, order=3)
    assert list(fits) == ["a", ("b", 2), "c"] and list(fits.failures) == ["bad"]
    assert_same(fits.values(), [ph.fit(groups[name], order=3) for name in fits])
    assert list(ph.fit_many({"a": TIMES}, order=2, loss=ph.losses.moments)["a"].terms) == [
        "moments"
    ]
