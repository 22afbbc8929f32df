"""Closure operations, continuous and discrete. All but `reduce` work under `jit` and `grad`.

A result of more than 2,048 phases is refused before anything is allocated. Stacks broadcast
against each other, and against arrays of factors, weights and times.

Examples:
    >>> job = ph.PH([1.0], [[-1.0]])
    >>> float(ph.algebra.maximum(job, job).mean()), float(ph.algebra.convolve(job, job).mean())
    (1.5, 2.0)
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import ArrayLike, Float

from phjax._analysis.measures import GoodnessOfFit, goodness_of_fit
from phjax._checks import MAX_BUILT_ORDER, positive_scalar, refuse, reject
from phjax._durations.distributions.base import AbstractDistribution
from phjax._durations.distributions.phase_type import DPH, PH, as_phase_type, matrix_kernel
from phjax._durations.kernels.matrix import MatrixKernel
from phjax._durations.remarks.summary import distribution_of
from phjax._durations.targets.coerce import as_target
from phjax._engine.results.result import Result
from phjax._errors import InputError
from phjax._fitting.fit import fit
from phjax._numerics.backend import Scalar, Tensor, absolute, as_floats, namespace, quiet
from phjax._numerics.promotion import promoting
from phjax._numerics.stacks import for_each_member

__all__ = [
    "Reduction",
    "convolve",
    "excess",
    "maximum",
    "minimum",
    "mixture",
    "reduce",
    "residual_life",
    "scale",
]


Operand: TypeAlias = Result | AbstractDistribution


@promoting
def scale(dist: Operand, factor: ArrayLike) -> PH | DPH:
    """`factor * X`, whose matrix is `T / factor`. For a `DPH`, this scales the step.

    Args:
        dist: A `PH`, a `DPH` or a result.
        factor: A positive number.

    Returns:
        A distribution of the same order.

    Raises:
        InputError: If the factor is not positive and finite.

    Examples:
        >>> float(ph.algebra.scale(ph.PH([1.0], [[-1.0]]), 4).mean())
        4.0
    """

    def scaled(parts: list[MatrixKernel], factor: Tensor) -> MatrixKernel:
        checked = positive_scalar(factor[()], "factor")
        return _nan_unless_valid(parts[0].scaled(checked), 1 + 0 * checked)

    return _operation(scaled, [dist], _numbers(factor, "factor"))


@promoting
def convolve(*dists: Operand) -> PH | DPH:
    r"""The sum of independent durations.

    For $(\alpha, T)$ with the exits $\mathbf t$, and $(\beta, S)$, its matrix is

    $$\begin{pmatrix} T & \mathbf t \beta \\ 0 & S \end{pmatrix}.$$

    Args:
        *dists: `PH`s, `DPH`s or results.

    Returns:
        A distribution whose order is the sum of theirs.

    Raises:
        InputError: If they differ in their kind of time or their step, or it would have over 2,048
            phases.

    Examples:
        >>> job = ph.PH([1.0], [[-1.0]])
        >>> float(ph.algebra.convolve(job, job, job).mean())
        3.0
    """
    _check_size(sum(_orders(dists)))
    return _operation(lambda parts: functools.reduce(_sum_of_two, parts), dists)


@promoting
def mixture(dists: Sequence[Operand], weights: Float[ArrayLike, "*batch count"]) -> PH | DPH:
    """One of the durations, picked at random. Its matrix has theirs on the diagonal.

    Args:
        dists: `PH`s, `DPH`s or results.
        weights: The probability of each; they add up to 1.

    Returns:
        A distribution whose order is the sum of theirs.

    Raises:
        InputError: If they differ in their kind of time or their step, or it would have over 2,048
            phases.

    Examples:
        >>> quick, slow = ph.PH([1.0], [[-1.0]]), ph.PH([1.0], [[-0.125]])
        >>> float(ph.algebra.mixture([quick, slow], [0.5, 0.5]).mean())
        4.5
    """
    order = sum(_orders(dists))
    _check_size(order)
    given = as_floats(weights)
    if given.shape[-1:] != (len(dists),):
        raise InputError(f"Give one weight for each of the {len(dists)} distributions.")

    def mixed(parts: list[MatrixKernel], *each: Tensor) -> MatrixKernel:
        xp, starts = namespace(parts, each), np.cumsum([0, *(part.order for part in parts)])
        chances = namespace(each).stack(each)
        validity = reject(~(chances >= 0), chances, "weights", "a weight must be a probability.")
        total = chances.sum()
        validity *= refuse(
            abs(total - 1) > 1e-9, lambda: f"The weights sum to {total:g}; divide them by that."
        )
        alpha = xp.concatenate(
            [chance * part.alpha for chance, part in zip(each, parts, strict=True)]
        )
        rows = [
            xp.pad(part.matrix, ((0, 0), (start, order - start - part.order)))
            for part, start in zip(parts, starts, strict=False)
        ]
        return parts[0].with_matrix(validity * alpha, xp.concatenate(rows))

    return _operation(mixed, dists, *(given[..., index] for index in range(len(dists))))


@promoting
def minimum(*dists: Operand) -> PH | DPH:
    r"""The least of independent durations.

    For the matrices $T$ and $S$, its own is $T \otimes I + I \otimes S$.

    Args:
        *dists: `PH`s, `DPH`s or results.

    Returns:
        A distribution whose order is the product of theirs.

    Raises:
        InputError: If they differ in their kind of time or their step, or it would have over 2,048
            phases.

    Examples:
        >>> job = ph.PH([1.0], [[-1.0]])
        >>> float(ph.algebra.minimum(job, job).mean())
        0.5
    """
    _check_size(math.prod(_orders(dists)))
    return _operation(lambda parts: functools.reduce(_minimum_of_two, parts), dists)


@promoting
def maximum(*dists: Operand) -> PH | DPH:
    """The greatest of independent durations: all run together, and then those that are left.

    Args:
        *dists: `PH`s, `DPH`s or results.

    Returns:
        A distribution; for two of orders n and m, its order is n m + n + m.

    Raises:
        InputError: If they differ in their kind of time or their step, or it would have over 2,048
            phases.

    Examples:
        >>> job = ph.PH([1.0], [[-1.0]])
        >>> float(ph.algebra.maximum(job, job).mean())
        1.5
    """
    _check_size(math.prod(order + 1 for order in _orders(dists)) - 1)
    return _operation(lambda parts: functools.reduce(_maximum_of_two, parts), dists)


@promoting
def excess(dist: Operand, threshold: ArrayLike) -> PH | DPH:
    r"""`max(X - threshold, 0)`, which starts by $\alpha e^{T u}$ for the threshold u.

    Args:
        dist: A `PH`, a `DPH` or a result.
        threshold: A time; for a `DPH`, a multiple of its step.

    Returns:
        A distribution of the same order, with an atom at zero.

    Raises:
        InputError: If the threshold is negative, infinite or off the lattice.

    Examples:
        >>> round(float(ph.algebra.excess(ph.PH([1.0], [[-1.0]]), np.log(4)).atom), 9)
        0.75
    """

    def beyond(parts: list[MatrixKernel], threshold: Tensor) -> MatrixKernel:
        (kernel,) = parts
        elapsed, validity = _elapsed(kernel, threshold)
        alive = kernel.occupancy(elapsed)[0, :-1]
        refuse(alive != alive, "The threshold is beyond what can be computed for these rates.")
        return kernel.with_matrix(validity * alive, kernel.matrix)

    return _operation(beyond, [dist], _numbers(threshold, "threshold"))


@promoting
def residual_life(dist: Operand, age: ArrayLike) -> PH | DPH:
    """`X - age`, given that X exceeds the age: `excess` without its atom.

    Args:
        dist: A `PH`, a `DPH` or a result.
        age: A time; for a `DPH`, a multiple of its step.

    Returns:
        A distribution of the same order.

    Raises:
        InputError: If the age is negative, or no duration outlasts it.

    Examples:
        >>> round(float(ph.algebra.residual_life(ph.least_variable(2, 2.0), 1.0).mean()), 9)
        1.5
    """

    def remaining(parts: list[MatrixKernel], age: Tensor) -> MatrixKernel:
        (kernel,) = parts
        elapsed, validity = _elapsed(kernel, age)
        alive = kernel.phase_given_alive(elapsed)
        refuse(
            alive != alive,
            lambda: f"No duration outlasts {age}, or it is beyond what can be computed.",
        )
        return kernel.with_matrix(validity * alive, kernel.matrix)

    return _operation(remaining, [dist], _numbers(age, "age"))


class Reduction(NamedTuple):
    """What `reduce` returns.

    Attributes:
        dist: The smaller distribution.
        error: Its distance from the original.
        result: The fit that found it.

    Examples:
        >>> dist, error, result = ph.algebra.reduce(ph.PH([0.5, 0.5], -np.eye(2)), order=1)
        >>> dist.order, round(error.kolmogorov, 4), result.converged
        (1, 0.0, True)
    """

    dist: AbstractDistribution
    error: GoodnessOfFit
    result: Result


def reduce(dist: Operand, order: int, **options: Any) -> Reduction:
    """Refit a large distribution at a lower order, keeping its atom.

    Args:
        dist: A distribution or a result.
        order: The number of phases to keep.
        **options: For `fit`, such as `loss=` or `effort=`.

    Returns:
        The smaller distribution, its error, and its fit.

    Raises:
        InputError: If the distribution is a stack, or traced.

    Examples:
        >>> slowest = ph.algebra.maximum(*[ph.PH([1.0], [[-1.0]])] * 3)
        >>> slowest.order, ph.algebra.reduce(slowest, order=3).error.kolmogorov < 1e-3
        (7, True)
    """
    target = as_target(distribution_of(dist))
    result = fit(target, order=order, **options)
    return Reduction(result.dist, goodness_of_fit(result, target), result)


@quiet
def _operation(
    function: Callable[..., MatrixKernel], given: Sequence[Operand], *numbers: Tensor
) -> PH | DPH:
    """`function(kernels, *numbers)`, for each member of any stacks."""

    def of_members(*members: Any) -> PH | DPH:
        parts = [matrix_kernel(dist, "Algebra") for dist in members[: len(given)]]
        if len({part.discrete for part in parts}) != 1:
            raise InputError("Give one or more distributions, all continuous or all discrete.")
        steps = [1.0 if part.step is None else part.step for part in parts]
        validity = refuse(
            absolute(as_floats(steps) / steps[0] - 1) > 1e-12,
            lambda: f"Discrete distributions must share one step, not {steps}.",
        )
        return as_phase_type(_nan_unless_valid(function(parts, *members[len(given) :]), validity))

    return for_each_member(of_members, *map(distribution_of, given), *numbers)


def _nan_unless_valid(kernel: MatrixKernel, validity: Scalar) -> MatrixKernel:
    """The kernel with alpha times `validity`, which is 1, or NaN after a failed traced check."""
    return kernel.replace(alpha=kernel.alpha * validity)


def _orders(dists: Sequence[Operand]) -> list[int]:
    return [distribution_of(dist).order for dist in dists]


def _numbers(given: ArrayLike, name: str) -> Tensor:
    if isinstance(given, str | None):
        raise InputError(f"{name} must be a number, not {given!r}.")
    return as_floats(given)


def _check_size(order: int) -> None:
    if order > MAX_BUILT_ORDER:
        raise InputError(
            f"The result would have {order:,} phases; the limit is {MAX_BUILT_ORDER:,}. "
            "Shrink the parts first, with ph.algebra.reduce."
        )


def _elapsed(kernel: MatrixKernel, time: Tensor) -> tuple[Float[Tensor, " 1"], Scalar]:
    """The time on the chain's clock, and its validity."""
    finite = (time >= 0) & (time < np.inf)
    validity = refuse(~finite, lambda: f"The time must be finite and not negative, not {time}.")
    clock = kernel.clock(namespace(time).where(finite, time, 0.0))
    if kernel.step is not None:
        validity *= refuse(
            absolute(clock * kernel.step - time) > 1e-9 * time,
            lambda: f"The time {time} must be a multiple of the step, {kernel.step:g}.",
        )
    return namespace(clock).reshape(clock, 1), validity


def _sum_of_two(first: MatrixKernel, second: MatrixKernel) -> MatrixKernel:
    xp = namespace(first, second)
    handover = xp.outer(first.exits, second.alpha)
    matrix = xp.block([[first.matrix, handover], [np.zeros(handover.T.shape), second.matrix]])
    return first.with_matrix(xp.concatenate([first.alpha, first.atom * second.alpha]), matrix)


def _minimum_of_two(first: MatrixKernel, second: MatrixKernel) -> MatrixKernel:
    xp = namespace(first, second)
    if first.discrete:
        matrix = xp.kron(first.matrix, second.matrix)
    else:
        matrix = xp.kron(first.matrix, np.eye(second.order)) + xp.kron(
            np.eye(first.order), second.matrix
        )
    return first.with_matrix(xp.kron(first.alpha, second.alpha), matrix)


def _maximum_of_two(first: MatrixKernel, second: MatrixKernel) -> MatrixKernel:
    """The kernel of the greater of two durations.

    Its phases come in three blocks: both still run, only the first does, or only the second.
    """
    xp, n, m = namespace(first, second), first.order, second.order
    both = _minimum_of_two(first, second)
    # In discrete time, the survivor moves in the same step in which the other ends.
    moves = [part.matrix if part.discrete else np.eye(part.order) for part in (first, second)]
    matrix = xp.block(
        [
            [
                both.matrix,
                xp.kron(moves[0], second.exits[:, None]),
                xp.kron(first.exits[:, None], moves[1]),
            ],
            [np.zeros((n, n * m)), first.matrix, np.zeros((n, m))],
            [np.zeros((m, n * m + n)), second.matrix],
        ]
    )
    alpha = [both.alpha, first.alpha * second.atom, first.atom * second.alpha]
    return first.with_matrix(xp.concatenate(alpha), matrix)
