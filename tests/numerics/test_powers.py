import jax
import jax.numpy as jnp
import numpy as np
import pytest

from phjax._numerics.powers import times_powers

MODES = {"f": jax.jacfwd, "r": jax.jacrev}


def case(states, count, axis=-1):
    rng = np.random.default_rng([states, count])
    steps = rng.integers(0, 12, count).astype(float)
    return rng.normal(size=(states, states)), rng.random((count, states)), steps, axis


def by_ladder(logits, rows, steps, axis):
    return times_powers(rows, jax.nn.softmax(logits, axis), steps, axis)


def step_by_step(logits, rows, steps, axis):
    matrix = jax.nn.softmax(logits, axis)
    for step in range(12):
        rows = jnp.where((steps > step)[:, None], rows @ matrix, rows)
    return rows


def agree(transformed):
    ours, expected = (jax.jit(transformed(each))() for each in (by_ladder, step_by_step))
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, 1e-9, 1e-12), ours, expected)


@pytest.mark.parametrize("states, count, axis", [(3, 7, -1), (3, 700, -2), (12, 300, -1)])
def test_the_gradient_matches_that_of_plain_products(states, count, axis):
    logits, rows, *rest = case(states, count, axis)
    agree(lambda f: lambda: jax.grad(lambda *x: jnp.sin(f(*x, *rest)).sum(), (0, 1))(logits, rows))


@pytest.mark.slow
@pytest.mark.parametrize("modes", ["f", "ff", "fr", "rf", "rr", "rfr"])
def test_every_mixture_of_modes(modes):
    logits, rows, *rest = case(2, 3)

    def derivative(f):
        function = lambda x: jnp.sin(f(x, rows * x[0], *rest)).sum()  # noqa: E731
        for mode in reversed(modes):
            function = MODES[mode](function)
        return lambda: function(logits)

    agree(derivative)


@pytest.mark.parametrize("axes", [(None, 0, 0), (None, None, 0), (0, None, None), (0, 0, 0)])
def test_vmap_inside_and_outside_a_gradient(axes):
    *one, axis = case(3, 4)
    given = [x if own is None else np.stack([x, x[::-1]]) for x, own in zip(one, axes, strict=True)]

    def both(f):
        def total(*inputs):
            return jnp.sin(f(*inputs, axis)).sum()

        inside = jax.grad(lambda *inputs: jax.vmap(total, axes)(*inputs).sum(), (0, 1))
        return lambda: (inside(*given), jax.vmap(jax.grad(total, (0, 1)), axes)(*given))

    agree(both)
