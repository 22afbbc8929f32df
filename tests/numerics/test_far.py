"""Traced terms that underflow, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np

import phjax as ph


def test_an_interval_far_out_and_its_slopes():
    def ours(rate, lower, upper):
        return ph.PH([1.0, 0.0], rate * np.array([[-1, 1], [0, -1]])).log_interval(lower, upper)

    def closed(rate, lower, upper):
        later = jnp.exp(-rate * (upper - lower)) * (1 + rate * upper)
        return -rate * lower + jnp.log(1 + rate * lower - later)

    got, wanted = (
        jax.jit(jax.value_and_grad(f, (0, 1, 2)))(2.0, 3e3, 3000.5) for f in (ours, closed)
    )
    np.testing.assert_allclose(jax.tree.leaves(got), jax.tree.leaves(wanted), rtol=1e-8)


def test_a_far_count_among_near_ones_under_vmap():
    """Two geometric phases: k steps have the chance (k - 1) p^2 (1 - p)^(k - 2)."""

    def ours(p, k):
        return ph.DPH([1.0, 0.0], jnp.array([[1 - p, p], [0, 1 - p]])).logpmf(k)

    counts = np.array([3.0, 5000.0, 40.0])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(ours), (None, 0)))(0.3, counts)
    np.testing.assert_allclose(values, np.log(0.09 * (counts - 1)) + (counts - 2) * np.log(0.7))
    np.testing.assert_allclose(slopes, 2 / 0.3 - (counts - 2) / 0.7)
