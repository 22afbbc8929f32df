"""A band is a constraint made ready for a kernel: a term, its bounds, and a scale for both."""

from __future__ import annotations

from typing import NamedTuple, final

import numpy as np
from jaxtyping import Float

from phjax._engine.kernels import AnyKernel
from phjax._engine.objectives.terms import Term
from phjax._errors import InputError
from phjax._numerics.backend import (
    Scalar,
    Tensor,
    namespace,
    quiet,
    stop_gradient,
)
from phjax._numerics.records import Record, static
from phjax._numerics.sealing import sealed


class Standing(NamedTuple):
    """Where the constrained values stand in relation to their bounds, as flat vectors.

    The first three fields are inverse hyperbolic sines of scaled values. Far from the bounds they
    are therefore logarithmic, so a bad start is not hopelessly steep.

    Attributes:
        values: The constrained values.
        low: The lower bound that the solver aims for, a little inside the true one.
        high: The upper bound that it aims for.
        violations: How far outside its true bounds each value is, in units of its scale.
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
    """The least and the most that a value may be, and the solver's aims, a little inside them.

    Values are compared as their distance from `centre`, in units of `scale`.
    """

    lower: Float[Tensor, "..."]
    upper: Float[Tensor, "..."]
    low_aim: Float[Tensor, "..."]
    high_aim: Float[Tensor, "..."]
    centre: Float[Tensor, "..."]
    scale: Float[Tensor, "..."]

    def shifted(self, by: float) -> Limits:
        moved = (self.lower, self.upper, self.low_aim, self.high_aim, self.centre)
        lower, upper, low_aim, high_aim, centre = (part + by for part in moved)
        return Limits(lower, upper, low_aim, high_aim, centre, self.scale)

    def tightened(self, margin: float) -> Limits:
        """The limits with the aims further inside, by this share of the scale or till they meet."""
        inward = np.minimum(margin * self.scale, (self.high_aim - self.low_aim) / 2)
        return self.replace(low_aim=self.low_aim + inward, high_aim=self.high_aim - inward)

    @sealed
    def standing(self, values: Tensor) -> Standing:
        xp = namespace(self, values)
        own, low, high = (
            (part - self.centre) / self.scale for part in (values, self.low_aim, self.high_aim)
        )
        outside = stop_gradient(xp.maximum(self.lower - values, values - self.upper) / self.scale)
        outside = xp.where(xp.isnan(outside), np.inf, xp.maximum(outside, 0.0))
        rows = (xp.arcsinh(own), xp.arcsinh(low), xp.arcsinh(high), outside)
        return Standing(*(xp.broadcast_to(row, values.shape).ravel() for row in rows))


@final
class Band(Record):
    """A term, and the limits within which its values must stay."""

    term: Term
    limits: Limits
    name: str = static()

    def padded(self) -> Band:
        return self.replace(term=self.term.padded())

    def smoothed(self) -> Band:
        """The band with an upper bound on a maximum turned into the same bound on each piece.

        The maximum has kinks, and its pieces do not. Any other band is returned as it is.
        """
        only_upper = np.ndim(self.limits.lower) == 0 and self.limits.lower == -np.inf
        return self.replace(term=self.term.in_pieces()) if only_upper else self

    @quiet
    def standing(self, kernel: AnyKernel) -> Standing:
        return checked_standing(self.limits, self.term.observe(kernel), self.name)


def checked_standing(limits: Limits, values: Tensor, name: str) -> Standing:
    """The standing of these values, once their shape is seen to match that of the bounds."""
    if (shape := np.shape(limits.lower)) not in ((), values.shape):
        raise InputError(
            f"The constraint {name} has bounds of shape {shape}, but its "
            f"function returns shape {values.shape}."
        )
    return limits.standing(values)
