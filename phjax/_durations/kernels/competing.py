"""The kernel of a chain with one exit for each cause."""

from __future__ import annotations

from typing import Self, TypeAlias, cast, final

import numpy as np
from jaxtyping import Float

from phjax._durations.kernels.base import Kernel
from phjax._durations.kernels.continuous import ContinuousKernel
from phjax._durations.kernels.extended import ExtendedKernel, phases_of, uncured, with_phases
from phjax._durations.kernels.matrix import MatrixKernel
from phjax._errors import InputError
from phjax._numerics.backend import Scalar, Tensor, namespace, safe_log
from phjax._numerics.records import static

# The label of one way to end.
Cause: TypeAlias = str | int


@final
class CompetingKernel(ContinuousKernel):
    """A continuous chain that can end by several causes.

    Each row of `shares` divides a phase's exit among the `causes`.
    """

    shares: Float[Tensor, "n causes"]
    causes: tuple[Cause, ...] = static()

    @classmethod
    def around(cls, kernel: MatrixKernel, shares: Tensor, causes: tuple[Cause, ...]) -> Self:
        """The kernel's chain, with its exits divided by these shares.

        Phases that only pad the kernel come last, and borrow the last row of shares.
        """
        rows = np.minimum(np.arange(kernel.order), len(shares) - 1)
        return cls(*_chain_fields(kernel), shares[rows], causes)

    def exits_by_cause(self) -> Float[Tensor, "n causes"]:
        return self.exits[:, None] * self.shares

    def given(self, cause: int) -> tuple[Scalar, ContinuousKernel]:
        """The log-chance to end by the cause with this index, and the chain given that it does.

        This is Doob's h-transform: each move is weighted by the chance to end by that cause from
        where it leads.
        """
        xp, exits = namespace(self), self.exits_by_cause()[:, cause]
        chances = xp.maximum(xp.linalg.solve(-self.matrix, exits), 0.0)
        possible, own = chances > 1e-200, np.eye(self.order, dtype=bool)
        divisors, total = xp.where(possible, chances, 1.0), self.alpha @ chances
        matrix = xp.where(own, self.matrix, self.matrix * chances / divisors[:, None])
        # A phase that cannot lead to the cause is never entered, but must still have an exit.
        exits = xp.where(possible, exits / divisors, -xp.diagonal(self.matrix))
        starts = xp.where(total > 0, self.alpha * chances, self.alpha)
        alpha = starts / xp.where(total > 0, total, 1.0)
        kernel = ContinuousKernel(
            alpha, matrix, exits, 0 * self.atom, None, self.underflow_fallback
        )
        return safe_log(total), kernel

    def with_matrix(self, alpha: Tensor, matrix: Tensor) -> ContinuousKernel:  # type: ignore[override]
        return ContinuousKernel.of(alpha, matrix)

    def lengthened(self, order: int) -> Self:
        longer = ContinuousKernel(*_chain_fields(self)).lengthened(order)
        shares = np.pad(self.shares, ((longer.order - self.order, 0), (0, 0)), "edge")
        return self.around(longer, shares, self.causes)


def causes_of(kernel: Kernel) -> tuple[Cause, ...]:
    phases = phases_of(kernel)
    return phases.causes if isinstance(phases, CompetingKernel) else ()


def given_cause(kernel: Kernel, cause: Cause) -> tuple[Scalar, Kernel]:
    """The logarithm of the chance to end by this cause, and the kernel of the time if so."""
    index = index_of_cause(causes_of(kernel), cause)
    log_chance, given = cast(CompetingKernel, phases_of(kernel)).given(index)
    if isinstance(kernel, ExtendedKernel):
        log_chance += namespace(kernel).log1p(-kernel.cured_share)
    return log_chance, uncured(with_phases(kernel, given))


def index_of_cause(causes: tuple[Cause, ...], cause: Cause) -> int:
    """The place of a cause among the labels, which are compared as text: 1.0 is "1"."""
    names = list(map(str, causes))
    if not names:
        raise InputError("This distribution has no causes. Fit it to a Sample(..., cause=).")
    name = str(cause) if isinstance(cause, str) else str(cause).removesuffix(".0")
    if name not in names:
        raise InputError(f"There is no cause {cause!r} in the model, only {', '.join(names)}.")
    return names.index(name)


def _chain_fields(kernel: MatrixKernel) -> tuple[Tensor, Tensor, Tensor, Scalar, None, bool]:
    """The arguments that make a `ContinuousKernel` of the same chain."""
    return kernel.alpha, kernel.matrix, kernel.exits, kernel.atom, None, kernel.underflow_fallback
