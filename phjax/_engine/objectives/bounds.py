"""A constraint's bounds as given, and the limits that follow from them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Bool, Float

from phjax._checks import reject
from phjax._engine.objectives.bands import Limits
from phjax._numerics.backend import (
    Scalar,
    Tensor,
    absolute,
    as_floats,
    namespace,
    quiet,
    stop_gradient,
)

# An equality, or a bound of zero, is met within this share of its scale.
TOLERANCE = 1e-6
# A band counts as an equality if it is no wider than the tolerance on both sides would make it.
_EQUALITY = 2.001 * TOLERANCE
# The solver aims inside a bound by this share of the scale, so that a near miss still meets it.
_MARGIN = 1e-7
# A tolerance below this share of its value would be lost in rounding.
_LEAST_RTOL = 1e-13
# A function may lie on a bound of zero whatever the parameters, so the aim is all but on it.
MARGIN_AT_ZERO = 1e-9
# A band's scale is at most this many times its smaller bound, which a larger one would blur.
_WIDEST = 100.0


class Bounds(NamedTuple):
    """A constraint's bounds, before the scale of its function is known.

    Attributes:
        unsized: Marks the bounds that are too near zero to say how large the function is.
        margin: The most by which the solver aims inside the bounds, in units of that size.
    """

    lower: Float[Tensor, "..."]
    upper: Float[Tensor, "..."]
    unsized: Bool[Tensor, "..."]
    margin: float

    @quiet
    def limits(self, size: Scalar | None, most_margin: Scalar = np.inf) -> Limits:
        """The limits that a solver works with: these bounds, with a scale and with aims inside.

        `size` is the function's typical size. If it is given, a bound of zero has a tolerance
        relative to it. `most_margin` caps the margin, except for equalities, whose aims stay well
        inside their bands.
        """
        xp = namespace(self, size, most_margin)
        lower, upper = stop_gradient((self.lower, self.upper))

        # The scale is the size of the bounds, or the function's if they have none. Where one bound
        # dwarfs the other, it follows the one nearer to zero. Invalid traced bounds make it NaN.
        own = _size_of(lower, upper)
        nearer = xp.where(absolute(upper) < absolute(lower), upper, lower)
        widest = _WIDEST * xp.where(nearer == 0, np.inf if size is None else size, abs(nearer))
        wide = ~self.unsized & (own > widest)
        scale = xp.where(self.unsized, xp.maximum(own, 1.0 if size is None else size), own)
        scale = xp.where(wide, widest, scale)
        scale = xp.where(lower <= upper, scale, np.nan)

        # A bound of zero is widened by the slack, and every aim lies inside its bound by a margin.
        slack = TOLERANCE * xp.where((lower == upper) | (size is not None), scale, 0.0)
        narrow = upper - lower <= _EQUALITY * scale
        usual = xp.where(narrow, self.margin, xp.minimum(self.margin, most_margin))
        centre = xp.where(xp.isfinite(lower), lower, xp.where(xp.isfinite(upper), upper, 0.0))

        def inside(bound: Tensor) -> Tensor:
            margin = xp.where(bound == 0, MARGIN_AT_ZERO, usual)
            return xp.minimum(
                (upper - lower) / 4, margin * xp.maximum(scale, _size_of(bound, bound))
            )

        return Limits(
            self.lower - slack * (lower == 0),
            self.upper + slack * (upper == 0),
            self.lower + inside(lower),
            self.upper - inside(upper),
            xp.where(wide, nearer, centre),
            scale,
        )


def is_equality(limits: Limits) -> Bool[Tensor, "..."]:
    return limits.upper - limits.lower <= _EQUALITY * limits.scale


def _size_of(lower: Tensor, upper: Tensor) -> Tensor:
    """The larger absolute value of the two bounds, counting an infinite one as zero."""
    xp = namespace(lower, upper)
    return xp.maximum(*(xp.where(xp.isfinite(bound), abs(bound), 0.0) for bound in (lower, upper)))


@quiet
def bounds_between(
    lower: ArrayLike | None, upper: ArrayLike | None, may_be_equal: bool = False
) -> Bounds:
    """The checked bounds from `lower` to `upper`, either of which may be None.

    With `may_be_equal`, bounds that are equal are moved apart by the tolerance.
    """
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
    """The checked bounds within `atol + rtol * |value|` of the given value."""
    value = as_floats(given)
    xp = namespace(value, rtol, atol)
    value = value * reject(~(absolute(value) < np.inf), value, "value", "it must be finite.")
    if rtol is None and atol is None:
        return bounds_between(value, value, may_be_equal=True)._replace(margin=5 * _MARGIN)
    tolerance = xp.asarray(
        (0.0 if rtol is None else rtol) * absolute(value) + (0.0 if atol is None else atol)
    )
    problem = "it must be finite, and above rounding error; a value of 0 needs atol."
    usable = (tolerance > _LEAST_RTOL * absolute(value)) & (tolerance < np.inf)
    validity = reject(~usable, tolerance, "The tolerance", problem)
    lower, upper, *_ = bounds_between(validity * (value - tolerance), value + tolerance)
    return Bounds(lower, upper, abs(value) <= tolerance, 5 * _MARGIN)
