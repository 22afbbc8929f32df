"""Each of these functions squares its argument, by a route that JAX differentiates in one mode."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
import pytest
from jax.experimental.ode import odeint

import phjax as ph
from phjax._numerics.derivatives import call_reversibly

TIMES = np.random.default_rng(0).exponential(2, 60)


def by_while_loop(x):
    start = (0, jnp.ones_like(x))
    return jax.lax.while_loop(lambda c: c[0] < 2, lambda c: (c[0] + 1, c[1] * x), start)[1]


@jax.custom_vjp
def by_custom_vjp(x):
    return x * x


by_custom_vjp.defvjp(lambda x: (by_custom_vjp(x), x), lambda x, g: (2 * x * g,))


def called_back(function, *arrays):
    return jax.pure_callback(function, jax.ShapeDtypeStruct(arrays[0].shape, float), *arrays)


@jax.custom_vjp
def by_callbacks(x):
    """This one has no second derivative, and does not allow vmap."""
    return called_back(np.square, x)


by_callbacks.defvjp(
    lambda x: (by_callbacks(x), x), lambda x, g: (2 * called_back(np.multiply, x, g),)
)


def checked(x):
    return eqx.error_if(x, x < 0, "It is negative.") ** 2


def rise(y, t, x):
    return 2 * t * x**2


def by_odeint(x):
    return odeint(rise, 0 * x, jnp.array([0.0, 1.0]), x)[1]


TERM = diffrax.ODETerm(lambda t, y, x: rise(y, t, x))


def by_diffrax(x):
    return diffrax.diffeqsolve(TERM, diffrax.Heun(), 0.0, 1.0, 0.5, 0 * x, x, max_steps=4).ys[0]


class Squared(ph.AbstractSquares):
    square: object

    def residuals(self, dist):
        return jnp.stack([self.square(dist.mean()) - 4, dist.mean() - 2])


class Exponential(ph.AbstractRepresentation):
    log_root: jax.Array
    square: object

    def dist(self):
        return ph.PH([1.0], -self.square(jnp.exp(self.log_root)).reshape(1, 1))


@pytest.mark.slow
@pytest.mark.parametrize("square", [by_while_loop, by_odeint, by_diffrax, checked])
def test_a_loss(square):
    solution = ph.solve(lambda d: (square(d.mean()) - 4) ** 2, ph.Erlang(1))
    assert solution.converged and solution.dist.mean() == pytest.approx(2, rel=1e-6)


def test_a_root_that_is_not_bracketed_at_every_scale_of_time():
    def excess(t, dist):
        return dist.sf(t) - 0.5

    def loss(dist):
        solver, bracket = optx.Bisection(1e-11, 1e-11), {"lower": 1e-2, "upper": 1e3}
        return (optx.root_find(excess, solver, 1.0, dist, options=bracket).value - 2) ** 2

    result = ph.fit(None, ph.Erlang(1), loss=loss, effort="quick")
    assert result.dist.mean() == pytest.approx(2 / np.log(2), rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("square", [by_custom_vjp, by_callbacks])
def test_residuals(square):
    solution = ph.solve(Squared(square), ph.Erlang(1), ph.solvers.LevenbergMarquardt())
    assert solution.dist.mean() == pytest.approx(2, rel=1e-6)


@pytest.mark.slow
def test_a_constraint_without_reverse_mode_beside_a_loss_without_forward_mode():
    held = ph.constraints.at_most(lambda d: by_while_loop(d.mean()), 2.25)
    result = ph.fit(None, ph.Erlang(1), loss=Squared(by_custom_vjp), constraints=held)
    assert result.dist.mean() == pytest.approx(1.5, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("square", [by_while_loop, by_custom_vjp, by_callbacks])
def test_the_delta_method_on_a_users_model(square):
    """The mean of an exponential has the standard error mean / sqrt(n)."""
    result = ph.fit(TIMES, init=Exponential(jnp.zeros(()), square))
    estimate = ph.delta_method(lambda d: square(d.mean()), result, TIMES)
    assert estimate.stderr == pytest.approx(2 * TIMES.mean() ** 2 / np.sqrt(60), rel=1e-4)


@pytest.mark.parametrize("square", [by_while_loop, by_callbacks])
def test_a_transform(square):
    """This is Rayleigh's distribution, whose squares are exponential."""
    held = ph.Frozen(ph.Erlang(1), log_rates=True)
    model = ph.Transformed(held, lambda t, log_speed: square(jnp.exp(log_speed) * t), 0.0)
    dist = ph.solve(ph.losses.nll(TIMES), model).dist
    assert dist.logsf(1.0) == pytest.approx(-1 / np.mean(TIMES**2), rel=1e-6)


def test_a_distribution_without_reverse_mode():
    class Rayleigh(ph.AbstractDistribution):
        log_speed: jax.Array

        def logpdf(self, x):
            return jnp.log(2 * x) + 2 * self.log_speed + self.logsf(x)

        def logsf(self, x):
            return -by_while_loop(jnp.exp(self.log_speed) * x)

        def dist(self):
            return self

    dist = ph.solve(ph.losses.nll(TIMES), Rayleigh(jnp.zeros(()))).dist
    assert dist.logsf(1.0) == pytest.approx(-1 / np.mean(TIMES**2), rel=1e-6)


def test_reverse_mode_reaches_every_order_and_what_the_function_reads():
    def function(x, y):
        value, count, label = call_reversibly(
            lambda x: (by_while_loop(x * y), (x > 0).astype(int), "label"), x
        )
        assert label == "label"
        return value * count

    assert jax.jit(jax.grad(function, (0, 1)))(2.0, 3.0) == pytest.approx((36, 24))
    assert jax.jit(jax.grad(jax.grad(function), 1))(2.0, 3.0) == pytest.approx(24)


def test_a_users_own_error_is_not_taken_for_a_missing_mode():
    def broken(x):
        raise KeyError("mine")

    with pytest.raises(KeyError, match="mine") as caught:
        ph.solve(Squared(broken), ph.Erlang(1), ph.solvers.LevenbergMarquardt())
    assert caught.value.__context__ is None


@pytest.mark.slow
@pytest.mark.parametrize("square", [by_while_loop, by_custom_vjp, by_callbacks])
def test_the_gradient_of_solve(square):
    def root(goal):
        return ph.solve(lambda d: (square(d.mean()) - goal) ** 2, ph.Erlang(1)).dist.mean()

    assert jax.jit(jax.grad(root))(4.0) == pytest.approx(1 / 4, rel=1e-6)


def test_many_constraints_without_forward_mode():
    held = ph.constraints.at_most(lambda d: by_callbacks(d.mean()) - jnp.arange(12.0), 2.25)
    solution = ph.solve(ph.losses.nll(TIMES), ph.Erlang(1), constraints=held)
    assert solution.dist.mean() == pytest.approx(1.5, rel=1e-5)
