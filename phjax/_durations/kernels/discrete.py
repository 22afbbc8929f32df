"""The matrix kernel in discrete time. Its arguments are times, not counts of steps."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, ClassVar, Self, final

import numpy as np
from jaxtyping import Float

from phjax._durations.kernels.matrix import MatrixKernel
from phjax._numerics.backend import (
    Scalar,
    Tensor,
    absolute,
    namespace,
    safe_log,
    scan,
    stop_gradient,
    while_loop,
)
from phjax._numerics.chunks import in_chunks
from phjax._numerics.query import Query
from phjax._numerics.sealing import sealed

# 0.3 / 0.1 is three steps, though it rounds to a little less.
_LATTICE_SLACK = 1e-13


@final
class DiscreteKernel(MatrixKernel):
    """A phase-type distribution in discrete time, whose `matrix` is the transition matrix B.

    Each move takes the time `step`.
    """

    discrete: ClassVar[bool] = True
    _log_hazard_at_end: ClassVar[float] = 0.0

    if TYPE_CHECKING:
        step: Scalar

    def clock(self, x: Tensor) -> Tensor:
        steps = stop_gradient(x / self.step)
        return namespace(steps).floor(steps + _slack(steps))

    def scaled(self, factor: Scalar) -> Self:
        return self.replace(step=self.step * factor)

    def with_step(self, step: Scalar | None) -> Self:
        return self if step is None else self.replace(step=step)

    def is_on_lattice(self, x: Tensor) -> Tensor:
        return absolute(x / self.step - self.clock(x)) <= _slack(x / self.step)

    @sealed
    def pdf(self, x: Tensor) -> Tensor:
        xp, (positive, times) = namespace(self, x), self._support(x)
        previous = (self.clock(times) - 1) * self.step
        return xp.where(positive, self.curves(previous).density, self._elsewhere(x))

    @sealed
    def logpdf(self, x: Tensor) -> Tensor:
        xp, (positive, times) = namespace(self, x), self._support(x)
        return xp.where(positive, self.log_terms(Query(times)), safe_log(self._elsewhere(x)))

    @sealed
    def hazard(self, x: Tensor) -> Tensor:
        xp, (positive, times) = namespace(self, x), self._support(x)
        count = self.clock(times)
        # The secant of the far tail spans a relative 1e-4, in whole steps.
        later = count + xp.floor(count / 1e4)
        hazard = self._hazard(times, (count - 1) * self.step, later * self.step)
        return xp.where(positive, hazard, self._elsewhere(x))

    def survival_around(self, query: Query) -> tuple[Tensor, Tensor]:
        xp, times = namespace(self, query), query.survival
        stepping = self.is_on_lattice(times) & (times > 0)
        ending, _, before = self.curves((self.clock(times) - stepping) * self.step)
        return before, before - xp.where(stepping, ending, 0.0)

    def pgf(self, z: Tensor) -> Tensor:
        return self.atom + z * self._resolvent(np.ones(len(z)), z)

    def lst(self, s: Tensor) -> Tensor:
        return self.pgf(namespace(self, s).exp(-s * self.step))

    def moments(self, count: int, unit: Scalar = 1.0) -> Float[Tensor, " count"]:
        return self._move_moments(count, np.inf) * (self.step / unit) ** np.arange(1, count + 1)

    def _moments_up_to(self, count: int, needed: Tensor) -> Float[Tensor, " count"]:
        powers = namespace(needed).minimum(np.arange(1, count + 1), needed)
        return self._move_moments(count, needed) * self.step**powers

    def _move_moments(self, count: int, needed: Scalar) -> Float[Tensor, " count"]:
        """The raw moments of the number of moves K, of which the first `needed` are right.

        They follow from E[K^k] = E[(1 + K')^k], where K' counts the moves left after the first. No
        term of that recurrence is negative.
        """
        xp, orders = namespace(self, needed), np.arange(1, count + 1)
        visits = xp.linalg.inv(-self.generator)
        binomials = np.zeros((count, count))
        for k in orders.tolist():
            binomials[k - 1, : k - 1] = [math.comb(k, j) for j in range(1, k)]

        def add_moment(columns: Tensor, k: Tensor) -> tuple[Tensor, None]:
            wanted = k <= needed
            lower = xp.where(wanted, xp.asarray(binomials)[k - 1], 0.0) @ columns
            column = visits @ (1 + self.matrix @ lower)
            return xp.where((orders == k)[:, None], column, columns), None

        return scan(xp, add_moment, xp.zeros((count, self.order)), orders)[0] @ self.alpha

    def on_clock(self, query: Query) -> Query:
        lower = self.clock(query.lower)
        width = self.clock(query.lower + query.width) - lower
        return Query(self.clock(query.density), self.clock(query.survival), lower, width)

    def typical_time(self) -> Scalar:
        return stop_gradient(self.step)

    def _hazard_of_rate(self, rate: Tensor) -> Tensor:
        return -namespace(rate).expm1(-rate * self.step)

    def _support(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Which times are positive multiples of the step, and the times with others replaced."""
        positive = self.is_on_lattice(x) & (self.clock(x) >= 1) & (x < np.inf)
        return positive, namespace(self, x).where(positive, x, self.typical_time())

    def _elsewhere(self, x: Tensor) -> Tensor:
        """The probability of a time that is no positive multiple of the step: the atom, or 0."""
        xp = namespace(self, x)
        return xp.where(xp.isnan(x), np.nan, xp.where(x == 0, self.atom, 0.0))

    @sealed
    def quantiles(self, below: Tensor, above: Tensor) -> Tensor:
        xp = namespace(self, below, above)
        moves, below, above = stop_gradient((self.replace(step=1.0), below, above))
        valid = (below >= 0) & (above >= 0)
        levels = xp.where(valid, below, 0.5), xp.where(valid, above, 0.5)
        count = in_chunks(xp, moves._bisect, self._chunk_size(), *levels)
        finite = xp.where(count < np.inf, count, 0.0)
        return xp.where(valid, xp.where(count < np.inf, finite * self.step, count), np.nan)

    def _bisect(self, below: Tensor, above: Tensor) -> Tensor:
        """The least number of moves that reaches each level, for a kernel whose step is 1."""
        xp = namespace(self, below)
        # A level near 1 that was given from below has lost its last digits.
        rounding = xp.where((above > 0) & (above == 1 - below), 2e-16, 0.0)

        def reached(k: Tensor) -> Tensor:
            _, cdf, sf = self.curves(k)
            late = sf <= above * (1 + 1e-12) + rounding
            return xp.where(below < 0.5, cdf >= below * (1 - 1e-12), late)

        def halve(bounds: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
            low, high = bounds
            middle = xp.maximum(xp.floor((low + high) / 2), 0.0)
            enough = reached(middle)
            return xp.where(enough, low, middle), xp.where(enough, middle, high)

        def unfinished(bounds: tuple[Tensor, Tensor]) -> Tensor | np.bool_:
            low, high = bounds
            return (high - low > 1 + 1e-15 * high).any()

        # By Markov's inequality, twice the longest mean at least halves what is left.
        # A finite support ends by the order.
        halving = xp.ceil(2 * xp.linalg.solve(-self.generator, np.ones(self.order)).max())
        high = xp.where(above > 0, halving * xp.ceil(1 - xp.log2(above)), self.order)
        _, count = while_loop(xp, unfinished, halve, (-xp.ones_like(high), high))
        return xp.where((above == 0) & ~reached(count), np.inf, count)


def _slack(steps: Tensor) -> Tensor:
    """How far from a whole number these counts of steps may lie, and still be taken for it."""
    return namespace(steps).minimum(_LATTICE_SLACK * absolute(steps), 0.25)
