import contextlib
from concurrent.futures import ThreadPoolExecutor

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import phjax as ph

RNG = np.random.default_rng(0)
TIMES, COVARIATE = RNG.gamma(2, 1, 80), RNG.normal(size=80)
T = np.array([[-3.0, 1.0], [0.5, -2.0]])


@contextlib.contextmanager
def strict():
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        yield
        assert jax.numpy_rank_promotion.value == "raise"
        assert jax.numpy_dtype_promotion.value == "strict"


def on_threads():
    with ThreadPoolExecutor(2) as executor:
        return ph.sweep(TIMES, [1, 2], executor=executor)[1].loglik


def with_errors(estimate):
    return estimate(lambda d: d.mean(), ph.fit(TIMES, order=1), TIMES).stderr


def with_a_network():
    network = eqx.nn.Linear(1, 1, use_bias=False, key=jax.random.key(0))
    fit = ph.regress(TIMES, {"x": COVARIATE}, order=1, network=network)
    return fit.predict({"x": [0.5]}).mean()


@pytest.mark.slow
@pytest.mark.parametrize(
    "call",
    [
        on_threads,
        lambda: ph.solve(ph.losses.nll(TIMES), ph.HyperErlang((1, 2))).loss,
        lambda: with_errors(ph.delta_method),
        lambda: ph.regress(TIMES, {"x": COVARIATE}, order=1).loglik,
        with_a_network,
    ],
)
def test_fits_are_the_same(call):
    with strict():
        found = call()
    np.testing.assert_allclose(found, call(), 1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    "function",
    [
        lambda x: ph.PH([0.5, 0.5], x * T).logpdf(np.array([1.0, 3e3])).sum(),
        lambda x: ph.HyperErlang((2, 3), means=[x, 2.0]).dist().log_interval(1.0, 2.0),
    ],
)
def test_rules_that_run_after_the_call(function):
    def central(x):
        return (function(x + 1e-6) - function(x - 1e-6)) / 2e-6

    with strict():
        slope = jax.jit(jax.grad(jax.jit(function)))(1.5)
        jax.eval_shape(jax.hessian(jax.jit(function)), 1.5)
        jax.eval_shape(jax.vmap(jax.grad(jax.jit(function))), np.ones(2))
        jax.eval_shape(jax.vmap(jax.jit(function)), np.ones(2))
    assert slope == pytest.approx(float(central(1.5)), rel=1e-6)


def test_a_users_own_class_stays_strict():
    class Loose(ph.AbstractLoss):
        def value(self, dist):
            return (jnp.ones((2, 2)) + jnp.ones(2)).sum()

    with strict(), pytest.raises(ValueError, match="rank_promotion"):
        Loose().value(None)


def test_the_gradient_of_solve():
    def mean(times):
        return ph.solve(ph.losses.nll(times), ph.Erlang(2)).dist.mean()

    with strict():
        slopes = jax.jit(jax.grad(jax.jit(mean)))(TIMES[:4])
    np.testing.assert_allclose(slopes, 1 / 4, 1e-6)
