"""The interface of a constraint."""

from __future__ import annotations

import abc
from collections.abc import Callable, Iterable, Sequence
from typing import TypeAlias

import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Float

from phjax._durations.distributions.base import AbstractDistribution, for_each_member, kernel_of
from phjax._durations.kernels.base import Kernel
from phjax._engine.objectives.bands import Band
from phjax._engine.objectives.bounds import TOLERANCE, Bounds, bounds_between
from phjax._engine.objectives.calls import Call
from phjax._engine.objectives.terms import FunctionTerm, Term
from phjax._jobs.blame import unless_refused
from phjax._numerics.backend import (
    Scalar,
    Tensor,
    as_floats,
    is_traced,
    namespace,
    on_device,
    quiet,
    stop_gradient,
)
from phjax._numerics.module import Module

_ROUNDING = 1e-13


class AbstractConstraint(Module):
    """Bounds on differentiable functions of a distribution: the base of every constraint.

    A subclass needs fields, `values` and `bounds`.

    Examples:
        >>> class Steady(ph.AbstractConstraint):
        ...     most: float
        ...
        ...     def values(self, dist):
        ...         return dist.std() / dist.mean()
        ...
        ...     def bounds(self):
        ...         return None, self.most
        >>> float(Steady(0.5).violation(ph.PH([1.0], [[-1.0]])))
        1.0
    """

    @abc.abstractmethod
    def values(self, dist: AbstractDistribution) -> Float[ArrayLike, "..."]:
        """The numbers to bound, written with `jax.numpy`."""

    @abc.abstractmethod
    def bounds(self) -> tuple[ArrayLike | None, ArrayLike | None]:
        """The lower and the upper bound: None, one number, or one for each value.

        Where the two are equal, the value is held to a relative 1e-6.
        """

    @property
    def name(self) -> str:
        """Its key in `Result.violations`."""
        return type(self).__name__

    def violation(self, dist: AbstractDistribution) -> Float[Array, "*batch"]:
        """The most that any value lies outside its bounds, relative to their size; or 0.

        A bound of zero has no size, so a miss of it is in the function's own unit.
        """

        def worst(one: AbstractDistribution) -> Tensor:
            kernel = kernel_of(one)
            band = band_of(self, None, kernel.step, None)
            # Limits from bad traced numbers have a NaN scale.
            return (
                band.standing(kernel).violations.max(initial=0.0)
                + 0 * band.limits.scale.sum()
                + 0 * kernel.atom
            )

        return on_device(for_each_member(worst, dist))

    def _term(self, level: int | None, step: Scalar | None) -> Term:
        return FunctionTerm(self.values, self.name)

    def _bounds(self) -> Bounds:
        return bounds_between(*self.bounds(), may_be_equal=True)

    def _call(self) -> Call | None:
        return None


class AbstractBuiltInConstraint(AbstractConstraint):
    """One that is evaluated through its term, and so by any kernel."""

    @abc.abstractmethod
    def _term(self, level: int | None, step: Scalar | None) -> Term: ...

    @abc.abstractmethod
    def _bounds(self) -> Bounds: ...

    def __check_init__(self) -> None:
        if not is_traced(self):
            self._bounds()

    @quiet
    def values(self, dist: AbstractDistribution) -> Float[Array, "..."]:
        kernel = kernel_of(dist)
        return on_device(self._term(None, kernel.step).observe(kernel))

    def bounds(self) -> tuple[ArrayLike | None, ArrayLike | None]:
        return self._bounds()[:2]


ConstraintsLike: TypeAlias = AbstractConstraint | Iterable[AbstractConstraint] | None


def as_constraints(given: ConstraintsLike) -> tuple[AbstractConstraint, ...]:
    listed = tuple(given) if isinstance(given, Iterable) else () if given is None else (given,)
    if not all(isinstance(constraint, AbstractConstraint) for constraint in listed):
        raise TypeError("Build each constraint with ph.constraints, such as at_most(function, 1).")
    return listed


def constraint_call(constraint: AbstractConstraint) -> Call | None:
    """None for a user's own class."""
    return constraint._call()


def band_of(
    constraint: AbstractConstraint,
    level: int | None,
    step: Scalar | None,
    size: Scalar | None,
    most_margin: Scalar = np.inf,
) -> Band:
    """Compressed at this level, or with None not at all, for a model with this step."""
    with np.errstate(all="ignore"):
        term, limits = constraint._term(level, step), constraint._bounds().limits(size, most_margin)
    return Band(term, limits, constraint.name)


@quiet
def typical_size(
    constraint: AbstractConstraint,
    step: Scalar | None,
    kernel_at: Callable[[Tensor], Kernel],
    vectors: Sequence[Tensor],
    separately: bool = False,
) -> Scalar:
    """How large the function's values are at these parameters, if its bounds do not say.

    That is one size for all of them or, `separately`, an array of each value's own.
    """
    bounds = constraint._bounds()
    unsized = bounds.unsized | (bounds.lower == 0) | (bounds.upper == 0)
    if not is_traced(unsized) and not unsized.any():
        return 1.0
    term = constraint._term(0, step)

    def observed(vector: Tensor) -> Tensor:
        values = unless_refused(lambda: term.observe(kernel_at(vector)), as_floats(np.nan))
        xp = namespace(values)
        return xp.where(xp.isfinite(values), stop_gradient(values), np.nan)

    # A nudge of all parameters alike would only change the unit of time, which some values ignore.
    nudge = _ROUNDING * (np.cos(np.arange(len(vectors[0]))) if separately else 1.0)
    each = [observed(vector) for vector in (vectors[0] + nudge, *vectors)]
    xp = namespace(each)
    sizes = xp.sort(xp.stack([xp.nan_to_num(abs(values)).max(initial=0.0) for values in each[1:]]))
    # A function that is zero throughout shows only its rounding error.
    least = 100 * xp.nan_to_num(abs(each[0] - each[1])) / TOLERANCE
    size = xp.maximum(sizes[len(sizes) // 2], least.max(initial=0.0))
    size = xp.where(size > 0, size, 1.0)
    if not separately:
        return size
    # A value that follows the nudge smoothly is no rounding error, however small it is.
    return xp.where((least > 0) & (least < abs(each[1])), abs(each[1]), size)
