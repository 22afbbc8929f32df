"""A band is a constraint made ready for a kernel: a term, its bounds, and a scale for both."""

from __future__ import annotations

from typing import NamedTuple, final

import numpy as np
from jaxtyping import ArrayLike, Float

from phjax._checks import reject
from phjax._kernels.base import Kernel
from phjax._numerics.backend import (
    Scalar,
    Tensor,
    absolute,
    as_floats,
    namespace,
    quiet,
    stop_gradient,
)
from phjax._numerics.records import Record, static
from phjax._numerics.sealing import sealed
from phjax.losses._terms import Term

_MARGIN = 1e-7
DEFAULT_TOLERANCE = 1e-6


class Standing(NamedTuple):
    """Constrained values and the two bounds to aim for, and how far outside the true ones each is.

    Far from the bounds the first three are logarithmic, so a bad start is not hopelessly steep.
    """

    values: Float[Tensor, " c"]
    low: Float[Tensor, " c"]
    high: Float[Tensor, " c"]
    violations: Float[Tensor, " c"]

    def excess(self, shift: Scalar) -> Float[Tensor, " c"]:
        """How far each value, shifted, lies beyond the bounds that it aims for."""
        shifted = self.values + shift
        return shifted - namespace(self, shift).clip(shifted, self.low, self.high)


@final
class Limits(Record):
    """Values are compared in units of `scale`. The solver aims `margin` inside the bounds."""

    lower: Float[Tensor, "..."]
    upper: Float[Tensor, "..."]
    centre: Float[Tensor, "..."]
    scale: Float[Tensor, "..."]
    margin: Float[Tensor, "..."]

    def shifted(self, by: float) -> Limits:
        return self.replace(lower=self.lower + by, upper=self.upper + by, centre=self.centre + by)

    @sealed
    def standing(self, values: Tensor) -> Standing:
        xp = namespace(self, values)
        own, low, high = (
            (part - self.centre) / self.scale for part in (values, self.lower, self.upper)
        )
        outside = stop_gradient(xp.maximum(self.lower - values, values - self.upper) / self.scale)
        outside = xp.where(xp.isnan(outside), np.inf, xp.maximum(outside, 0.0))
        rows = (
            xp.arcsinh(own),
            xp.arcsinh(low + self.margin),
            xp.arcsinh(high - self.margin),
            outside,
        )
        return Standing(*(xp.broadcast_to(row, values.shape).ravel() for row in rows))


@final
class Band(Record):
    term: Term
    limits: Limits
    name: str = static()

    @quiet
    def standing(self, kernel: Kernel) -> Standing:
        values, shape = self.term.observe(kernel), self.limits.lower.shape
        if shape not in ((), values.shape):
            raise ValueError(
                f"The constraint {self.name} has bounds of shape {shape}, but its "
                f"function returns shape {values.shape}."
            )
        return self.limits.standing(values)


@quiet
def limits_between(lower: ArrayLike | None, upper: ArrayLike | None) -> Limits:
    low, high = (
        as_floats(-np.inf if lower is None else lower),
        as_floats(np.inf if upper is None else upper),
    )
    xp = namespace(low, high)
    low, high = xp.broadcast_arrays(low, high)
    validity = reject(
        ~(low < high), low, "lower", "it must be below upper; for one value use equal."
    )
    size = xp.maximum(*(xp.where(xp.isfinite(bound), abs(bound), 0.0) for bound in (low, high)))
    scale = xp.where(size > 0, size, 1.0) * validity
    centre = xp.where(xp.isfinite(low), low, xp.where(xp.isfinite(high), high, 0.0))
    margin = xp.minimum((high - low) / scale / 4, _MARGIN)
    return Limits(low.copy(), high.copy(), *stop_gradient((centre, scale, margin)))


def limits_near(given: ArrayLike, rtol: Scalar | None, atol: Scalar | None) -> Limits:
    value = as_floats(given)
    xp = namespace(value, rtol, atol)
    validity = reject(~(absolute(value) < np.inf), value, "value", "it must be finite.")
    if rtol is None and atol is None:
        tolerance = DEFAULT_TOLERANCE * xp.where(value == 0, 1.0, abs(value))
    else:
        tolerance = xp.asarray(
            (0.0 if rtol is None else rtol) * absolute(value) + (0.0 if atol is None else atol)
        )
    problem = "it must be finite, and above rounding error; a value of 0 needs atol."
    usable = (tolerance > 1e-13 * absolute(value)) & (tolerance < np.inf)
    validity *= reject(~usable, tolerance, "The tolerance", problem)
    limits = limits_between(validity * (value - tolerance), value + tolerance)
    # A tight tolerance around zero says nothing about the function's scale.
    scale = xp.where(abs(value) <= tolerance, xp.maximum(tolerance, 1.0), limits.scale)
    margin = xp.minimum(tolerance / scale / 2, 5 * _MARGIN)
    return limits.replace(scale=stop_gradient(scale * validity), margin=stop_gradient(margin))
