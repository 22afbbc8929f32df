import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import phjax as ph
from phjax._numerics import gauss
from phjax._numerics.long_sums import long_sum

FUNCTIONS = {
    "smooth": lambda x: 3 * np.log(x) - x,
    "sharp switch": lambda x: np.logaddexp(999 * np.log(x) - 999 * x + 999, -x),
    "step": lambda x: np.floor(x),
    "kink": lambda x: abs(x - 1.234),
}


@settings(max_examples=20)
@given(st.integers(0, 99), st.sampled_from(list(FUNCTIONS)), st.sampled_from([0, 5, 150_001]))
def test_the_sum_is_that_of_every_point(seed, name, count):
    rng, function = np.random.default_rng(seed), FUNCTIONS[name]
    points = rng.lognormal(size=count)
    points = np.sort(points) if seed % 4 else points
    weights = rng.normal(1.0, size=count)
    terms = weights * function(points)
    error = long_sum(function, points, weights) - math.fsum(terms)
    assert abs(error) <= 1e-14 * abs(terms).sum()


def test_few_points_are_evaluated():
    points, counts = np.sort(np.random.default_rng(0).lognormal(size=2_000_000)), []
    long_sum(lambda x: counts.append(len(x)) or np.log(x), points, np.ones(len(points)))
    assert sum(counts) < len(points) / 10


def test_an_impossible_point_counts_only_if_it_has_weight():
    points = np.linspace(1, 2, 200_000)
    with np.errstate(all="ignore"):
        sums = [long_sum(lambda x: np.log(x - 1), points, w) for w in (points, points - 1)]
    assert sums[0] == -np.inf and sums[1] == pytest.approx(-0.25 * 199_999, rel=1e-6)


def test_the_loglik_of_many_censored_rows_in_closed_form():
    rng = np.random.default_rng(1)
    times, event = rng.gamma(2.0, size=400_000), rng.random(400_000) < 0.7
    result = ph.fit(ph.Sample(times, event=event), ph.HyperErlang((1, 3)))
    parts = stats.gamma([1, 3], scale=np.asarray(result.model.means) / [1, 3])
    each = np.where(event[:, None], parts.logpdf(times[:, None]), parts.logsf(times[:, None]))
    expected = math.fsum(special.logsumexp(each, 1, b=np.asarray(result.model.weights)))
    assert result.converged and result.loglik == pytest.approx(expected, rel=1e-13)


@pytest.mark.parametrize("spread", [0.0, 8.0])
def test_compressing_many_points_keeps_their_moments(spread):
    rng = np.random.default_rng(2)
    points, weights = np.sort(rng.lognormal(size=300_000)), rng.lognormal(0, spread, 300_000)
    nodes, masses = gauss.compress(points, weights)
    assert len(nodes) < 200
    for function in (np.ones_like, np.log, np.square, lambda x: np.exp(-x)):
        assert masses @ function(nodes) == pytest.approx(weights @ function(points), rel=1e-7)
