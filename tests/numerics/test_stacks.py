import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import gamma_times, random_dph, random_ph

import phjax as ph
from phjax import algebra, queues


def stacked(members):
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *members)


@pytest.mark.parametrize(
    "make", [random_ph, lambda seed, order, mass: random_dph(seed, order, seed + 1.0, mass=mass)]
)
@pytest.mark.parametrize("name", ["pdf", "logsf", "logcdf", "hazard", "moment", "lst"])
def test_a_stack_broadcasts_against_its_argument(make, name):
    members = [make(seed, 2, mass=0.9) for seed in range(3)]
    method, x = getattr(stacked(members), name), np.array([6.0, 12.0])
    table = np.array([getattr(member, name)(x) for member in members]).T
    np.testing.assert_array_equal(method(x[:, None]), table)
    np.testing.assert_allclose(method(6.0), table[0], rtol=1e-13)
    np.testing.assert_allclose(method([6.0, 12.0, 6.0]), table[[0, 1, 0], [0, 1, 2]], rtol=1e-13)
    with pytest.raises(ValueError, match=r"times\[:, None\]"):
        method(x)


def test_a_stack_of_two_axes_under_jit():
    members = [[random_ph(2 * i + j, 2) for j in range(2)] for i in range(3)]
    stack, x = stacked([stacked(row) for row in members]), np.arange(1.0, 5.0)[:, None, None]
    wanted = np.moveaxis([[member.sf(x.ravel()) for member in row] for row in members], 2, 0)
    np.testing.assert_allclose(jax.jit(stack.sf)(x), wanted)
    np.testing.assert_allclose(ph.PH(stack.alpha, stack.T).sf(x), wanted)
    assert stack.batch_shape == stack.atom.shape == (3, 2)
    draws = stack.sample(jax.random.key(0), 4000)
    np.testing.assert_allclose(draws.mean(0), stack.mean(), rtol=0.1)


def test_one_matrix_with_many_starts():
    stack = ph.PH([[1.0, 0.0], [0.0, 1.0]], [[-1.0, 1.0], [0.0, -2.0]])
    np.testing.assert_allclose(stack.mean(), [1.5, 0.5])
    with pytest.raises(ValueError, match=r"alpha\[1, 0\] is -1"):
        ph.PH([[1.0], [-1.0]], [[-1.0]])


@pytest.mark.parametrize(
    "make",
    [
        lambda key: ph.General(3, key=key),
        lambda key: ph.DiscreteCF1(2, key=key),
        lambda key: ph.Frozen(ph.HyperErlang((1, 2), key=key), log_rates=[0]),
    ],
)
def test_stacked_representations(make):
    keys = jax.random.split(jax.random.key(0), 3)
    models, wanted = jax.vmap(make)(keys), [make(key).dist().std() for key in keys]
    np.testing.assert_allclose(models.dist().std(), wanted)
    np.testing.assert_allclose(jax.jit(lambda m: m.dist().std())(models), wanted)
    with pytest.raises(ValueError, match="stack"):
        ph.fit(gamma_times(), models)


def test_losses_algebra_and_queues_take_stacks():
    members, other = [random_ph(seed, 2) for seed in range(3)], random_ph(9, 2)
    loss = ph.losses.nll(gamma_times()) + (lambda dist: dist.alpha[0])
    for function in (
        loss,
        lambda dist: algebra.maximum(dist, other).mean(),
        lambda dist: ph.General.from_dist(dist).dist().mean(),
        lambda dist: queues.m_ph_1(0.05, dist).mean_wait,
        lambda dist: queues.ph_ph_1(algebra.scale(other, 20), dist).pmf(2),
        lambda dist: queues.renewal_function(dist, 3.0),
    ):
        np.testing.assert_allclose(function(stacked(members)), [function(m) for m in members])
    np.testing.assert_allclose(algebra.scale(other, [1, 2]).mean(), other.mean() * np.array([1, 2]))
    with pytest.raises(ValueError, match="one distribution, not a stack"):
        ph.export.to_r(stacked(members))
