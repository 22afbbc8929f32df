import numpy as np
import pandas as pd
import pytest
from scipy import stats

import phjax as ph


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: [1, -2], r"times\[1\] is -2.*negative"),
        (lambda: [1, np.nan], r"times\[1\] is nan"),
        (lambda: [np.inf], "infinite"),
        (lambda: [], "no rows"),
        (lambda: [[1, 2], [3, 4]], "one column"),
        (lambda: ["a"], "real numbers"),
        (lambda: [1, None], r"times\[1\] is None"),
        (lambda: pd.Series([1, None], dtype="Float64"), r"times\[1\]"),
        (lambda: np.ma.array([1, 2], mask=[0, 1]), "masked"),
        (lambda: np.array(["2020-01-01"], "M8[D]"), "dates"),
        (lambda: [0, 0], "All rows are zero"),
        (lambda: ph.Sample([1, 2], event=[0, 0]), "All rows are right-censored"),
        (lambda: ph.Sample([1, 2], event=[1, 2]), r"event\[1\] is 2"),
        (lambda: ph.Sample([1, 2], [1, -1]), r"weights\[1\] is -1"),
        (lambda: ph.Sample([1, 2], [0, 0]), "all zero"),
        (lambda: ph.Sample([1, 2], [1]), "has length 1"),
        (lambda: ph.Sample([1, 2], entry=[0, 3]), r"entry\[1\] is 3"),
        (lambda: ph.Sample([1, 2], resolution=-1), "resolution"),
        (lambda: ph.Sample.intervals([2], [1]), "less than lower"),
        (lambda: stats.norm(), "cannot be negative"),
        (lambda: stats.gamma, "Freeze it"),
        (lambda: ph.Density(lambda x: 2 * np.exp(-x)), "integrates to 2"),
        (lambda: ph.Density(np.sin), "negative"),
        (lambda: ph.Moments([2, 3]), "variance would be negative"),
        (lambda: ph.Moments([1, 2, 3]), "m3 = 3 must be at least"),
        (lambda: ph.Moments([1, 2, 6, 19]), "m4 = 19"),
        (lambda: ph.Moments.standardized(1, 2, 1), "skewness must be at least"),
    ],
)
def test_bad_targets(make, message):
    with pytest.raises(ValueError, match=message):
        ph.fit(make(), order=2)


@pytest.mark.parametrize(
    "given",
    [
        stats.gamma,
        stats.gamma(-1),
        stats.poisson,
        stats.poisson(-1),
        stats.poisson([1, 2]),
        stats.Normal,
    ],
)
def test_an_unfrozen_or_invalid_scipy_distribution(given):
    with pytest.raises(ValueError, match="Freeze it"):
        ph.fit(given, order=1)


def test_a_discrete_distribution_of_scipys_newer_kind():
    counts = stats.make_distribution(stats.geom)(p=0.25)
    assert ph.fit(counts, order=1).dist.pmf(2) == pytest.approx(0.1875)
