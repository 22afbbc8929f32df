"""The derivative of an optimum in whatever its objective depends on, without unrolling the loop."""

from __future__ import annotations

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Jaxpr
from jaxtyping import Float

from phjax._numerics.backend import is_traced


def stationary_point(
    function: Callable[[Float[Array, " p"]], Float[Array, ""]], point: Float[Array, " p"]
) -> Float[Array, " p"]:
    """`point`, at which the function's gradient vanishes, with the derivatives that keep it so."""
    trace = jax.make_jaxpr(function)(point)
    if not is_traced(trace.consts):
        return point
    return _follow(trace.jaxpr, lax.stop_gradient(point), trace.consts)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _follow(jaxpr: Jaxpr, point: Array, constants: list[Array]) -> Array:
    return point


@_follow.defjvp
def _follow_jvp(
    jaxpr: Jaxpr, primals: tuple[Array, list[Array]], tangents: tuple[Array, list[Array]]
) -> tuple[Array, Array]:
    point, constants = _follow(jaxpr, *primals), primals[1]

    def gradient(point: Array, constants: list[Array]) -> Array:
        return jax.grad(lambda point: jax.core.eval_jaxpr(jaxpr, constants, point)[0])(point)

    slope, drift = jax.jvp(
        lambda constants: gradient(point, constants), (constants,), (tangents[1],)
    )
    hessian = jax.jacrev(gradient)(point, constants)
    return point, -_pseudo_inverse(hessian, abs(slope).max()) @ drift


def _pseudo_inverse(hessian: Float[Array, "p p"], steepness: Array) -> Float[Array, "p p"]:
    """The inverse on the directions that the objective determines.

    A phase-type model has others: a shift of all logits, a weight on its way to zero, and the many
    representations of one distribution. Moving along them changes nothing, so they are left out.
    Their curvature is not quite zero, but of the size of the gradient that the descent left.
    """
    hessian = (hessian + hessian.T) / 2
    curvatures, directions = jnp.linalg.eigh(lax.stop_gradient(hessian))
    largest = abs(curvatures).max()
    least = jnp.clip(10 * lax.stop_gradient(steepness), 1e-13 * largest, 1e-4 * largest)
    kept = abs(curvatures) > least
    basis = directions * kept
    # Inverting again on a fixed basis gives higher derivatives, which those of eigh would not.
    return basis @ jnp.linalg.solve(basis.T @ hessian @ basis + jnp.diag(~kept), basis.T)
