"""The interface of a constraint."""

from __future__ import annotations

import abc
from collections.abc import Callable, Iterable, Sequence
from typing import TypeAlias

import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Float

from phjax._engine.kernels import AnyKernel, Distribution
from phjax._engine.models.vectors import to_vector
from phjax._engine.objectives.bands import Band, checked_standing
from phjax._engine.objectives.bounds import TOLERANCE, Bounds, bounds_between
from phjax._engine.objectives.calls import Call
from phjax._engine.objectives.setting import Setting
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
from phjax._numerics.stacks import over_stack

# A move of the parameters that is so small that it shows little but a function's rounding error.
_NUDGE = 1e-13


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
    def values(self, dist: Distribution) -> Float[ArrayLike, "..."]:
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

    def violation(self, dist: Distribution) -> Float[Array, "*batch"]:
        """The most that any value lies outside its bounds, relative to their size; or 0.

        A bound of zero has no size, so a miss of it is in the function's own unit.
        """

        @quiet
        def worst(one: Distribution) -> Tensor:
            limits = self._bounds().limits(None)
            standing = checked_standing(limits, as_floats(self.values(one)), self.name)
            # Bad traced numbers leave a NaN in the limits' scale, or in the distribution.
            unknown = namespace(one).isnan(to_vector(one)).any()
            validity = namespace(one).where(unknown, np.nan, 0.0) + 0 * limits.scale.sum()
            return standing.violations.max(initial=0.0) + validity

        return on_device(over_stack(worst, dist))

    def _term(self, level: int | None, setting: Setting) -> Term:
        """The constraint's term at this level of compression, or its exact term for None."""
        return FunctionTerm(self.values, self.name)

    def _bounds(self) -> Bounds:
        return bounds_between(*self.bounds(), may_be_equal=True)

    def _call(self) -> Call | None:
        """The public call that makes this constraint again, if there is one."""
        return None


class AbstractBuiltInConstraint(AbstractConstraint):
    """The base of phjax's own constraints, which make their `Bounds` directly.

    Bounds that are not traced are checked as soon as the constraint is built.
    """

    @abc.abstractmethod
    def _bounds(self) -> Bounds: ...

    def __check_init__(self) -> None:
        if not is_traced(self):
            self._bounds()

    def bounds(self) -> tuple[ArrayLike | None, ArrayLike | None]:
        return self._bounds()[:2]


ConstraintsLike: TypeAlias = AbstractConstraint | Iterable[AbstractConstraint] | None


def as_constraints(given: ConstraintsLike) -> tuple[AbstractConstraint, ...]:
    """A checked tuple of constraints, from one constraint, several, or None."""
    if given is None:
        return ()
    listed = tuple(given) if isinstance(given, Iterable) else (given,)
    if not all(isinstance(constraint, AbstractConstraint) for constraint in listed):
        raise TypeError("Build each constraint with ph.constraints, such as at_most(function, 1).")
    return listed


def band_of(
    constraint: AbstractConstraint,
    level: int | None,
    setting: Setting,
    size: Scalar | None,
    most_margin: Scalar = np.inf,
) -> Band:
    """The constraint's band at this level of compression, or its exact band for None."""
    with np.errstate(all="ignore"):
        term = constraint._term(level, setting)
        limits = constraint._bounds().limits(size, most_margin)
    return Band(term, limits, constraint.name)


@quiet
def typical_size(
    constraint: AbstractConstraint,
    setting: Setting,
    kernel_at: Callable[[Tensor], AnyKernel],
    vectors: Sequence[Tensor],
    separately: bool = False,
) -> Scalar:
    """The typical size of a constraint's values at these vectors, for bounds that do not show it.

    The result is one size for all the values or, with `separately`, an array of each value's own.
    It is 1 if the bounds need no size.
    """
    bounds = constraint._bounds()
    unsized = bounds.unsized | (bounds.lower == 0) | (bounds.upper == 0)
    if not is_traced(unsized) and not unsized.any():
        return 1.0
    term = constraint._term(0, setting)

    def observed(vector: Tensor) -> Tensor:
        values = unless_refused(lambda: term.observe(kernel_at(vector)), as_floats(np.nan))
        xp = namespace(values)
        return xp.where(xp.isfinite(values), stop_gradient(values), np.nan)

    # A nudge of all parameters alike may only change the unit, which some values ignore.
    nudge = _NUDGE * (np.cos(np.arange(len(vectors[0]))) if separately else 1.0)
    each = [observed(vector) for vector in (vectors[0] + nudge, *vectors)]
    xp = namespace(each)

    # The size is the median, over the vectors, of the largest value.
    sizes = xp.sort(xp.stack([xp.nan_to_num(abs(values)).max(initial=0.0) for values in each[1:]]))
    # A function that is zero throughout shows only its rounding error. So the size is kept large
    # enough for the tolerance to be a hundred times that error.
    least = 100 * xp.nan_to_num(abs(each[0] - each[1])) / TOLERANCE
    size = xp.maximum(sizes[len(sizes) // 2], least.max(initial=0.0))
    size = xp.where(size > 0, size, 1.0)
    if not separately:
        return size
    # A value that follows the nudge smoothly is no rounding error, however small it is.
    return xp.where((least > 0) & (least < abs(each[1])), abs(each[1]), size)
