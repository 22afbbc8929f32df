"""Bounds on the branches of an Erlang mixture, as in Johnson's (1993) MEFIT."""

from __future__ import annotations

from typing import final

import equinox as eqx
from jax import Array
from jaxtyping import ArrayLike, Float

from phjax._durations.distributions.base import AbstractDistribution
from phjax._durations.kernels.base import Kernel
from phjax._engine.kernels import kernel_of
from phjax._engine.objectives.bounds import Bounds, bounds_between
from phjax._engine.objectives.calls import Call
from phjax._engine.objectives.constraints import AbstractBuiltInConstraint, AbstractConstraint
from phjax._engine.objectives.setting import Setting
from phjax._engine.objectives.terms import Term
from phjax._numerics.backend import Tensor, on_device, own_copy, quiet


class BranchTerm(Term):
    """A term that needs an Erlang mixture, with its branches as they are."""


@final
class WeightsTerm(BranchTerm):
    """The term that observes the probability of each branch."""

    def value(self, kernel: Kernel) -> Tensor:
        return kernel.branches().weights


@final
class MeansTerm(BranchTerm):
    """The term that observes the mean of each branch."""

    def value(self, kernel: Kernel) -> Tensor:
        _, shapes, rates = kernel.branches()
        return shapes / rates


@final
class MeanGapsTerm(BranchTerm):
    """The term that observes each branch's mean less that of the one before."""

    def value(self, kernel: Kernel) -> Tensor:
        means = MeansTerm().value(kernel)
        return means[1:] - means[:-1]


@final
class BranchBounds(AbstractBuiltInConstraint):
    """The constraint that `branch_weights`, `branch_means` and `branch_gaps` give.

    It bounds what `term` observes, and `label` names the function that made it.
    """

    term: BranchTerm
    lower: ArrayLike | None
    upper: ArrayLike | None
    label: str = eqx.field(static=True)

    @property
    def name(self) -> str:
        return self.label

    @quiet
    def values(self, dist: AbstractDistribution) -> Float[Array, "..."]:
        return on_device(self.term.observe(kernel_of(dist)))

    def _term(self, level: int | None, setting: Setting) -> Term:
        return self.term

    def _bounds(self) -> Bounds:
        return bounds_between(self.lower, self.upper)

    def _call(self) -> Call:
        return Call(f"constraints.{self.label}", {"lower": self.lower, "upper": self.upper})


def branch_weights(
    lower: ArrayLike | None = None, upper: ArrayLike | None = None
) -> AbstractConstraint:
    """Bounds on the probability of each branch of an Erlang mixture.

    Args:
        lower: One number for all, one for each, or None for no bound.
        upper: The same.

    Returns:
        The constraint. It needs a model with given branches, such as `HyperErlang((1, 2))`.

    Raises:
        InputError: If a bound is NaN, or `lower` is not below `upper`.

    Examples:
        >>> mixture = ph.HyperErlang((1, 2), weights=[0.25, 0.75], means=[1, 3]).dist()
        >>> float(ph.constraints.branch_weights(lower=0.5).violation(mixture))
        0.5
    """
    return BranchBounds(WeightsTerm(), own_copy(lower), own_copy(upper), "branch_weights")


def branch_means(
    lower: ArrayLike | None = None, upper: ArrayLike | None = None
) -> AbstractConstraint:
    """Bounds on the mean of each branch of an Erlang mixture.

    Args:
        lower: One number for all, one for each, or None for no bound.
        upper: The same.

    Returns:
        The constraint. It needs a model with given branches, such as `HyperErlang((1, 2))`.

    Raises:
        InputError: If a bound is NaN, or `lower` is not below `upper`.

    Examples:
        >>> mixture = ph.HyperErlang((1, 2), weights=[0.25, 0.75], means=[1, 3]).dist()
        >>> round(float(ph.constraints.branch_means(upper=2.0).violation(mixture)), 9)
        0.5
    """
    return BranchBounds(MeansTerm(), own_copy(lower), own_copy(upper), "branch_means")


def branch_gaps(
    lower: ArrayLike | None = None, upper: ArrayLike | None = None
) -> AbstractConstraint:
    """Bounds on each branch's mean less the one before. A positive `lower` keeps them in order.

    Args:
        lower: One number for all, one for each, or None for no bound.
        upper: The same.

    Returns:
        The constraint. It needs a model with given branches, such as `HyperErlang((1, 2))`.

    Raises:
        InputError: If a bound is NaN, or `lower` is not below `upper`.

    Examples:
        >>> mixture = ph.HyperErlang((1, 2), weights=[0.25, 0.75], means=[1, 3]).dist()
        >>> float(ph.constraints.branch_gaps(lower=1.0).violation(mixture))
        0.0
    """
    return BranchBounds(MeanGapsTerm(), own_copy(lower), own_copy(upper), "branch_gaps")
