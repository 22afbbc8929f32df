"""The loss that matches moments, raw or standardized."""

from __future__ import annotations

import math
from typing import final

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike, Float

from phjax._checks import refuse, whole_number
from phjax._durations.kernels.base import Kernel
from phjax._durations.losses.matching import (
    AbstractMatching,
    MatchingTerm,
    RelativeTerm,
    checked_weights,
)
from phjax._durations.targets.base import AbstractTarget, view_of
from phjax._durations.targets.coerce import TargetLike, as_target
from phjax._engine.objectives.calls import Call
from phjax._engine.objectives.losses import AbstractLoss
from phjax._numerics.backend import (
    Scalar,
    Tensor,
    namespace,
    own_copy,
)
from phjax._numerics.promotion import promoting

_MOST_MOMENTS = 100


@final
class MomentsTerm(RelativeTerm):
    """The relative errors of the raw moments of X / unit."""

    unit: Scalar

    def observe(self, kernel: Kernel) -> Float[Tensor, " p"]:
        return kernel.moments(len(self.values), self.unit)


@final
class StandardizedMomentsTerm(MatchingTerm):
    """The errors of the mean of X / unit, of the cv, of the skewness and so on."""

    unit: Scalar

    def observe(self, kernel: Kernel) -> Float[Tensor, " p"]:
        return _standardize(kernel.moments(len(self.values), self.unit))


@final
class MomentErrors(AbstractMatching):
    """The loss that `moments` gives."""

    target: AbstractTarget
    weights: Float[Tensor, "..."] | None
    count: int = eqx.field(static=True)
    standardized: bool = eqx.field(static=True)

    @property
    def name(self) -> str:
        return "standardized_moments" if self.standardized else "moments"

    def _call(self) -> Call:
        names = ("target", "count", "standardized", "weights")
        return Call("losses.moments", {name: getattr(self, name) for name in names})

    def _term_at(self, level: int | None, step: Scalar | None) -> MatchingTerm:
        raw = view_of(self.target).moments(self.count)
        xp = namespace(raw)
        # Moments count in units of the mean. Logarithms keep the mean's powers from overflowing.
        values = xp.exp(xp.log(raw) - np.arange(1, self.count + 1) * xp.log(raw[0]))
        values = _standardize(values) if self.standardized else values
        values = values * refuse(
            ~xp.isfinite(values),
            f"The target's first {self.count} moments cannot be matched: it does not vary, or they "
            "overflow. Use fewer moments, or another unit of time.",
        )
        kind = StandardizedMomentsTerm if self.standardized else MomentsTerm
        return kind(values, checked_weights(self.weights, self.count), raw[0])


@promoting
def moments(
    target: TargetLike,
    count: int | None = None,
    *,
    standardized: bool = False,
    weights: Float[ArrayLike, " count"] | None = None,
) -> AbstractLoss:
    """The squared relative errors of the first `count` moments: `sum(w log(m / m_target)^2)`.

    Args:
        target: A sample, a density or `Moments`.
        count: How many. By default, all of a `Moments`, and three of anything else.
        standardized: Use the relative error of the mean, and plain errors of the cv, the
            skewness, the kurtosis and so on.
        weights: One for each moment.

    Returns:
        The loss, a sum of squares.

    Raises:
        InputError: If a moment of the target is infinite, or censoring leaves it unknown.

    Examples:
        >>> loss = ph.losses.moments(ph.Moments([1.0, 2.0, 6.0]))
        >>> float(loss(ph.PH([1.0], [[-1.0]])))
        0.0
    """
    target = as_target(target)
    count = view_of(target).usual_moment_count() if count is None else count
    count = whole_number(count, "The number of moments", most=_MOST_MOMENTS)
    return MomentErrors(target, own_copy(weights), count, bool(standardized)).checked()


def _standardize(raw: Float[Tensor, " k"]) -> Float[Tensor, " k"]:
    """The mean, the cv, then central moments over powers of the standard deviation."""
    xp, count = namespace(raw), len(raw)
    if count == 1:
        return raw
    orders = np.arange(count + 1)
    signed = np.array([[math.comb(k, j) * (-1.0) ** (k - j) for j in orders] for k in orders])
    central = signed @ (xp.append(1.0, raw) / raw[0] ** orders)
    cv = xp.sqrt(central[2])
    return xp.concatenate([xp.stack([raw[0], cv]), central[3:] / cv ** orders[3:]])
