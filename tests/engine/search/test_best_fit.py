import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import phjax as ph
from phjax import constraints, losses

TIMES = np.random.default_rng(0).lognormal(0, 0.8, 300)


def test_a_constraint_that_the_free_fit_meets_costs_nothing():
    free = ph.fit(TIMES, order=3)
    held = ph.fit(TIMES, order=3, constraints=constraints.at_least(lambda d: d.mean(), 0.1))
    assert held.converged and held.loglik == free.loglik and held.violations == {"custom": 0}


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_a_bound_of_zero_holds_in_any_unit(unit):
    """The likelihood wants a greater mean, so the bound binds."""
    bound = constraints.at_least(lambda d: unit - d.mean(), 0.0)
    result = ph.fit(unit * TIMES, ph.Erlang(2), constraints=bound)
    assert result.converged and 1 - 1e-6 < result.dist.mean() / unit <= 1 + 1e-12


@pytest.mark.slow
def test_a_function_that_can_only_lie_on_its_bound():
    """Of all mixtures of exponentials, only one exponential has a hazard that never falls."""
    times = np.random.default_rng(0).lognormal(0, 1.2, 300)
    rising = constraints.at_least(lambda d: jnp.diff(d.hazard(np.linspace(0, 8, 9))), 0.0)
    for order in (1, 2):
        result = ph.fit(times, ph.HyperExponential(order), constraints=rising)
        assert result.converged
        assert result.loglik == pytest.approx(
            stats.expon(0, times.mean()).logpdf(times).sum(), abs=0.05
        )


@pytest.mark.filterwarnings("ignore:.* lie beyond the last observation")
def test_a_feasible_point_that_the_loss_leads_away_from():
    def hollows(dist):
        """The one near the data does not reach down to the bound."""
        place = jnp.log(dist.mean())
        return 2 + 1e-3 * place**2 - 0.5 * jnp.exp(-(place**2)) - 1.5 * jnp.exp(-((place - 3) ** 2))

    result = ph.fit(TIMES, init=ph.Erlang(2), constraints=constraints.at_most(hollows, 1.0))
    assert result.converged and hollows(result.dist) == pytest.approx(1, abs=1e-5)


def test_a_bound_on_the_largest_gap_gives_one_fit_from_any_seed():
    bound = 0.9 * float(losses.kolmogorov(TIMES)(ph.fit(TIMES, order=3).dist))
    held = constraints.at_most(losses.kolmogorov(TIMES), bound)
    first, second = (ph.fit(TIMES, order=3, constraints=held, seed=seed) for seed in (0, 1))
    distance = stats.kstest(TIMES, lambda t: np.asarray(first.dist.cdf(t))).statistic
    assert first.converged and bound * (1 - 1e-4) < distance <= bound
    assert first.loglik == pytest.approx(second.loglik, abs=1e-3)


@pytest.mark.slow
def test_a_loss_that_only_its_constraints_bound():
    """With this mean and variance, two phases in series have a third moment of 5.4."""
    held = [constraints.equal(lambda d: d.mean(), 1.0), constraints.at_most(lambda d: d.var(), 0.9)]
    result = ph.fit(TIMES, order=2, loss=lambda d: -d.moment(3), constraints=held)
    assert result.converged and result.loss == pytest.approx(-5.4, rel=1e-4)


@pytest.mark.slow
def test_a_loss_that_its_constraints_do_not_bound_is_not_called_infeasible():
    held = constraints.equal(lambda d: d.mean(), 1.0)
    with pytest.warns(ph.FitWarning):
        result = ph.fit(TIMES, order=2, loss=lambda d: -d.var(), constraints=held)
    assert result.status in ("unbounded", "max_steps")
    assert result.dist.mean() == pytest.approx(1, rel=2e-6)


@pytest.mark.slow
def test_an_optimal_loss_of_zero_on_a_bound():
    held = constraints.at_least(lambda d: d.mean(), 1.0)
    result = ph.fit(TIMES, order=1, loss=lambda d: jnp.log(d.mean()), constraints=held)
    assert result.converged and result.loss == pytest.approx(0, abs=1e-6)
