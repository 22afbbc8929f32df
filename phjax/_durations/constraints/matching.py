"""Constraints on what a matching loss looks at."""

from __future__ import annotations

from typing import cast, final

from jax import Array
from jaxtyping import Float

from phjax._durations.distributions.base import AbstractDistribution
from phjax._durations.losses.matching import AbstractMatching, MatchingTerm
from phjax._durations.losses.moments import moments as moments_loss
from phjax._durations.targets.coerce import TargetLike
from phjax._engine.kernels import kernel_of
from phjax._engine.objectives.bounds import Bounds, bounds_near
from phjax._engine.objectives.calls import Call
from phjax._engine.objectives.constraints import AbstractBuiltInConstraint, AbstractConstraint
from phjax._engine.objectives.losses import AbstractLoss
from phjax._engine.objectives.setting import Setting
from phjax._engine.objectives.terms import Term
from phjax._numerics.backend import Scalar, on_device, quiet


@final
class Match(AbstractBuiltInConstraint):
    """The constraint that `match` gives."""

    loss: AbstractMatching
    rtol: Scalar | None
    atol: Scalar | None

    @property
    def name(self) -> str:
        return self.loss.name

    @quiet
    def values(self, dist: AbstractDistribution) -> Float[Array, "..."]:
        kernel = kernel_of(dist)
        return on_device(self.loss._term_at(None, kernel.step).observe(kernel))

    def _term(self, level: int | None, setting: Setting) -> Term:
        return self.loss._term(level, setting)

    @quiet
    def _bounds(self) -> Bounds:
        wanted = cast(MatchingTerm, self.loss._term_at(None, None)).values
        return bounds_near(wanted, self.rtol, self.atol)

    def _call(self) -> Call:
        return Call("constraints.match", {"loss": self.loss, "rtol": self.rtol, "atol": self.atol})


def match(
    loss: AbstractLoss, *, rtol: float | None = None, atol: float | None = None
) -> AbstractConstraint:
    """Hold to a tolerance every value that a matching loss would only approach.

    Args:
        loss: From `losses.moments`, `pdf_at`, `cdf_at`, `quantiles`, `lst_at` or `tail`; or
            for arrivals, from `autocorrelation` or `dispersion`.
        rtol: The relative tolerance; 1e-6 if neither is given.
        atol: The absolute tolerance. Moments are taken in units of the target's mean.

    Returns:
        The constraint.

    Raises:
        TypeError: If the loss is of another kind, scaled or a sum.

    Examples:
        >>> median = ph.constraints.match(ph.losses.quantiles([0.5], [0.7]), rtol=0.02)
        >>> float(median.violation(ph.PH([1.0], [[-1.0]])))
        0.0
    """
    if not isinstance(loss, AbstractMatching):
        raise TypeError(
            "match takes one unscaled loss from moments, pdf_at, cdf_at, quantiles, lst_at, tail, "
            "autocorrelation or dispersion. To bound any other loss, use at_most."
        )
    return Match(loss, rtol, atol)


def moments(
    target: TargetLike,
    count: int | None = None,
    *,
    rtol: float | None = None,
    atol: float | None = None,
    standardized: bool = False,
) -> AbstractConstraint:
    """Hold the first moments to the target's: `match(losses.moments(...))`.

    Args:
        target: A sample, a density or `Moments`.
        count: How many. By default, all of a `Moments`, and three of anything else.
        rtol: The relative tolerance; 1e-6 if neither is given.
        atol: The absolute tolerance, with moments in units of the target's mean.
        standardized: Hold the mean, the cv, the skewness and so on instead.

    Returns:
        The constraint.

    Raises:
        InputError: If a moment of the target is infinite, or censoring leaves it unknown.

    Examples:
        >>> float(ph.constraints.moments([1.0, 3.0], 1).violation(ph.PH([1.0], [[-0.5]])))
        0.0
    """
    return match(moments_loss(target, count, standardized=standardized), rtol=rtol, atol=atol)
