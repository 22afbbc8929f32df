"""The interface of a constraint."""

from __future__ import annotations

import abc
from collections.abc import Iterable
from typing import TypeAlias

import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Float

from phjax._distributions.base import AbstractDistribution, for_each_member, kernel_of
from phjax._numerics.backend import (
    Scalar,
    Tensor,
    as_floats,
    is_traced,
    namespace,
    on_device,
    quiet,
)
from phjax._numerics.module import Module
from phjax.constraints._band import DEFAULT_TOLERANCE, Band, Limits, limits_between
from phjax.losses._terms import FunctionTerm, Term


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
        """The most that any value lies outside its bounds, relative to their size; or 0."""

        def worst(one: AbstractDistribution) -> Tensor:
            kernel = kernel_of(one)
            band = band_of(self, None, kernel.step)
            # Limits from bad traced numbers have a NaN scale.
            return (
                band.standing(kernel).violations.max(initial=0.0)
                + 0 * band.limits.scale.sum()
                + 0 * kernel.atom
            )

        return on_device(for_each_member(worst, dist))

    def _term(self, level: int | None, step: Scalar | None) -> Term:
        return FunctionTerm(self.values, self.name)

    def _limits(self) -> Limits:
        lower, upper = self.bounds()
        if lower is None or upper is None:
            return limits_between(lower, upper)
        low, high = as_floats(lower), as_floats(upper)
        xp = namespace(low, high)
        slack = xp.where(low == high, DEFAULT_TOLERANCE * xp.where(low == 0, 1.0, abs(low)), 0.0)
        limits = limits_between(low - slack, high + slack)
        return limits.replace(scale=xp.where((low == 0) & (high == 0), 1.0, limits.scale))


class AbstractBuiltInConstraint(AbstractConstraint):
    """One that is evaluated through its term, and so by any kernel."""

    @abc.abstractmethod
    def _term(self, level: int | None, step: Scalar | None) -> Term: ...

    @abc.abstractmethod
    def _limits(self) -> Limits: ...

    def __check_init__(self) -> None:
        if not is_traced(self):
            self._limits()

    @quiet
    def values(self, dist: AbstractDistribution) -> Float[Array, "..."]:
        kernel = kernel_of(dist)
        return on_device(self._term(None, kernel.step).observe(kernel))

    def bounds(self) -> tuple[ArrayLike | None, ArrayLike | None]:
        limits = self._limits()
        return limits.lower, limits.upper


ConstraintsLike: TypeAlias = AbstractConstraint | Iterable[AbstractConstraint] | None


def as_constraints(given: ConstraintsLike) -> tuple[AbstractConstraint, ...]:
    listed = tuple(given) if isinstance(given, Iterable) else () if given is None else (given,)
    if not all(isinstance(constraint, AbstractConstraint) for constraint in listed):
        raise TypeError("Build each constraint with ph.constraints, such as at_most(function, 1).")
    return listed


def band_of(constraint: AbstractConstraint, level: int | None, step: Scalar | None) -> Band:
    """Compressed at this level, or with None not at all, for a model with this step."""
    with np.errstate(all="ignore"):
        return Band(constraint._term(level, step), constraint._limits(), constraint.name)
