"""Which constraints bind at an optimum, and their Lagrange multipliers in the user's own units."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from phjax._engine.descent.lagrangian import TALL
from phjax._engine.objectives.bands import Standing
from phjax._engine.objectives.bounds import is_equality
from phjax._engine.objectives.criterion import ModelObjective
from phjax._numerics.backend import Tensor, choose, namespace
from phjax._numerics.derivatives import jacobian_and_aux
from phjax._numerics.sealing import sealed

# Gradients of length 1 are linearly dependent if they have a singular value below this.
DEPENDENT = 1e-7
# A function whose slope is below this, in units of its scale, may be constant but for rounding.
_LEVEL = 1e-7
# Multipliers balance the loss's gradient if they leave at most this share of it.
_BALANCED = 3e-2
# The multipliers are fitted this many times. Each fit lets go of the constraints that would have to
# pull.
_FITS = 3


class Multipliers(NamedTuple):
    """The Lagrange multipliers at an optimum, and which constraints bind there.

    Each field has one array for each constraint, in the shape of that constraint's values.

    Attributes:
        values: The derivative of the least loss in each bound.
        binding: Whether that bound holds the optimum.
    """

    values: tuple[Float[Tensor, "..."], ...] = ()
    binding: tuple[Bool[Tensor, "..."], ...] = ()


def multipliers_at(
    objective: ModelObjective, parameters: Float[Array, " p"], estimates: Float[Array, " c"]
) -> Multipliers:
    """The multipliers at the optimum `parameters`, in the units of the constraints' functions.

    `objective` must have no penalty. `estimates` are the multipliers of the last round.
    """
    bands = objective.criterion.bands

    def observed(vector: Array) -> tuple[Tensor, list[Tensor]]:
        kernel = objective.kernel(vector)
        values = [band.term.observe(kernel) for band in bands]
        return flattened(values), values

    tall = len(estimates) > TALL * len(parameters)
    jacobian, values = jacobian_and_aux(observed, parameters, prefer_forward=tall)
    gradient = jax.grad(objective)(parameters)

    def per_value(each: Sequence[Tensor]) -> Array:
        """One flat array with an entry for each constrained value, from a part for each band."""
        pairs = zip(each, values, strict=True)
        return jnp.concatenate([jnp.broadcast_to(part, own.shape).ravel() for part, own in pairs])

    standings = [band.limits.standing(own) for band, own in zip(bands, values, strict=True)]
    standing = Standing(*map(flattened, zip(*standings, strict=True)))
    # The rounds see the inverse hyperbolic sine of each value over its scale, so their estimates
    # must be converted by the slope of that function.
    units = per_value([band.limits.scale for band in bands]) * jnp.cosh(standing.values)
    equality = per_value([is_equality(band.limits) for band in bands])
    found, binding = _balancing_multipliers(gradient, jacobian, -estimates / units, units, equality)
    return Multipliers(shaped_like(found, values), shaped_like(binding, values))


@sealed
def _balancing_multipliers(
    gradient: Float[Array, " p"],
    jacobian: Float[Array, "c p"],
    estimates: Float[Array, " c"],
    units: Float[Array, " c"],
    equality: Bool[Array, " c"],
) -> tuple[Float[Array, " c"], Bool[Array, " c"]]:
    """The multipliers nearest the estimates that balance the loss's gradient, and which ones bind.

    An estimate is a large penalty weight times a small miss, so it magnifies the solver's error.
    Least squares on the gradients does not.
    """
    steepest, steepness = abs(jacobian).max(1), abs(gradient).max()
    # A function may lie on its bound whatever the parameters, and then it holds nothing back.
    idle = (steepest < _LEVEL * units) & (abs(estimates) * steepest <= _BALANCED * steepness)
    candidates = (equality | (estimates != 0)) & ~idle
    normals, lengths = unit_rows(jnp.where(candidates[:, None], jacobian, 0.0))
    pulls = jnp.where(candidates, estimates * lengths, 0.0)

    def fit(binding: Array, _: None) -> tuple[Array, tuple[Array, Array, Array]]:
        held = jnp.where(binding[:, None], normals, 0.0)
        change = jnp.linalg.lstsq(held.T, gradient - pulls @ held, rcond=DEPENDENT)[0]
        fitted = jnp.where(binding, pulls + change, 0.0)
        # An inequality can only push. One that would have to pull is slack, and is let go.
        pushing = equality | (jnp.sign(fitted) == jnp.sign(pulls))
        return binding & pushing, (fitted, binding, abs(gradient - fitted @ held).max())

    _, (fitted, binding, left) = lax.scan(fit, candidates, length=_FITS)
    # The first fit has every candidate, so it balances best. If even that fails, the optimum is at
    # a kink, where no gradients balance but the estimates still hold.
    smooth = left[0] <= _BALANCED * steepness
    pulls, binding = choose(smooth, (fitted[-1], binding[-1]), (pulls, candidates))
    return pulls / lengths, binding


def unit_rows(matrix: Float[Array, "c p"]) -> tuple[Float[Array, "c p"], Float[Array, " c"]]:
    """The rows divided by their largest entries, and those divisors. Rows of zeros stay."""
    lengths = abs(matrix).max(1)
    lengths = jnp.where(lengths > 0, lengths, 1.0)
    return matrix / lengths[:, None], lengths


def flattened(arrays: Sequence[Tensor]) -> Tensor:
    """The entries of all these arrays, as one vector."""
    if not arrays:
        return np.zeros(0)
    return namespace(arrays).concatenate([array.ravel() for array in arrays])


def shaped_like(flat: Tensor, arrays: Sequence[Tensor]) -> tuple[Tensor, ...]:
    """The inverse of `flattened`."""
    ends = np.cumsum([array.size for array in arrays], dtype=int)
    return tuple(
        flat[end - array.size : end].reshape(array.shape)
        for end, array in zip(ends, arrays, strict=True)
    )
