"""The optimum of `solve`, its derivatives and its multipliers, whatever the scales."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import phjax as ph
from phjax import constraints, losses, solvers

TIMES = np.random.default_rng(0).lognormal(0, 1, 60)
TIMES /= TIMES.mean()
SCALES = (1e-8, 1.0, 1e8)


def slope_of_nll(mean):
    """An exponential's loss on times of mean 1 is log(mean) + 1 / mean."""
    return 1 / mean - 1 / mean**2


@pytest.mark.slow
@pytest.mark.parametrize("built_in", [True, False], ids=["likelihood", "function"])
def test_a_band_on_the_mean_at_any_scale_of_loss_constraint_and_time(built_in):
    def solved(bounds, weight, shift, factor, unit):
        def own(dist):
            return weight * (jnp.log(dist.mean()) + unit / dist.mean() + shift)

        loss = weight * losses.nll(unit * TIMES) + (lambda d: weight * shift) if built_in else own
        band = constraints.between(lambda d: factor * d.mean(), *(factor * unit * bounds))
        # The start stays at a mean of 1, however far from the data that is.
        solution = ph.solve(loss, ph.Erlang(1), constraints=band)
        return jnp.stack([solution.dist.mean() / unit, solution.loss / weight]), solution

    differentiated = jax.jit(jax.jacrev(solved, has_aux=True))
    bands = [(0.1, 0.8), (1.5, 2), (1.5, 1e9), (-1e9, 0.8), (0, 0.9999), (1 - 1e-5, 1 + 1e-5)]
    for bounds, weight, shift, factor, unit in itertools.product(
        np.array(bands), SCALES, (0.0, -1.0, 1e4), SCALES, (1e-6, 1.0, 1e6)
    ):
        slopes, solution = differentiated(bounds, weight, shift, factor, unit)
        mean = np.clip(1, *bounds)
        follows = (bounds == mean) * 1.0
        assert solution.reason == "converged" and solution.binding[0] == follows.any()
        assert float(solution.dist.T[0, 0]) * unit == pytest.approx(-1 / mean, rel=2e-6)
        np.testing.assert_allclose(slopes, [follows, follows * slope_of_nll(mean)], atol=2e-6)
        multiplier = float(solution.multipliers[0]) * factor * unit / weight
        assert multiplier == pytest.approx(slope_of_nll(mean), abs=2e-6)


@pytest.mark.slow
def test_a_huge_constant_in_the_loss():
    def solved(bound):
        held = constraints.at_most(lambda d: d.mean(), bound)
        solution = ph.solve(lambda d: 1e8 + (d.mean() - 2) ** 2, ph.Erlang(1), constraints=held)
        return solution.dist.mean(), solution

    slopes, solution = jax.jit(jax.vmap(jax.grad(solved, has_aux=True)))(np.array([1.5, 3.0]))
    np.testing.assert_allclose(solution.dist.mean(), [1.5, 2], rtol=1e-4)
    np.testing.assert_allclose(solution.multipliers[0], [-1, 0], atol=1e-6)
    np.testing.assert_allclose(slopes, [1, 0], atol=1e-6)
    assert solution.reason.tolist() == ["converged"] * 2


@pytest.mark.slow
def test_slack_redundant_and_constant_constraints():
    def solved(bound, room):
        held = [
            constraints.at_most(lambda d: d.mean(), bound),
            constraints.at_most(lambda d: 1e8 * d.mean() ** 2, 1e8 * (bound * (1 + room)) ** 2),
            constraints.equal(lambda d: d.var() / d.mean() ** 2, 1.0),
        ]
        solution = ph.solve(1e4 * losses.nll(TIMES), ph.Erlang(1), constraints=held)
        return solution.dist.mean(), solution

    differentiated = jax.jit(jax.jacfwd(solved, (0, 1), has_aux=True))

    slopes, solution = differentiated(1 + 1e-7, 0.0)
    assert solution.converged and not any(slopes + solution.binding + solution.multipliers)

    slopes, solution = differentiated(0.8, 1e-6)
    assert solution.binding == (True, False, False)
    np.testing.assert_allclose(slopes, [1, 0], atol=1e-7)
    np.testing.assert_allclose(solution.multipliers, [1e4 * slope_of_nll(0.8), 0, 0], rtol=1e-6)

    # Two constraints that say the same share one price.
    slopes, solution = differentiated(0.8, 0.0)
    total = solution.multipliers[0] + 2e8 * 0.8 * solution.multipliers[1]
    assert (slopes[0], total) == pytest.approx((1, 1e4 * slope_of_nll(0.8)), rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [ph.HyperExponential(2), pytest.param(ph.General(2), marks=pytest.mark.slow)],
    ids=lambda model: type(model).__name__,
)
def test_a_vector_of_unlike_sizes_with_redundant_parameters_against_a_search(model):
    """With two moments held, a mixture of two exponentials has one number left to choose."""
    times = np.random.default_rng(1).exponential(np.repeat([0.3, 1.7], 50))

    def best(mean, second):
        def parts(short):
            long = (second / 2 - mean * short) / (mean - short)
            return np.array([long - mean, mean - short]) / (long - short), np.array([short, long])

        def nll(short):
            weights, means = parts(short)
            return -np.log(np.exp(-times[:, None] / means) @ (weights / means)).mean()

        found = optimize.minimize_scalar(nll, bounds=(0.1, 0.7), options={"xatol": 1e-11})
        weights, means = parts(found.x)
        return np.array([found.fun, weights @ np.exp(-2 / means)])

    def solved(bounds, weight, factors):
        def excess(dist):
            values = jnp.stack([bounds[0] - dist.mean(), dist.moment(2) - bounds[1]])
            return factors * jnp.append(values, dist.mean() - 5)

        held = constraints.at_most(excess, 0.0)
        solution = ph.solve(weight * losses.nll(times), model, constraints=held)
        return jnp.stack([solution.loss / weight, solution.dist.sf(2.0)]), solution

    bounds = np.array([0.8, 1.6])
    nudges = 1e-3 * np.eye(2)
    expected = np.transpose([(best(*bounds + h) - best(*bounds - h)) / 2e-3 for h in nudges])
    differentiated = jax.jit(jax.jacfwd(solved, has_aux=True))
    for weight, factors in itertools.product(SCALES, np.array([SCALES, SCALES[::-1]])):
        slopes, solution = differentiated(bounds, weight, factors)
        assert solution.binding[0].tolist() == [True, True, False]
        assert solution.loss / weight == pytest.approx(best(*bounds)[0], rel=1e-8)
        np.testing.assert_allclose(slopes, expected, rtol=1e-3)
        multipliers = solution.multipliers[0] * factors / weight
        np.testing.assert_allclose(multipliers, [*expected[0] * [-1, 1], 0], rtol=1e-3)


@pytest.mark.slow
def test_second_derivatives_and_those_of_a_multiplier():
    def solved(bound):
        held = constraints.at_least(lambda d: 1e-6 * d.mean(), 1e-6 * bound)
        solution = ph.solve(1e6 * losses.nll(TIMES), ph.Erlang(1), constraints=held)
        return jnp.stack([solution.loss / 1e6, solution.multipliers[0] / 1e12])

    second = jax.jit(jax.jacfwd(jax.jacrev(solved)))(1.5)
    np.testing.assert_allclose(second, [2 / 1.5**3 - 1 / 1.5**2, 2 / 1.5**3 - 6 / 1.5**4], 1e-6)


@pytest.mark.slow
def test_it_says_why_it_stopped_and_has_no_derivative_unless_it_converged():
    def solved(goal, slope, bend, most, steps):
        def loss(dist):
            return 1 + slope * jnp.log(dist.mean()) + bend * jnp.log(dist.mean() / goal) ** 2

        steady = constraints.at_most(lambda d: d.var() / d.mean() ** 2, most)
        solution = ph.solve(loss, ph.Erlang(1), solvers.BFGS(steps, 1e-13), steady)
        return solution.dist.mean(), solution

    cases = {
        "converged": (3.0, 0.0, 1.0, 2.0, 500),
        "max_steps": (3.0, 0.0, 1.0, 2.0, 2),
        "infeasible": (3.0, 0.0, 1.0, 0.5, 500),
        "flat": (3.0, 0.0, 0.0, 2.0, 500),
        "unbounded": (3.0, -1.0, 0.0, 2.0, 500),
        "invalid": (-3.0, 0.0, 1.0, 2.0, 500),
    }
    columns = [np.array(column) for column in zip(*cases.values(), strict=True)]
    slopes, solution = jax.jit(jax.vmap(jax.grad(solved, has_aux=True)))(*columns)
    assert solution.reason.tolist() == list(cases)
    assert solution.status.tolist() == [0, 1, 3, 4, 5, 6]
    np.testing.assert_allclose(slopes, [1] + [np.nan] * 5, rtol=1e-6)
    np.testing.assert_array_equal(solution.multipliers[0], [0] + [np.nan] * 5)
    with pytest.raises(ValueError, match="Use its status"):
        jax.jit(lambda solution: solution.reason)(solution)


def test_a_minimum_at_a_kink_has_no_derivative():
    def mean(goal):
        return ph.solve(lambda d: abs(d.mean() - goal), ph.Erlang(1)).dist.mean()

    value, slope = jax.jit(jax.value_and_grad(mean))(2.5)
    assert value == pytest.approx(2.5) and np.isnan(slope)


@pytest.mark.slow
def test_a_loss_that_is_tiny_because_of_the_unit_of_time():
    def mean(goal):
        return ph.solve(lambda d: 1e-8 * (d.mean() - goal) ** 2, ph.Erlang(1)).dist.mean()

    goals = np.array([2e-9, 2.0, 2e9])
    means, slopes = jax.jit(jax.vmap(jax.value_and_grad(mean)))(goals)
    np.testing.assert_allclose([means / goals, slopes], 1, rtol=1e-6)


@pytest.mark.slow
def test_untraced_multipliers_and_a_solution_made_without_them():
    held = constraints.equal(lambda d: d.mean(), 2.0)
    solution = ph.solve(losses.nll(TIMES), ph.Erlang(1), constraints=held)
    assert solution.reason == ph.Status.CONVERGED and solution.binding == (True,)
    assert solution.multipliers[0] == pytest.approx(slope_of_nll(2.0), rel=1e-6)
    bare = ph.Solution(solution.model, solution.dist, solution.loss, True, 3, 0.0)
    assert (bare.multipliers, bare.binding, bare.status, bare.reason) == ((), (), None, None)


@pytest.mark.slow
def test_a_fit_reaches_the_near_bound_of_a_very_wide_band():
    wide = constraints.between(lambda d: d.mean(), 2.0, 1e9)
    assert ph.fit(TIMES, ph.Erlang(1), constraints=wide).dist.mean() == pytest.approx(2, rel=1e-4)


@pytest.mark.slow
def test_a_constraint_with_only_a_reverse_rule():
    square = jax.custom_vjp(lambda x: x * x)
    square.defvjp(lambda x: (square(x), x), lambda x, slope: (2 * x * slope,))

    def mean(bound):
        held = constraints.at_most(lambda d: square(d.mean()), bound)
        return ph.solve(losses.nll(TIMES), ph.Erlang(1), constraints=held).dist.mean()

    assert jax.jit(jax.grad(mean))(0.64) == pytest.approx(1 / 1.6)


@pytest.mark.slow
def test_the_square_of_a_tiny_constraints_scale_does_not_overflow():
    def mean(bound):
        tiny = ph.constraints.at_most(lambda d: 1e-170 * d.mean(), 1e-170 * bound)
        return ph.solve(ph.losses.nll([1.0, 3.0]), ph.Erlang(1), constraints=tiny).dist.mean()

    assert jax.jit(jax.grad(mean))(0.7) == pytest.approx(1, rel=1e-6)
