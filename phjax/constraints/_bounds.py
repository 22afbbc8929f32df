"""A constraint's bounds as given, and the limits that follow from them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Bool, Float

from phjax._checks import reject
from phjax._numerics.backend import (
    Scalar,
    Tensor,
    absolute,
    as_floats,
    namespace,
    quiet,
    stop_gradient,
)
from phjax.constraints._band import Limits

TOLERANCE = 1e-6
_MARGIN = 1e-7
# A function may lie on a bound of zero whatever the parameters, so the aim is all but on it.
MARGIN_AT_ZERO = 1e-9


class Bounds(NamedTuple):
    """`unsized` marks those too near zero to say how large the function is. `margin` is the most,
    in units of that size, by which the solver aims inside them."""

    lower: Float[Tensor, "..."]
    upper: Float[Tensor, "..."]
    unsized: Bool[Tensor, "..."]
    margin: float

    @quiet
    def limits(self, size: Scalar | None) -> Limits:
        """Given the function's typical size, a bound of zero has a tolerance relative to that."""
        xp, (lower, upper) = namespace(self, size), stop_gradient((self.lower, self.upper))
        own = _size_of(lower, upper)
        scale = xp.where(self.unsized, xp.maximum(own, 1.0 if size is None else size), own)
        scale = xp.where(lower <= upper, scale, np.nan)
        slack = TOLERANCE * xp.where((lower == upper) | (size is not None), scale, 0.0)

        def inside(bound: Tensor) -> Tensor:
            margin = xp.where(bound == 0, MARGIN_AT_ZERO, self.margin)
            return xp.minimum((upper - lower) / 4, margin * scale)

        return Limits(
            self.lower - slack * (lower == 0),
            self.upper + slack * (upper == 0),
            self.lower + inside(lower),
            self.upper - inside(upper),
            xp.where(xp.isfinite(lower), lower, xp.where(xp.isfinite(upper), upper, 0.0)),
            scale,
        )


def _size_of(lower: Tensor, upper: Tensor) -> Tensor:
    xp = namespace(lower, upper)
    return xp.maximum(*(xp.where(xp.isfinite(bound), abs(bound), 0.0) for bound in (lower, upper)))


@quiet
def bounds_between(
    lower: ArrayLike | None, upper: ArrayLike | None, may_be_equal: bool = False
) -> Bounds:
    low = as_floats(-np.inf if lower is None else lower)
    high = as_floats(np.inf if upper is None else upper)
    xp = namespace(low, high)
    low, high = xp.broadcast_arrays(low, high)
    for bound, name in ((low, "lower"), (high, "upper")):
        # A traced NaN fails the next check too.
        reject(bound != bound, bound, name, "a bound must be a number.")
    equal = (low == high) & xp.isfinite(low) & may_be_equal
    problem = "it must be below upper; for one value use equal."
    validity = reject(~((low < high) | equal), low, "lower", problem)
    slack = TOLERANCE * xp.where(equal, abs(low), 0.0)
    return Bounds(validity * (low - slack), high + slack, _size_of(low, high) == 0, _MARGIN)


def bounds_near(given: ArrayLike, rtol: Scalar | None, atol: Scalar | None) -> Bounds:
    value = as_floats(given)
    xp = namespace(value, rtol, atol)
    value = value * reject(~(absolute(value) < np.inf), value, "value", "it must be finite.")
    if rtol is None and atol is None:
        return bounds_between(value, value, may_be_equal=True)._replace(margin=5 * _MARGIN)
    tolerance = xp.asarray(
        (0.0 if rtol is None else rtol) * absolute(value) + (0.0 if atol is None else atol)
    )
    problem = "it must be finite, and above rounding error; a value of 0 needs atol."
    usable = (tolerance > 1e-13 * absolute(value)) & (tolerance < np.inf)
    validity = reject(~usable, tolerance, "The tolerance", problem)
    lower, upper, *_ = bounds_between(validity * (value - tolerance), value + tolerance)
    return Bounds(lower, upper, abs(value) <= tolerance, 5 * _MARGIN)
