"""The matrix kernel in continuous time."""

from __future__ import annotations

from typing import ClassVar, Self

import numpy as np
from jaxtyping import Float

from phjax._durations.kernels.base import Branches, Kernel
from phjax._durations.kernels.matrix import MatrixKernel
from phjax._numerics.backend import Scalar, Tensor, is_traced, namespace, scan, stop_gradient
from phjax._numerics.sealing import sealed


class ContinuousKernel(MatrixKernel):
    """A phase-type distribution in continuous time, whose `matrix` is the generator T."""

    discrete: ClassVar[bool] = False

    def scaled(self, factor: Scalar) -> Self:
        return self.replace(matrix=self.matrix / factor, exits=self.exits / factor)

    def moments(self, count: int, unit: Scalar = 1.0) -> Float[Tensor, " count"]:
        return self._sojourn_moments(np.arange(1.0, count + 1), unit, np.inf)

    def _moments_up_to(self, count: int, needed: Tensor) -> Float[Tensor, " count"]:
        return self._sojourn_moments(np.arange(1.0, count + 1), 1.0, needed)

    @sealed
    def _sojourn_moments(self, orders: Tensor, unit: Scalar, needed: Scalar) -> Tensor:
        """The moments k! alpha (-T)^-k 1 of X / unit, with zeros for orders above `needed`."""
        xp = namespace(self, unit, needed)
        sojourns = xp.linalg.inv(-self.matrix * unit)

        def next_moment(column: Tensor, k: Tensor) -> tuple[Tensor, Tensor]:
            column = xp.where(k <= needed, k, 0.0) * (sojourns @ column)
            return column, column

        return scan(xp, next_moment, xp.ones(self.order), orders)[1] @ self.alpha

    def lst(self, s: Tensor) -> Tensor:
        return self.atom + self._resolvent(s, np.ones(len(s)))

    def density_and_slope(self, times: Float[Tensor, " t"]) -> tuple[Tensor, Tensor]:
        rows = self.occupancy(times)[:, :-1]
        return rows @ self.exits, rows @ (self.matrix @ self.exits)

    def branches(self) -> Branches:
        """The branches, read from a concrete matrix if that is an Erlang mixture's."""
        return erlang_branches(self.alpha, self.matrix) or super().branches()

    def typical_time(self) -> Scalar:
        return -1 / stop_gradient(self.matrix[0, 0])

    def _log_quantile_bracket(self, below: Tensor, above: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return log_quantile_bracket(self, self.exits.max(), below, above)


def erlang_branches(alpha: Tensor, matrix: Tensor) -> Branches | None:
    """The Erlang branches that a concrete matrix lays end to end, or None if it does not."""
    if is_traced(alpha, matrix):
        return None
    # A branch starts after each phase that does not lead on. Within a branch, all rates must be
    # equal, and only the first phase may be entered.
    rates, onward = -np.diagonal(matrix), np.diagonal(matrix, 1)
    first = np.append(True, onward == 0)
    alike = (onward == rates[:-1]) & (onward == rates[1:])
    if not (first[1:] | alike).all() or alpha[~first].any() or not (rates > 0).all():
        return None
    # There must be no other move.
    if np.count_nonzero(matrix != 0) > len(rates) + np.count_nonzero(onward):
        return None
    return Branches(alpha[first], np.diff(np.flatnonzero(first), append=len(rates)), rates[first])


def log_quantile_bracket(
    kernel: Kernel, fastest_exit: Scalar, below: Tensor, above: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Bounds on the logarithm of each quantile, and a guess from an exponential distribution."""
    # The density never exceeds the largest exit rate; Markov's inequality gives the other end.
    xp, mean = namespace(kernel, below), kernel.moments(1)[0]
    low = xp.log((below - kernel.atom) / fastest_exit) - 1
    high = xp.minimum(xp.log(mean) - xp.log(above), 700.0)
    exponent = xp.where(below < 0.5, -xp.log1p(-below), -xp.log(above))
    return low, high, xp.clip(xp.log(mean * exponent), low, high)
