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
from phjax._numerics.stacks import for_each_member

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

        return on_device(for_each_member(worst, dist))

    def _term(self, level: int | None, setting: Setting) -> Term:
        return FunctionTerm(self.values, self.name)

    def _bounds(self) -> Bounds:
        return bounds_between(*self.bounds(), may_be_equal=True)

    def _call(self) -> Call | None:
        return None


class AbstractBuiltInConstraint(AbstractConstraint):
    """One of phjax's own constraints, which says by itself how large its function is."""

    @abc.abstractmethod
    def _bounds(self) -> Bounds: ...

    def __check_init__(self) -> None:
        if not is_traced(self):
            self._bounds()

    def bounds(self) -> tuple[ArrayLike | None, ArrayLike | None]:
        return self._bounds()[:2]


ConstraintsLike: TypeAlias = AbstractConstraint | Iterable[AbstractConstraint] | None


def as_constraints(given: ConstraintsLike) -> tuple[AbstractConstraint, ...]:
    listed = tuple(given) if isinstance(given, Iterable) else () if given is None else (given,)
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
    """Its band at this level of compression or, with None, at none."""
    with np.errstate(all="ignore"):
        term, limits = (
            constraint._term(level, setting),
            constraint._bounds().limits(size, most_margin),
        )
    return Band(term, limits, constraint.name)


@quiet
def typical_size(
    constraint: AbstractConstraint,
    setting: Setting,
    kernel_at: Callable[[Tensor], AnyKernel],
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
    term = constraint._term(0, setting)

    def observed(vector: Tensor) -> Tensor:
        values = unless_refused(lambda: term.observe(kernel_at(vector)), as_floats(np.nan))
        xp = namespace(values)
        return xp.where(xp.isfinite(values), stop_gradient(values), np.nan)

    # A nudge of all parameters alike may only change the unit, which some values ignore.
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
