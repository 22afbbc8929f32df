"""Losses as pytrees that add, subtract, scale and mix with plain functions."""

from __future__ import annotations

import abc
import numbers
import sys
from collections.abc import Callable
from typing import ClassVar, TypeAlias, final

import equinox as eqx
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Float

from phjax._checks import refuse
from phjax._engine.data import AbstractData, Target
from phjax._engine.kernels import Distribution
from phjax._engine.objectives.calls import Call
from phjax._engine.objectives.setting import Setting
from phjax._engine.objectives.terms import (
    Function,
    FunctionTerm,
    ResidualsTerm,
    Term,
    WeightedSum,
    scalar,
)
from phjax._numerics.backend import (
    Scalar,
    as_floats,
    is_traced,
    namespace,
    on_device,
    on_host,
    quiet,
)
from phjax._numerics.module import Module
from phjax._numerics.stacks import over_stack


class AbstractLoss(Module):
    """A function from a distribution to a scalar: the base of every loss, and of your own.

    Call it as `loss(dist)`. Losses add to and subtract from each other and plain functions, and
    scale by numbers. A subclass needs fields and `value`. If it has a field `target` that holds a
    `Sample`, `Density` or `Moments`, a fit with no target of its own takes its starts from that.

    Examples:
        >>> class LateShare(ph.AbstractLoss):
        ...     deadline: float
        ...
        ...     def value(self, dist):
        ...         return dist.sf(self.deadline)
        >>> loss = 2 * LateShare(1.0) - (lambda dist: dist.mean())
        >>> round(float(loss(ph.PH([1.0], [[-1.0]]))), 4)
        -0.2642
    """

    # Makes NumPy scalars defer to __rmul__.
    __array_ufunc__: ClassVar[None] = None

    @abc.abstractmethod
    def value(self, dist: Distribution) -> Float[ArrayLike, ""]:
        """The loss of one distribution, written with `jax.numpy`."""

    @property
    def name(self) -> str:
        """Its key in `Result.terms`."""
        return type(self).__name__

    def compressed(self, step: float | None = None) -> AbstractLoss:
        """A fast approximation, whose cost does not grow with the sample, for a loop of your own.

        A loss itself is exact. `fit` compresses by itself, and checks the result against the
        original rows; here nothing does. A loss with nothing to compress is returned as it is, and
        so is one of traced arrays.

        Args:
            step: For a discrete model, its step, unless the target came from `discretize`.
        """
        return self

    @quiet
    def __call__(self, dist: Distribution) -> Float[Array, "*batch"]:
        """The loss of a distribution, or of each member of a stack."""
        # Only a user's own family may have a bare array as its distribution.
        is_built_in = isinstance(self._reference_target(), AbstractData)
        if callable(getattr(dist, "dist", None)) or (is_built_in and eqx.is_array_like(dist)):
            raise TypeError("A loss takes a distribution; for a representation, pass model.dist().")
        return on_device(over_stack(lambda one: scalar(self.value(one), self.name), dist))

    def __add__(self, other: LossLike | float) -> AbstractLoss:
        if isinstance(other, numbers.Real) and other == 0:
            return self
        if not callable(other):
            return NotImplemented
        return Sum(self._parts() + as_loss(other)._parts())

    def __radd__(self, other: LossLike | float) -> AbstractLoss:
        return as_loss(other) + self if callable(other) else self.__add__(other)

    def __neg__(self) -> AbstractLoss:
        return self * -1.0

    def __sub__(self, other: LossLike | float) -> AbstractLoss:
        return self.__add__(-as_loss(other) if callable(other) else other)

    def __rsub__(self, other: LossLike | float) -> AbstractLoss:
        return (-self).__radd__(other)

    def __mul__(self, factor: Scalar) -> AbstractLoss:
        if callable(factor) or np.ndim(factor) != 0:
            return NotImplemented
        weight = as_floats(factor)
        finite = namespace(weight).isfinite(weight)
        weight = weight * refuse(~finite, lambda: f"A loss's weight must be finite, not {factor}.")
        return Sum(tuple((own * weight, loss) for own, loss in self._parts()))

    def __rmul__(self, factor: Scalar) -> AbstractLoss:
        return self.__mul__(factor)

    def __truediv__(self, divisor: Scalar) -> AbstractLoss:
        return self * (1 / divisor)

    def _parts(self) -> Parts:
        """Each loss in a sum, with its weight."""
        return ((np.float64(1), self),)

    def _term(self, level: int | None, setting: Setting) -> Term:
        """The loss's term at this level of compression, or its exact term for None."""
        return FunctionTerm(self.value, self.name)

    def _call(self) -> Call | None:
        """The public call that makes this loss again from other data, if there is one."""
        return None

    def _reference_target(self) -> Target | None:
        """The data that a fit with no target of its own takes its starts and its setting from."""
        target = getattr(self, "target", None)
        return target if isinstance(target, AbstractData) else None

    def _is_likelihood(self) -> bool:
        """Whether this is a family's `nll`, compressed or not."""
        return False


LossLike: TypeAlias = AbstractLoss | Function
Parts: TypeAlias = tuple[tuple[Scalar, AbstractLoss], ...]


class AbstractSquares(AbstractLoss):
    """A loss that is a sum of squares, which `LevenbergMarquardt` can minimise.

    A subclass needs fields and `residuals`.

    Examples:
        >>> class Spread(ph.AbstractSquares):
        ...     def residuals(self, dist):
        ...         return jnp.array([dist.mean() - 2.0, dist.std() - 3.0])
        >>> round(float(ph.fit(None, order=2, loss=Spread()).dist.std()), 6)
        3.0
    """

    @abc.abstractmethod
    def residuals(self, dist: Distribution) -> Float[ArrayLike, " residuals"]:
        """The numbers whose squares add up to the loss."""

    def value(self, dist: Distribution) -> Float[ArrayLike, ""]:
        """The sum of the squared residuals."""
        return (as_floats(self.residuals(dist)) ** 2).sum()

    def _term(self, level: int | None, setting: Setting) -> Term:
        return ResidualsTerm(self.residuals, self.name)


@final
class Sum(AbstractLoss):
    """A weighted sum of losses, which is what adding or scaling losses gives."""

    parts: Parts

    def value(self, dist: Distribution) -> Float[ArrayLike, ""]:
        return sum([weight * as_floats(loss(dist)) for weight, loss in on_host(self.parts)])

    @property
    def name(self) -> str:
        return "+".join(loss.name for _, loss in self.parts)

    def compressed(self, step: float | None = None) -> AbstractLoss:
        return Sum(tuple((weight, loss.compressed(step)) for weight, loss in self.parts))

    def _parts(self) -> Parts:
        return self.parts

    def _term(self, level: int | None, setting: Setting) -> Term:
        return weighted_terms(self, level, setting)

    def _reference_target(self) -> Target | None:
        targets = [loss._reference_target() for _, loss in self.parts]
        known = [target for target in targets if target is not None]
        # The first target is taken, but real data goes before a stand-in.
        return min(known, key=lambda target: getattr(target, "is_stand_in", False), default=None)


@final
class Custom(AbstractLoss):
    """A user's plain function, as a loss."""

    function: Callable[[Distribution], ArrayLike]

    def value(self, dist: Distribution) -> Float[ArrayLike, ""]:
        return self.function(dist)

    @property
    def name(self) -> str:
        return function_name(self.function)


def as_loss(function: LossLike) -> AbstractLoss:
    """Wrap a plain function, so that it can be scaled and added to.

    Args:
        function: From a distribution to a scalar, written with `jax.numpy`.

    Returns:
        A loss, named after the function.

    Raises:
        TypeError: If it is not callable.

    Examples:
        >>> float((3 * ph.losses.as_loss(lambda d: d.mean()))(ph.PH([1.0], [[-2.0]])))
        1.5
    """
    if isinstance(function, AbstractLoss):
        return function
    if not callable(function):
        raise TypeError(f"A loss must be a function of a distribution, not {function!r:.60}.")
    # A function of ph.losses makes a loss, and is easily passed in place of one.
    if getattr(sys.modules.get("phjax.losses"), function_name(function), None) is function:
        raise TypeError(f"Bind the loss to its target: ph.losses.{function.__name__}(data).")
    return Custom(function)


def function_name(function: object) -> str:
    return getattr(function, "__name__", type(function).__name__).replace("<lambda>", "custom")


def weighted_terms(loss: AbstractLoss, level: int | None, setting: Setting) -> WeightedSum:
    """The terms of all parts of a loss, with their weights, at this level of compression."""
    with np.errstate(all="ignore"):
        parts = [(on_host(weight), part._term(level, setting)) for weight, part in loss._parts()]
    return WeightedSum(tuple(parts))


def is_squares(loss: AbstractLoss) -> bool:
    """Whether the loss is a sum of squares. A traced weight is taken not to be negative."""
    return all(
        isinstance(part, AbstractSquares) and (is_traced(weight) or bool(weight >= 0))
        for weight, part in loss._parts()
    )
