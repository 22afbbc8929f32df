"""The derivative of an optimum in whatever its objective depends on, without unrolling the loop."""

from __future__ import annotations

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Jaxpr
from jaxtyping import Bool, Float

from phjax._engine.descent.multipliers import DEPENDENT, unit_rows
from phjax._numerics.backend import Tensor, is_traced, namespace
from phjax._numerics.derivatives import central_differences, jacobian_and_aux
from phjax._numerics.promotion import promoting
from phjax._numerics.sealing import sealed

# A gradient above this share of the curvature is no remnant of a descent to a stationary point.
_STEEP = 1e-2
# A direction is flat if its curvature is below ten times the gradient that the descent left. That
# threshold is held between these shares of the largest curvature.
_LEAST_FLAT, _MOST_FLAT = 1e-13, 1e-4


def stationary_point(
    lagrangian: Callable[[Float[Array, " p"], Float[Array, " c"]], Float[Array, ""]],
    parameters: Float[Tensor, " p"],
    multipliers: Float[Tensor, " c"],
    converged: Bool[Tensor, ""],
) -> tuple[Float[Tensor, " p"], Float[Tensor, " c"]]:
    """The parameters and multipliers, with the derivatives that keep the Lagrangian stationary.

    This is implicit differentiation of the conditions for an optimum (Fiacco 1976; Blondel and
    others 2022). The derivatives are NaN unless the descent converged, and the gradient does vanish
    there.
    """
    count = len(parameters)
    point = namespace(parameters, multipliers).concatenate([parameters, multipliers])
    # Tracing turns whatever the Lagrangian closes over into constants, which a rule for derivatives
    # can take as arguments. If none of them is traced, there is nothing to differentiate in.
    trace = jax.make_jaxpr(lambda point: lagrangian(point[:count], point[count:]))(point)
    if not is_traced(trace.consts):
        return parameters, multipliers
    point = _follow(trace.jaxpr, count, lax.stop_gradient(point), converged, trace.consts)
    return point[:count], point[count:]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _follow(
    jaxpr: Jaxpr, count: int, point: Array, converged: Tensor, constants: list[Array]
) -> Array:
    """Returns the point as it is. Its derivative in the `constants` comes from `_follow_jvp`."""
    return point


@promoting
def _follow_jvp(
    jaxpr: Jaxpr,
    count: int,
    primals: tuple[Array, Array, list[Array]],
    tangents: tuple[Array, Array, list[Array]],
) -> tuple[Array, Array]:
    """The optimum and its move, which is minus the inverse Hessian times the gradient's drift.

    The drift is how the Lagrangian's gradient changes, at a fixed point, as the constants move.
    """
    point, (_, converged, constants) = _follow(jaxpr, count, *primals), primals
    # Most constants, such as the rows, are seldom differentiated. Leaving them out saves compiling.
    moves = {i: move for i, move in enumerate(tangents[2]) if not isinstance(move, SymbolicZero)}

    def lagrangian(point: Array, moved: dict[int, Array]) -> Array:
        given = [moved.get(i, constant) for i, constant in enumerate(constants)]
        return jax.core.eval_jaxpr(jaxpr, given, point)[0]

    def by_differences(point: Array, moved: dict[int, Array]) -> Array:
        return central_differences(lambda point: lagrangian(point, moved), point)

    def derivatives(gradient: Callable[..., Array]) -> tuple[Array, Array, Array]:
        hessian, slope = jacobian_and_aux(lambda point: (gradient(point, {}),) * 2, point)
        _, drift = jax.jvp(
            functools.partial(gradient, point), ({i: constants[i] for i in moves},), (moves,)
        )
        return hessian, slope, drift

    try:
        hessian, slope, drift = derivatives(jax.grad(lagrangian))
    except Exception:
        # JAX has no second derivative through diffrax or a callback. Any other error comes again.
        hessian, slope, drift = derivatives(by_differences)
    basis, inverse = _pseudo_inverse(hessian, slope[:count], point[count:], converged)
    # At a kink or a step the drift may not depend on the moves at all. Reverse mode would then
    # give them a derivative of zero, however many NaNs the inverse held.
    drift += jnp.where(jnp.isnan(inverse).any(), sum(move.sum() for move in moves.values()), 0.0)
    return point, -basis @ (inverse @ (basis.T @ drift))


_follow.defjvp(_follow_jvp, symbolic_zeros=True)


@sealed
def _pseudo_inverse(
    hessian: Float[Array, "p+c p+c"],
    slope: Float[Array, " p"],
    multipliers: Float[Array, " c"],
    converged: Bool[Array, ""],
) -> tuple[Float[Array, "p+c directions"], Float[Array, "directions directions"]]:
    """The directions that the problem determines, and the inverse of the Hessian in their basis.

    They are returned apart, since multiplying them out would square the scale of a tiny constraint.
    The inverse is NaN where the point is no optimum, or one at which the gradient does not vanish.
    """
    hessian = (hessian + hessian.T) / 2
    basis, stationary = _determined_directions(*lax.stop_gradient((hessian, slope, multipliers)))
    # Inverting on a fixed basis gives higher derivatives, which those of eigh and svd would not.
    reduced = basis.T @ hessian @ basis + jnp.diag(jnp.where(basis.any(0), 0.0, 1.0))
    return basis, jnp.linalg.inv(reduced) * jnp.where(converged & stationary, 1.0, jnp.nan)


def _determined_directions(
    hessian: Float[Array, "p+c p+c"], slope: Float[Array, " p"], multipliers: Float[Array, " c"]
) -> tuple[Float[Array, "p+c directions"], Bool[Array, ""]]:
    """A basis of the directions that the problem determines, and whether the point is stationary.

    The basis has a column of zeros for each direction that is left out, so its shape is fixed.

    This is the null-space method (Nocedal and Wright 2006, section 16.2). The constraints settle
    the moves across them, and the curvature settles those along them. The two are never compared
    with each other, and each direction is scaled to an effect of order 1, so the units of the loss
    and of the constraints drop out.
    """
    count = len(slope)
    curvature, jacobian = hessian[:count, :count], hessian[count:, :count]
    normals, lengths = unit_rows(jacobian)
    # A loss that is linear in a constrained function has no curvature, but still has a slope.
    size = jnp.maximum(abs(curvature).sum(1).max(), abs(multipliers @ jacobian).max())
    size = jnp.where(size > 0, size, 1.0)
    curvature, steepness = curvature / size, abs(slope).max() / size

    # Constraints that are slack or redundant add no direction to those across the others.
    across, prices = jnp.zeros((count, 0)), jnp.zeros((0, 0))
    if len(multipliers):
        left, singular, right = jnp.linalg.svd(normals, full_matrices=False)
        independent = singular > DEPENDENT
        across = right.T * jnp.where(independent, 1.0, 0.0)
        prices = left * jnp.where(independent, 1 / singular, 0.0) / lengths[:, None]
        tangent = jnp.eye(count) - across @ across.T
        curvature = tangent @ curvature @ tangent

    # A model may have directions that change nothing: a shift of all logits, a weight on its way to
    # zero, or several parameter vectors for one distribution. Their curvature is not quite zero,
    # but of the size of the gradient that the descent left.
    curvatures, directions = jnp.linalg.eigh(curvature)
    curved = abs(curvatures) > jnp.clip(10 * steepness, _LEAST_FLAT, _MOST_FLAT)
    along = directions * jnp.where(curved, 1.0, 0)

    moves = jnp.hstack([across, along]) / jnp.sqrt(size)
    return jax.scipy.linalg.block_diag(moves, prices * jnp.sqrt(size)), steepness <= _STEEP
