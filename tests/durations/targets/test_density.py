import math

import numpy as np
import pytest
from scipy import stats

import phjax as ph
from phjax._durations.targets.base import view_of


@pytest.mark.parametrize(
    "truth",
    [
        stats.weibull_min(0.5),
        stats.gamma(0.1),
        stats.lognorm(1.8),
        stats.lognorm(0.001, scale=1e6),
        stats.uniform(1, 1),
        stats.beta(0.5, 0.7),
        stats.pareto(3.5),
    ],
)
@pytest.mark.parametrize("bare", [False, True])
def test_quadrature_of_awkward_densities(truth, bare):
    density = ph.Density(truth.pdf, breakpoints=[truth.median()]) if bare else ph.Density(truth)
    np.testing.assert_allclose(
        view_of(density).moments(3), [truth.moment(k) for k in (1, 2, 3)], 2e-6
    )
    x = truth.ppf([0.05, 0.5, 0.999])
    np.testing.assert_allclose(view_of(density).sf(x), truth.sf(x), atol=2e-6)


def test_scalar_pdf_with_a_jump_off_the_grid():
    density = ph.Density(lambda x: math.exp(math.pi - x) if x > math.pi else 0.0)
    assert view_of(density).moments(1)[0] == pytest.approx(1 + math.pi, rel=1e-11)


def test_an_infinite_moment_is_refused_but_the_likelihood_is_not():
    with pytest.raises(ValueError, match="Moment 2 of this density is infinite"):
        ph.losses.moments(stats.lomax(1.5), 2)
    assert ph.goodness_of_fit(ph.fit(stats.lomax(1.5), order=6), stats.lomax(1.5)).kolmogorov < 0.01


@pytest.mark.parametrize(("a", "b", "start"), [(2, 0.1, 0), (0.5, 0.5, 0), (0.2, 0.3, 5)])
def test_poles_at_the_ends(a, b, start):
    truth = stats.beta(a, b, loc=start)
    for target in (truth, ph.Density(truth.pdf, support=truth.support())):
        assert ph.fit(target, order=1).dist.mean() == pytest.approx(truth.mean(), rel=1e-6)
