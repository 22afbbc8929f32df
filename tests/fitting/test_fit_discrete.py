import jax
import numpy as np
import pytest
from scipy import stats

import phjax as ph
from phjax._durations.targets.base import view_of

COUNTS = stats.nbinom(3, 0.3, loc=3).rvs(400, random_state=0)


@pytest.mark.slow
@pytest.mark.parametrize(("first", "last"), [(1, 10), (11, 20), (7, 7)])
def test_finite_supports_are_recovered(first, last):
    values = np.arange(first, last + 1)
    dist = ph.fit(values, ph.DiscreteCF1(last), effort="quick").dist
    assert np.abs(dist.pmf(values) - 1 / len(values)).sum() < 1e-6
    assert dist.sf(last) == 0


@pytest.mark.parametrize("solver", [None, ph.solvers.EM()])
def test_geometric_with_weights_censoring_and_zeros(solver):
    sample = ph.Sample([0, 1, 4, 6, 9], [2, 3, 1, 2, 2], event=[1, 1, 1, 0, 1])
    dist = ph.fit(sample, ph.DiscreteCF1(1), solver=solver).dist
    assert (dist.atom, 1 - dist.B[0, 0]) == pytest.approx((0.2, 6 / 37), rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [ph.DiscreteCF1, ph.DiscreteGeneral])
def test_gradient_and_em_agree(kind):
    result = ph.fit(COUNTS, kind(3))
    assert result.loglik == pytest.approx(float(result.dist.logpmf(COUNTS).sum()))
    assert result.loglik >= stats.nbinom(3, 0.3, loc=3).logpmf(COUNTS).sum()
    assert ph.fit(COUNTS, kind(3), solver=ph.solvers.EM()).loglik == pytest.approx(
        result.loglik, abs=1e-3
    )
    model, before = ph.solvers.em_step(kind(3, key=jax.random.key(0)), COUNTS)
    assert model.dist().mean() == pytest.approx(COUNTS.mean())
    assert ph.losses.nll(COUNTS)(model.dist()) < before


@pytest.mark.slow
def test_counts_in_the_millions():
    counts = stats.geom(1e-6).rvs(5000, random_state=0)
    result = ph.fit(counts, ph.DiscreteCF1(1))
    assert result.converged and result.dist.mean() == pytest.approx(counts.mean(), rel=1e-5)


@pytest.mark.slow
def test_the_fit_answers_in_the_original_unit():
    target = ph.discretize(ph.aalborg.density("L3"), 0.1)
    held = ph.constraints.moments(target, 2)
    result = ph.fit(
        target, order=8, loss=ph.losses.cdf_area(target), constraints=[held], effort="quick"
    )
    assert result.dist.step == 0.1 and not any(result.violations.values())
    assert (result.dist.mean(), result.dist.ppf(0.5)) == pytest.approx((1.0, 1.0), abs=1e-4)
    x = np.arange(60) * 0.1
    assert result.loss == pytest.approx(
        0.1 * np.abs(result.dist.sf(x) - view_of(target).sf(x)).sum(), 1e-6
    )


@pytest.mark.parametrize("target", [[1.5, 2.0], stats.expon()])
def test_continuous_data_points_to_discretisation(target):
    with pytest.raises(ValueError, match="ph.discretize"):
        ph.fit(target, ph.DiscreteCF1(2))
