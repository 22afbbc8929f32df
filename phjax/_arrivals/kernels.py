"""The forms in which built-in losses compute with an arrival process."""

from __future__ import annotations

from typing import ClassVar, NamedTuple, Self, final

import numpy as np
from jaxtyping import Bool, Float, Int

from phjax._arrivals.likelihood.digits import SpeltGaps
from phjax._arrivals.likelihood.forward import Steps, log_chance
from phjax._arrivals.likelihood.gaps import exact_gap_loglik
from phjax._arrivals.membership import OfArrivals
from phjax._arrivals.routes import Routes
from phjax._durations.kernels.continuous import ContinuousKernel
from phjax._numerics.backend import Scalar, Tensor, namespace, special, stop_gradient
from phjax._numerics.padding import pad_to, padded_size
from phjax._numerics.stationary import stationary

# Gaps are padded to one of these lengths, if they fit.
_PADDED_GAPS = (2048, 8192, 16384)


class Gaps(NamedTuple):
    """The gaps of one or more traces, both as numbers and as digits.

    Attributes:
        is_last: Marks the last gap of each trace.
        taken: How many of the values are real, if some are padding.
    """

    values: Float[Tensor, " gaps"]
    is_last: Bool[Tensor, " gaps"]
    taken: Int[Tensor, ""] | None
    digits: SpeltGaps

    def padded(self) -> Gaps:
        size = next(
            (n for n in _PADDED_GAPS if n >= len(self.values)), padded_size(len(self.values))
        )
        values, is_last = pad_to(self.values, size), pad_to(self.is_last, size)
        return Gaps(values, is_last, np.array(len(self.values)), self.digits.padded())


class ProcessKernel(OfArrivals, ContinuousKernel):
    """An arrival process, as the kernel of its gap together with the moves that bring an arrival.

    Any loss of durations therefore applies to the gaps. `matrix` is D0, and `alpha` is the chance
    of each phase just after an arrival.

    Attributes:
        arrivals: D1.
        stationary: The chance of each phase at any time.
    """

    arrivals: Float[Tensor, "n n"]
    stationary: Float[Tensor, " n"]

    _advice_if_misplaced: ClassVar[str] = "Pass the gaps as ph.arrivals.Trace(gaps)."

    @classmethod
    def of_matrices(cls, D0: Tensor, D1: Tensor, shares: Tensor, **others: Tensor) -> Self:
        """The kernel of a process that spends these shares of its time in its phases."""
        flow = shares @ D1
        # Every answer about the gap takes in the atom, which so carries a NaN from anywhere.
        atom = 0 * stop_gradient(flow.sum() + D0.sum())
        return cls(
            alpha=flow / flow.sum(),
            matrix=D0,
            exits=D1.sum(1),
            atom=atom,
            step=None,
            underflow_fallback=True,
            arrivals=D1,
            stationary=shares,
            **others,
        )

    @property
    def rate(self) -> Scalar:
        return self.stationary @ self.exits

    def with_matrix(self, alpha: Tensor, matrix: Tensor) -> ContinuousKernel:  # type: ignore[override]
        return ContinuousKernel.of(alpha, matrix)

    def as_reported(self) -> Self:
        return self.replace(underflow_fallback=True)

    def gap_loglik(self, gaps: Gaps) -> Scalar:
        """The log-likelihood of the gaps, from the stationary phase at an arrival."""
        matrices = (self.matrix, self.arrivals, self.alpha)
        if gaps.digits.is_exact:
            return exact_gap_loglik(*matrices, gaps.values, gaps.is_last, gaps.digits)
        steps, log_scale = gaps.digits.steps(*matrices)
        return log_chance(self.alpha, steps.floored()) + log_scale

    def routes(self) -> Routes:
        """A concrete process in the form that the search changes."""
        means = -1 / np.diagonal(self.matrix)
        silent = self.matrix * (1 - np.eye(self.order))
        chances = np.stack([silent, self.arrivals]) * means[:, None]
        return Routes(means, np.ones(self.order, int), *chances)


@final
class ErlangStatesKernel(ProcessKernel):
    """A process whose gaps are Erlang, given a hidden state that moves at each arrival.

    Its likelihood needs no matrix exponential, and costs the same whatever the shapes.

    Attributes:
        shapes: Each state's number of phases, which is 0 for a state that is only padding.
        rates: The rate of each state's phases.
        successions: The chance of each state to follow each.
        at_arrival: The stationary chance of each state, at an arrival.
    """

    shapes: Float[Tensor, " states"]
    rates: Float[Tensor, " states"]
    successions: Float[Tensor, "states states"]
    at_arrival: Float[Tensor, " states"]

    @classmethod
    def of_states(cls, shapes: Tensor, rates: Tensor, moves: Tensor, order: int) -> Self:
        """The kernel whose matrices have this order. Any spare phases are never entered."""
        xp, phases = namespace(shapes, rates, moves), np.arange(order)[:, None]
        ends = xp.cumsum(shapes)
        is_within = (phases >= ends - shapes) & (phases < ends)
        is_first, is_last = is_within & (phases == ends - shapes), is_within & (phases == ends - 1)

        # A state's phases are in series, and its last leads to the first of the next state.
        spare = ~is_within.any(1, keepdims=True) * np.eye(1, order) * rates[0]
        D1 = (is_last * rates) @ moves @ is_first.T + spare
        silent = ((is_within & ~is_last) @ rates)[:, None] * np.eye(order, k=1)
        D0 = silent - np.eye(order) * (silent + D1).sum(1)
        at_arrival = stationary(moves)
        times = is_within @ (at_arrival / rates)
        return cls.of_matrices(
            D0,
            D1,
            times / times.sum(),
            shapes=shapes,
            rates=rates,
            successions=moves,
            at_arrival=at_arrival,
        )

    def gap_loglik(self, gaps: Gaps) -> Scalar:
        xp = namespace(self, gaps)
        shapes, x = xp.maximum(self.shapes, 1), gaps.values[:, None]
        constants = shapes * xp.log(self.rates) - special(xp).gammaln(shapes)
        constants = xp.where(self.shapes > 0, constants, -np.inf)
        logs = constants + (shapes - 1) * xp.log(x) - self.rates * x

        # Each gap's highest density is taken out, and every state can follow every other, so the
        # chance of a step cannot underflow.
        highest = stop_gradient(logs).max(1)
        table = xp.stack([self.successions, np.ones((len(shapes), 1)) * self.at_arrival])
        emissions = xp.exp(logs - highest[:, None])
        steps = Steps(table, gaps.is_last.astype(np.int32), emissions, gaps.taken)
        if gaps.taken is not None:
            highest = xp.where(np.arange(len(highest)) < gaps.taken, highest, 0.0)
        return log_chance(self.at_arrival, steps) + highest.sum()

    def routes(self) -> Routes:
        shapes, moves = np.asarray(self.shapes, int), np.asarray(self.successions)
        return Routes(shapes / np.asarray(self.rates), shapes, 0 * moves, moves)
