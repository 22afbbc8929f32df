"""Constraints on any function of the distribution, and on what a matching loss looks at."""

from __future__ import annotations

from typing import cast, final

import numpy as np
from jaxtyping import ArrayLike

from phjax import losses
from phjax._durations.losses.matching import AbstractMatching, MatchingTerm
from phjax._durations.targets.coerce import TargetLike
from phjax._engine.objectives.bounds import Bounds, bounds_between, bounds_near
from phjax._engine.objectives.calls import Call
from phjax._engine.objectives.constraints import AbstractBuiltInConstraint, AbstractConstraint
from phjax._engine.objectives.losses import (
    AbstractLoss,
    LossLike,
    function_name,
    term_of,
    weighted_terms,
)
from phjax._engine.objectives.terms import FunctionTerm, Term
from phjax._numerics.backend import Scalar, own_copy


class AbstractOnFunction(AbstractBuiltInConstraint):
    """The function may be a loss, which a fit then compresses as it does its own."""

    function: LossLike

    def __check_init__(self) -> None:
        if not callable(self.function):
            raise TypeError(
                f"A constraint needs a function of the distribution, not {self.function!r:.60}."
            )

    @property
    def name(self) -> str:
        function = self.function
        return function.name if isinstance(function, AbstractLoss) else function_name(function)

    def _term(self, level: int | None, step: Scalar | None) -> Term:
        if isinstance(self.function, AbstractLoss):
            return weighted_terms(self.function, level, step)
        return FunctionTerm(self.function, self.name)


@final
class Between(AbstractOnFunction):
    lower: ArrayLike | None
    upper: ArrayLike | None

    def _bounds(self) -> Bounds:
        return bounds_between(self.lower, self.upper)

    def _call(self) -> Call:
        names = ("function", "lower", "upper")
        return Call("constraints.between", {name: getattr(self, name) for name in names})


@final
class Near(AbstractOnFunction):
    value: ArrayLike | None
    rtol: Scalar | None
    atol: Scalar | None

    def _bounds(self) -> Bounds:
        return bounds_near(np.nan if self.value is None else self.value, self.rtol, self.atol)

    def _call(self) -> Call:
        names = ("function", "value", "rtol", "atol")
        return Call("constraints.equal", {name: getattr(self, name) for name in names})


@final
class Match(AbstractBuiltInConstraint):
    loss: AbstractMatching
    rtol: Scalar | None
    atol: Scalar | None

    @property
    def name(self) -> str:
        return self.loss.name

    def _term(self, level: int | None, step: Scalar | None) -> MatchingTerm:
        return cast(MatchingTerm, term_of(self.loss, level, step))

    def _bounds(self) -> Bounds:
        return bounds_near(self._term(None, None).values, self.rtol, self.atol)

    def _call(self) -> Call:
        return Call("constraints.match", {"loss": self.loss, "rtol": self.rtol, "atol": self.atol})


def equal(
    function: LossLike,
    value: ArrayLike,
    *,
    rtol: float | None = None,
    atol: float | None = None,
) -> AbstractConstraint:
    """`|function(dist) - value| <= atol + rtol |value|`.

    Args:
        function: A loss, or any function of the distribution that JAX can differentiate.
        value: One number, or one for each of the function's values.
        rtol: The relative tolerance; 1e-6 if neither is given.
        atol: The absolute tolerance.

    Returns:
        The constraint.

    Raises:
        InputError: If the value is not finite, or a tolerance is negative.

    Examples:
        >>> mean = ph.constraints.equal(lambda d: d.mean(), 2.0)
        >>> float(mean.violation(ph.PH([1.0], [[-0.5]])))
        0.0
    """
    return Near(function, own_copy(value), rtol, atol)


def between(
    function: LossLike, lower: ArrayLike | None, upper: ArrayLike | None
) -> AbstractConstraint:
    """`lower <= function(dist) <= upper`, elementwise.

    Args:
        function: A loss, or any function of the distribution that JAX can differentiate.
        lower: One number, one for each of the function's values, or None for no bound.
        upper: The same.

    Returns:
        The constraint.

    Raises:
        InputError: If a bound is NaN, or `lower` is not below `upper`.

    Examples:
        >>> mean = ph.constraints.between(lambda d: d.mean(), 1.0, 3.0)
        >>> float(mean.violation(ph.PH([1.0], [[-0.5]])))
        0.0
    """
    return Between(function, own_copy(lower), own_copy(upper))


def at_most(function: LossLike, bound: ArrayLike) -> AbstractConstraint:
    """`function(dist) <= bound`, elementwise.

    Args:
        function: A loss, or any function of the distribution that JAX can differentiate.
        bound: One number, or one for each of the function's values.

    Returns:
        The constraint.

    Raises:
        TypeError: If the function is not callable.

    Examples:
        >>> float(ph.constraints.at_most(lambda d: d.mean(), 1.0).violation(ph.PH([1.0], [[-0.5]])))
        1.0
    """
    return between(function, None, bound)


def at_least(function: LossLike, bound: ArrayLike) -> AbstractConstraint:
    """`function(dist) >= bound`, elementwise.

    Args:
        function: A loss, or any function of the distribution that JAX can differentiate.
        bound: One number, or one for each of the function's values.

    Returns:
        The constraint.

    Raises:
        TypeError: If the function is not callable.

    Examples:
        >>> mean = ph.constraints.at_least(lambda d: d.mean(), 4.0)
        >>> float(mean.violation(ph.PH([1.0], [[-0.5]])))
        0.5
    """
    return between(function, bound, None)


def match(
    loss: AbstractLoss, *, rtol: float | None = None, atol: float | None = None
) -> AbstractConstraint:
    """Hold to a tolerance every value that a matching loss would only approach.

    Args:
        loss: From `losses.moments`, `pdf_at`, `cdf_at`, `quantiles`, `lst_at` or `tail`.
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
            "match takes one unscaled loss from moments, pdf_at, cdf_at, quantiles, lst_at or "
            "tail. To bound any other loss, use at_most."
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
    return match(losses.moments(target, count, standardized=standardized), rtol=rtol, atol=atol)
