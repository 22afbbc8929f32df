"""Mixtures of Erlang distributions, which a solver evaluates in closed form."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import ClassVar, cast, final

import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Float, PRNGKeyArray

from phjax._checks import MAX_BUILT_ORDER, MAX_ORDER, checked_order, reject, whole_number
from phjax._durations.kernels.base import Branches
from phjax._durations.kernels.continuous import erlang_branches
from phjax._durations.kernels.matrix import MatrixKernel
from phjax._durations.representations.pattern import Pattern, branch_pattern
from phjax._durations.representations.pattern_structure import PatternStructure
from phjax._durations.representations.patterned import AbstractPatterned, structure_for
from phjax._durations.representations.spaces import (
    ABSENT,
    CONSTANT,
    FIRST_SLOT,
    BranchSpace,
    log_shares,
)
from phjax._engine.models.structure import Point
from phjax._errors import InputError
from phjax._numerics.backend import Tensor, as_floats, namespace, on_device, quiet
from phjax._numerics.padding import bucket

# A padded mixture has room for at least this many branches, or for its order if that is less, so
# that most mixtures of a search share one compiled program.
PADDED_BRANCHES = 16


class MixtureStructure(PatternStructure):
    """The structure of an Erlang mixture.

    A search meets thousands of these, so none keeps anything as large as its matrix.
    """

    @property
    def shapes(self) -> tuple[int, ...]:
        return cast(tuple[int, ...], self.shape)

    @property
    def pattern(self) -> Pattern:
        return branch_pattern(self.shapes)

    @property
    def order(self) -> int:
        return sum(self.shapes)

    def _sizes(self) -> tuple[int, int, int]:
        count = len(self.shapes)
        return count if count > 1 else 0, count, 0

    def _dimension(self, held: np.ndarray) -> int:
        weights, rates, _ = self.parts(~held)
        return int(min(weights.sum(), len(self.shapes) - 1) + rates.sum())

    def _make_space(self, order: int | None) -> BranchSpace:
        count = len(self.shapes)
        if order is None:
            return branch_space(self.shapes, count, self.order)
        return branch_space(self.shapes, bucket(count, min(order, PADDED_BRANCHES)), order)


def branch_space(shapes: tuple[int, ...], branches: int, order: int) -> BranchSpace:
    """The space of a mixture with these shapes, padded to this many branches and this order."""
    count, index = len(shapes), np.arange(branches)
    real = index < count
    # The vector holds a logit for each branch, unless there is only one, and then the log-rates.
    logits = count if count > 1 else 0
    start_slots = np.where(real, FIRST_SLOT + index if logits else CONSTANT, ABSENT)
    # A padding branch is never entered, and borrows the first branch's rate.
    rate_slots = FIRST_SLOT + logits + index * real
    padded_shapes = np.append(shapes, np.zeros(branches - count, int))
    return BranchSpace(start_slots, rate_slots, padded_shapes, order)


class AbstractErlangMixture(AbstractPatterned):
    """The base of the mixtures of Erlang branches. `log_rates` has one entry for each branch."""

    _structure_type: ClassVar[type[PatternStructure]] = MixtureStructure

    @property
    def shapes(self) -> tuple[int, ...]:
        """The number of phases in each branch."""
        return cast(tuple[int, ...], self._shape)

    @property
    def weights(self) -> Float[Array, "*batch branches"]:
        """The probability of each branch."""
        space = self._structure.space()
        return on_device(self._for_each_member(lambda v: space.kernel(v).branches().weights))

    @property
    def means(self) -> Float[Array, "*batch branches"]:
        """The mean of each branch."""
        space = self._structure.space()
        rates = as_floats(self._for_each_member(lambda v: space.kernel(v).branches().rates))
        return on_device(np.array(self.shapes) / rates)

    @classmethod
    def _make_pattern(cls, shape: Hashable) -> Pattern:
        return branch_pattern(cast(tuple[int, ...], shape))


@final
class Erlang(AbstractErlangMixture):
    r"""Phases in series that share one rate: the least variable distribution of its order n.

    $$f(t) = \frac{\lambda^n t^{n-1} e^{-\lambda t}}{(n - 1)!}$$

    Args:
        order: The number of phases.
        key: Draws random parameters; without it, they are the same every time.

    Raises:
        InputError: If the order is not a whole number from 1 to 256.

    Examples:
        >>> dist = ph.Erlang(4).dist()
        >>> round(float(dist.var() / dist.mean() ** 2), 9)
        0.25
    """

    def __init__(self, order: int, *, key: PRNGKeyArray | None = None) -> None:
        self._initialise((checked_order(order),), key)

    @classmethod
    def _shape_of(cls, kernel: MatrixKernel) -> tuple[int, ...]:
        return (kernel.order,)


@final
class HyperExponential(AbstractErlangMixture):
    r"""A mixture of exponentials. Its density only falls, and its cv² is at least 1.

    $$f(t) = \sum_i w_i \lambda_i e^{-\lambda_i t}$$

    Args:
        order: The number of phases.
        key: Draws random parameters; without it, they are the same every time.

    Raises:
        InputError: If the order is not a whole number from 1 to 256.

    Examples:
        >>> ph.HyperExponential(2).weights.tolist()
        [0.5, 0.5]
    """

    def __init__(self, order: int, *, key: PRNGKeyArray | None = None) -> None:
        self._initialise((1,) * checked_order(order), key)

    @classmethod
    def _shape_of(cls, kernel: MatrixKernel) -> tuple[int, ...]:
        return (1,) * kernel.order


@final
class HyperErlang(AbstractErlangMixture):
    r"""A mixture of Erlang distributions with the given numbers of phases.

    Passed as a class, with an order, it stands for a search over the ways to divide that order
    among branches. An instance may have up to 2,048 phases.

    $$f(t) = \sum_i w_i \frac{\lambda_i^{k_i} t^{k_i - 1} e^{-\lambda_i t}}{(k_i - 1)!}$$

    Args:
        shapes: The number of phases k in each branch.
        weights: The probability w of each branch. They are divided by their sum.
        means: The mean of each branch, k / λ.
        key: Draws at random whatever is not given.

    Raises:
        InputError: If a shape is not a positive whole number, or the lengths differ.

    Examples:
        >>> model = ph.HyperErlang((2, 10), weights=[0.25, 0.75], means=[1, 3])
        >>> round(float(model.dist().mean()), 9)
        2.5
    """

    @quiet
    def __init__(
        self,
        shapes: Sequence[int],
        *,
        weights: Float[ArrayLike, " branches"] | None = None,
        means: Float[ArrayLike, " branches"] | None = None,
        key: PRNGKeyArray | None = None,
    ) -> None:
        if np.ndim(shapes) != 1 or len(shapes) == 0:
            raise InputError(
                "HyperErlang takes the order of each branch, such as (2, 3, 10). To search "
                "over them, pass the class: ph.fit(data, ph.HyperErlang, order=15)."
            )
        shapes = _checked_shapes(shapes, MAX_BUILT_ORDER)
        self._initialise(shapes, key)
        if means is not None:
            means = _per_branch(means, "means", len(shapes), zero_allowed=False)
            self.log_rates = on_device(namespace(means).log(np.array(shapes) / means))
        if weights is not None:
            weights = _per_branch(weights, "weights", len(shapes), zero_allowed=True)
            self.start_logits = on_device(log_shares(weights)[: len(self.start_logits)])
            # One branch has no logit to carry the NaN of bad traced weights.
            self.log_rates = on_device(as_floats(self.log_rates) + 0 * weights)

    @classmethod
    def _shape_of(cls, kernel: MatrixKernel) -> tuple[int, ...]:
        return branch_orders(kernel)

    @classmethod
    def _label(cls, shape: Hashable) -> str:
        return f"HyperErlang({', '.join(map(str, cast(tuple[int, ...], shape)))})"


@final
class DiscreteHyperErlang(AbstractPatterned):
    r"""A mixture of branches in discrete time, each a series of like geometric phases.

    A branch of shape k counts the steps to the k-th success, and so takes at least k of them.

    $$P(X = m) = \sum_i w_i \binom{m - 1}{k_i - 1} p_i^{k_i} (1 - p_i)^{m - k_i}$$

    Args:
        shapes: The number of phases k in each branch; at most 256 in all.
        key: Draws random parameters.

    Raises:
        InputError: If a shape is not a positive whole number.

    Examples:
        >>> ph.DiscreteHyperErlang((1, 5)).dist().order, ph.DiscreteHyperErlang((1, 5)).n_parameters
        (6, 3)
    """

    _discrete: ClassVar[bool] = True

    def __init__(self, shapes: Sequence[int], *, key: PRNGKeyArray | None = None) -> None:
        if np.ndim(shapes) != 1 or len(shapes) == 0:
            raise InputError(
                "DiscreteHyperErlang takes the order of each branch, such as (2, 3, 10)."
            )
        self._initialise(_checked_shapes(shapes, MAX_ORDER), key)

    @property
    def shapes(self) -> tuple[int, ...]:
        """The number of phases in each branch."""
        return cast(tuple[int, ...], self._shape)

    @classmethod
    def _make_pattern(cls, shape: Hashable) -> Pattern:
        return branch_pattern(cast(tuple[int, ...], shape))

    @classmethod
    def _shape_of(cls, kernel: MatrixKernel) -> tuple[int, ...]:
        return branch_orders(kernel)

    @classmethod
    def _label(cls, shape: Hashable) -> str:
        return f"Discrete{HyperErlang._label(shape)}"


def _checked_shapes(given: Sequence[int], most: int) -> tuple[int, ...]:
    shapes = tuple(whole_number(shape, "A branch's order") for shape in given)
    whole_number(sum(shapes), "The order", most=most)
    return shapes


def branch_orders(kernel: MatrixKernel) -> tuple[int, ...]:
    """The lengths of the runs of phases in series."""
    ends = np.flatnonzero(np.append(np.diagonal(kernel.matrix, 1) == 0, True))
    return tuple(np.diff(ends, prepend=-1).tolist())


def branches_of(kernel: MatrixKernel) -> Branches | None:
    """The branches of a concrete Erlang mixture, continuous or discrete; otherwise None."""
    moves = kernel.moves
    return erlang_branches(kernel.alpha, moves[:, :-1] - np.diag(moves.sum(1)))


def mixture_point(shapes: Tensor, weights: Tensor, means: Tensor) -> Point:
    """The point of the `HyperErlang` whose branches have these shapes, weights and means."""
    return _branch_point(HyperErlang, shapes, weights, np.log(shapes / means))


def discrete_mixture_point(shapes: Tensor, weights: Tensor, means: Tensor) -> Point:
    """The point of the `DiscreteHyperErlang` whose branches have these shapes, weights and means.

    The means count steps, and must exceed the shapes.
    """
    return _branch_point(DiscreteHyperErlang, shapes, weights, np.log(shapes / (means - shapes)))


def _branch_point(
    kind: type[AbstractPatterned], shapes: Tensor, weights: Tensor, log_rates: Tensor
) -> Point:
    logits = log_shares(weights) if len(shapes) > 1 else np.zeros(0)
    structure = structure_for(kind, tuple(int(shape) for shape in shapes))
    return Point(structure, np.append(logits, log_rates))


def _per_branch(values: ArrayLike, name: str, count: int, zero_allowed: bool) -> Tensor:
    """The named argument as an array, once it is seen to hold a valid number for each branch."""
    array = as_floats(values)
    if array.shape != (count,):
        raise InputError(f"{name} needs one entry for each of the {count} branches.")
    allowed = (array >= 0 if zero_allowed else array > 0) & (array < np.inf)
    return array * reject(
        ~allowed | (array.sum() == 0), array, name, "it must be positive and finite."
    )
