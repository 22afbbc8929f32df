"""The kernel of a chain with one exit for each cause."""

from __future__ import annotations

from typing import Self, final

import numpy as np
from jaxtyping import Float

from phjax._durations.kernels.base import Cause
from phjax._durations.kernels.continuous import ContinuousKernel
from phjax._durations.kernels.matrix import MatrixKernel
from phjax._numerics.backend import Scalar, Tensor, namespace, safe_log
from phjax._numerics.records import static


@final
class CompetingKernel(ContinuousKernel):
    """Each row of `shares` divides a phase's exit among the causes."""

    shares: Float[Tensor, "n causes"]
    labels: tuple[Cause, ...] = static()

    @classmethod
    def around(cls, kernel: MatrixKernel, shares: Tensor, causes: tuple[Cause, ...]) -> Self:
        """Phases that only pad the kernel come last, and have no shares of their own."""
        rows = np.minimum(np.arange(kernel.order), len(shares) - 1)
        return cls(*_chain_of(kernel), shares[rows], causes)

    @property
    def causes(self) -> tuple[Cause, ...]:
        return self.labels

    def exits_by_cause(self) -> Float[Tensor, "n causes"]:
        return self.exits[:, None] * self.shares

    def given(self, cause: int) -> tuple[Scalar, ContinuousKernel]:
        """Each move is weighted by the chance to end in that cause from where it leads."""
        xp, exits = namespace(self), self.exits_by_cause()[:, cause]
        chances = xp.maximum(xp.linalg.solve(-self.matrix, exits), 0.0)
        possible, own = chances > 1e-200, np.eye(self.order, dtype=bool)
        divisors, total = xp.where(possible, chances, 1.0), self.alpha @ chances
        matrix = xp.where(own, self.matrix, self.matrix * chances / divisors[:, None])
        exits = xp.where(possible, exits / divisors, -xp.diagonal(self.matrix))
        alpha = xp.where(total > 0, self.alpha * chances, self.alpha) / xp.where(
            total > 0, total, 1.0
        )
        kernel = ContinuousKernel(
            alpha, matrix, exits, 0 * self.atom, None, self.underflow_fallback
        )
        return safe_log(total), kernel

    def with_matrix(self, alpha: Tensor, matrix: Tensor) -> ContinuousKernel:  # type: ignore[override]
        return ContinuousKernel.of(alpha, matrix)

    def lengthened(self, order: int) -> Self:
        longer = ContinuousKernel(*_chain_of(self)).lengthened(order)
        shares = np.pad(self.shares, ((longer.order - self.order, 0), (0, 0)), "edge")
        return self.around(longer, shares, self.causes)


def _chain_of(kernel: MatrixKernel) -> tuple[Tensor, Tensor, Tensor, Scalar, None, bool]:
    return kernel.alpha, kernel.matrix, kernel.exits, kernel.atom, None, kernel.underflow_fallback
