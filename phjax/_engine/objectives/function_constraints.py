"""Constraints on any function of the distribution."""

from __future__ import annotations

from typing import final

import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Float

from phjax._engine.kernels import Distribution, kernel_of
from phjax._engine.objectives.bounds import Bounds, bounds_between, bounds_near
from phjax._engine.objectives.calls import Call
from phjax._engine.objectives.constraints import AbstractBuiltInConstraint, AbstractConstraint
from phjax._engine.objectives.losses import AbstractLoss, LossLike, function_name, weighted_terms
from phjax._engine.objectives.setting import Setting
from phjax._engine.objectives.terms import FunctionTerm, Term
from phjax._numerics.backend import Scalar, on_device, own_copy, quiet


class AbstractOnFunction(AbstractBuiltInConstraint):
    """The base of the constraints that bound a given function of the distribution.

    The function may be a loss, which a fit then compresses as it does its own loss.
    """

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

    @quiet
    def values(self, dist: Distribution) -> Float[Array, "..."]:
        return on_device(FunctionTerm(self.function, self.name).observe(kernel_of(dist)))

    def _term(self, level: int | None, setting: Setting) -> Term:
        if isinstance(self.function, AbstractLoss):
            return weighted_terms(self.function, level, setting)
        return FunctionTerm(self.function, self.name)


@final
class Between(AbstractOnFunction):
    """The constraint that `between`, `at_most` and `at_least` give."""

    lower: ArrayLike | None
    upper: ArrayLike | None

    def _bounds(self) -> Bounds:
        return bounds_between(self.lower, self.upper)

    def _call(self) -> Call:
        names = ("function", "lower", "upper")
        return Call("constraints.between", {name: getattr(self, name) for name in names})


@final
class Near(AbstractOnFunction):
    """The constraint that `equal` gives."""

    value: ArrayLike | None
    rtol: Scalar | None
    atol: Scalar | None

    def _bounds(self) -> Bounds:
        return bounds_near(np.nan if self.value is None else self.value, self.rtol, self.atol)

    def _call(self) -> Call:
        names = ("function", "value", "rtol", "atol")
        return Call("constraints.equal", {name: getattr(self, name) for name in names})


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
