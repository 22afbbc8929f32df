import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from reference import gamma_times
from scipy import optimize, stats

import phjax as ph
from phjax import constraints, losses, solvers
from phjax._engine.programs.program import programs_compiled

TIMES = np.random.default_rng(0).lognormal(0, 1, 60)


def fitted_mean(loss, model=None, **options):
    return ph.solve(loss, model or ph.Erlang(2), **options).dist.mean()


def test_it_reaches_the_closed_form_with_censoring_entry_and_zeros():
    times, event = np.append(TIMES, [0.0] * 5), np.append(TIMES < 2, [True] * 5)
    entry = np.where(np.arange(65) < 20, times / 2, 0.0)

    def solved(times, event, entry):
        return ph.solve(losses.nll(ph.Sample(times, event=event, entry=entry)), ph.Erlang(1))

    for solution in (solved(times, event, entry), jax.jit(solved)(times, event, entry)):
        assert solution.converged and 0 < solution.steps < 50
        rate = (TIMES < 2).sum() / (times - entry).sum()
        assert (-solution.dist.T[0, 0], solution.dist.atom) == pytest.approx((rate, 5 / 45))
        loss = losses.nll(ph.Sample(times, event=event, entry=entry))
        assert solution.loss == pytest.approx(float(loss(solution.dist)), rel=1e-12)


@pytest.mark.slow
def test_vmap_over_starts_data_and_weights_is_a_loop_over_them():
    def solved(key, times, weight):
        loss = losses.nll(times) + weight * losses.moments(times, 2)
        return ph.solve(loss, ph.HyperErlang((1, 2), key=key))

    arguments = jax.random.split(jax.random.key(0), 3), TIMES.reshape(3, 20), np.array([0, 1, 9.0])
    together = jax.jit(jax.vmap(solved))(*arguments)
    alone = [solved(*one) for one in zip(*arguments, strict=True)]
    assert together.converged.all() and together.model.log_rates.shape == (3, 2)
    np.testing.assert_allclose(together.loss, [one.loss for one in alone], rtol=1e-9)
    np.testing.assert_allclose(together.dist.mean(), [one.dist.mean() for one in alone], rtol=1e-5)


@pytest.mark.parametrize(
    "model", [ph.Coxian(2), ph.General(2), ph.HyperExponential(4)], ids=lambda m: type(m).__name__
)
@pytest.mark.slow
def test_the_gradient_with_redundant_and_vanishing_parameters(model):
    """A likelihood fit keeps the sample mean, so each of n times moves it by 1/n."""
    slopes = jax.jit(jax.grad(lambda times: fitted_mean(losses.nll(times), model)))(TIMES)
    np.testing.assert_allclose(slopes, 1 / 60, rtol=1e-4)


@pytest.mark.slow
def test_gradients_in_a_weight_and_in_a_closure_against_differences():
    def outcome(settings):
        weight, goal = settings
        loss = losses.nll(TIMES) + weight * losses.as_loss(lambda d: (d.mean() - goal) ** 2)
        solution = ph.solve(loss, ph.Erlang(2))
        return jnp.stack([solution.dist.sf(3.0), solution.loss])

    settings = np.array([0.2, 3.0])
    nudges = 1e-3 * np.diag(settings)
    differences = [(outcome(settings + h) - outcome(settings - h)) / (2 * h.sum()) for h in nudges]
    np.testing.assert_allclose(jax.jit(jax.jacrev(outcome))(settings).T, differences, rtol=1e-3)


def test_second_derivatives():
    """The fitted rate is 1 / mean."""

    def rate(scale):
        return -ph.solve(losses.nll(scale * TIMES), ph.Erlang(1)).dist.T[0, 0]

    assert jax.jit(jax.hessian(rate))(2.0) == pytest.approx(2 / (8 * TIMES.mean()), rel=1e-5)


def test_the_start_has_no_gradient_and_frozen_parameters_stay():
    model = ph.Frozen(ph.HyperExponential(2), log_rates=[0])
    solution = ph.solve(losses.nll(TIMES), model)
    assert solution.converged and solution.model.model.log_rates[0] == model.model.log_rates[0]
    slopes = jax.jit(jax.grad(lambda start: fitted_mean(losses.nll(TIMES), start)))(ph.Erlang(2))
    assert not slopes.log_rates.any()


@pytest.mark.slow
def test_constraints_against_slsqp_and_their_gradient():
    def solved(bound):
        held = constraints.at_most(lambda d: d.mean(), bound)
        solution = ph.solve(losses.nll(TIMES), ph.HyperExponential(2), constraints=held)
        return jnp.stack([solution.loss, solution.dist.mean()]), solution

    def best(bound):
        return optimize.minimize(
            lambda v: (
                -np.log(
                    v[0] * stats.expon(0, v[1]).pdf(TIMES)
                    + (1 - v[0]) * stats.expon(0, v[2]).pdf(TIMES)
                ).mean()
            ),
            [0.5, 1.5, 0.6],
            bounds=[(0, 1), (0.1, 20), (0.1, 20)],
            constraints={"type": "ineq", "fun": lambda v: bound - v[0] * v[1] - (1 - v[0]) * v[2]},
            tol=1e-14,
        ).fun

    bounds = np.array([1.2, 9.0])
    slopes, solution = jax.jit(jax.vmap(jax.jacfwd(solved, has_aux=True)))(bounds)
    assert solution.converged.all() and solution.dist.mean()[0] <= 1.2
    np.testing.assert_allclose(solution.loss, [best(1.2), best(9.0)], atol=1e-6)
    np.testing.assert_allclose(
        slopes, [[(best(1.201) - best(1.199)) / 0.002, 1], [0, 0]], atol=1e-4
    )


def test_an_equality_that_costs_nothing_is_still_followed():
    def mean(value):
        return fitted_mean(
            losses.nll(TIMES), constraints=constraints.equal(lambda d: d.mean(), value)
        )

    assert jax.jit(jax.grad(mean))(TIMES.mean()) == pytest.approx(1, rel=1e-4)


def test_constraints_that_cannot_be_met_are_not_converged():
    steady = constraints.at_most(lambda d: d.var() / d.mean() ** 2, 0.25)
    solution = ph.solve(losses.nll(TIMES), ph.Erlang(2), constraints=[steady])
    assert not solution.converged and solution.violation == pytest.approx(1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "solver",
    [solvers.BFGS, solvers.LBFGS(), solvers.EM(), solvers.LevenbergMarquardt(), optax.lbfgs()],
    ids=["BFGS", "LBFGS", "EM", "LevenbergMarquardt", "optax"],
)
def test_every_solver_under_jit_vmap_and_grad(solver):
    squares = isinstance(solver, solvers.LevenbergMarquardt)

    def mean(times):
        return fitted_mean(
            losses.moments(times, 1) if squares else losses.nll(times), solver=solver
        )

    means, slopes = jax.jit(jax.vmap(jax.value_and_grad(mean)))(TIMES.reshape(2, 30))
    np.testing.assert_allclose(means, TIMES.reshape(2, 30).mean(1), rtol=1e-3)
    np.testing.assert_allclose(slopes, 1 / 30, rtol=1e-2)


def test_too_few_steps_are_not_converged():
    solution = ph.solve(losses.nll(TIMES), ph.Erlang(2), solvers.BFGS(max_steps=2))
    assert solution.steps == 2 and not solution.converged


def test_no_finite_start_is_an_error_or_nan():
    def solved(factor):
        return ph.solve(lambda d: jnp.log(factor * d.mean()) ** 2, ph.Erlang(2))

    with pytest.raises(ValueError, match="NaN or infinite"):
        solved(-1.0)
    solution = jax.jit(solved)(-1.0)
    assert np.isnan([solution.loss, solution.dist.T[0, 0]]).all() and not solution.converged


def test_a_discrete_model_takes_the_targets_step():
    data = ph.discretize(gamma_times(), 0.5)
    solution = ph.solve(losses.nll(data), ph.DiscreteCF1(1))
    assert solution.dist.step == 0.5 and solution.dist.mean() == pytest.approx(data.times.mean())


@pytest.mark.slow
def test_a_models_own_settings_have_a_gradient():
    class Scaled(eqx.Module):
        log_rate: jax.Array
        factor: float

        def dist(self):
            return ph.PH([1.0], -self.factor * jnp.exp(self.log_rate).reshape(1, 1))

    def log_rate(factor):
        model = Scaled(jnp.zeros(()), 1.0)
        loss = losses.as_loss(lambda d: jnp.log(d.mean() / factor) ** 2)
        return ph.solve(loss, model).model.log_rate

    assert jax.grad(log_rate)(4.0) == pytest.approx(-1 / 4)


def test_new_numbers_do_not_compile_again():
    def mean(seed):
        times = gamma_times(seed, 70 + seed)
        return fitted_mean(losses.nll(times) + (lambda d: 1e6 * (d.mean() - seed) ** 2))

    mean(1)
    before = programs_compiled()
    assert [mean(2), mean(3)] == pytest.approx([2, 3], rel=1e-5)
    assert programs_compiled() == before


def test_gradients_at_an_entry_of_zero_and_a_weightless_zero():
    def mean(settings):
        weight, entry = settings
        weights, entries = jnp.array([weight, 1, 1]), entry * np.array([0, 1, 1])
        sample = ph.Sample([0.0, 1, 3], weights=weights, entry=entries)
        return fitted_mean(losses.nll(sample), ph.Erlang(1))

    # The mean is 4 / (2 + weight) with no late entry, and 2 - entry with no zero.
    np.testing.assert_allclose(jax.jit(jax.grad(mean))(np.zeros(2)), [-1, -1], rtol=1e-5)


def test_em_with_a_traced_negative_weight_is_nan():
    solution = jax.jit(lambda w: ph.solve(w * losses.nll(TIMES), ph.Erlang(1), solvers.EM()))(-1.0)
    assert np.isnan(solution.loss) and not solution.converged
