"""The spaces of the built-in structures.

The structure is data here, not code, so one compiled program serves every structure and order
that pads to the same shapes. A slot is an index into [absent, constant, *parameters].
"""

from __future__ import annotations

import abc
import math
from types import ModuleType
from typing import final

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from phjax._durations.kernels.chain import ChainKernel
from phjax._durations.kernels.continuous import ContinuousKernel
from phjax._durations.kernels.discrete import DiscreteKernel
from phjax._durations.kernels.erlang import ErlangKernel
from phjax._durations.kernels.matrix import ExpectedCounts, MatrixKernel, PhaseKernel
from phjax._engine.models.structure import Space
from phjax._numerics.backend import (
    Scalar,
    Tensor,
    namespace,
    quiet,
    safe_log,
    softmax,
    stop_gradient,
)
from phjax._numerics.records import static
from phjax._numerics.sealing import sealed

# The first two slots hold minus infinity and zero: the logits of what is forbidden, and of a sole
# choice. The parameters follow.
ABSENT, CONSTANT, FIRST_SLOT = 0, 1, 2
# The exponential of this is exactly 0, so it is a finite stand-in for the logarithm of zero.
LOG_ZERO = -800.0
# Such a rate is beyond the longest and the shortest time that a sample may hold, yet its square is
# finite.
_LOG_RATE_LIMIT = 354.0
# Below this, 1 - p rounds to 1.
_LEAST_LOG_ODDS = -34.0
# In discrete time, a smaller chance than this is lost in rounding beside the chance to stay.
_LEAST_CHANCE = 1e-15
# A phase counts as trapped if its chance to end soon is below this.
_LEAST_ESCAPE = 1e-12


class SlotSpace(Space):
    """A space of softmax weights and log-rates, in which EM's M-step has a closed form."""

    @abc.abstractmethod
    def kernel(self, vector: Float[Tensor, " p"]) -> PhaseKernel: ...

    @abc.abstractmethod
    def from_counts(
        self, vector: Float[Tensor, " p"], counts: ExpectedCounts
    ) -> Float[Tensor, " p"]:
        """The parameters that best explain the expected counts."""

    @abc.abstractmethod
    def softmax_slots(self) -> list[Int[Tensor, "groups slots"]]:
        """The slots of the logits, in arrays whose every row goes through one softmax."""


@final
class PatternSpace(SlotSpace):
    """The space of a pattern of starts, jumps and exits, each of which reads a slot.

    `escapes` holds a faint chance on each phase's way towards absorption, which `_untrapped` uses.
    It is None if the pattern has no cycle.
    """

    start_slots: Int[Tensor, " n"]
    rate_slots: Int[Tensor, " n"]
    route_slots: Int[Tensor, "n n+1"]
    escapes: Float[Tensor, "n n+1"] | None
    discrete: bool = static()

    @quiet
    @sealed
    def kernel(self, vector: Float[Tensor, " p"]) -> MatrixKernel:
        xp, order = namespace(self, vector), len(self.start_slots)
        # The starts go beside the routes, since one lookup and one softmax compile soonest.
        starts = xp.append(self.start_slots, ABSENT)
        rate_slots = xp.append(self.rate_slots, ABSENT)
        values = _slot_values(xp, vector)[xp.vstack([self.route_slots, starts, rate_slots])]
        shares, log_rates = softmax(values[:-1]), values[-1, :-1]
        routes, alpha = shares[:-1], shares[-1, :-1]
        if self.discrete:
            log_odds = xp.clip(log_rates, _LEAST_LOG_ODDS, -LOG_ZERO)
            staying, rates = softmax(xp.stack([xp.zeros(order), log_odds], axis=1)).T
            faintest = _LEAST_CHANCE / rates
        else:
            rates = _rates(xp, log_rates)
            staying, faintest = -rates, xp.zeros(order)
        if self.escapes is not None:
            routes = _untrapped(xp, routes, self.escapes, faintest)
        moves = rates[:, None] * routes
        matrix, exits = moves[:, :-1] + np.eye(order) * staying, moves[:, -1]
        if self.discrete:
            return DiscreteKernel(alpha, matrix, exits, 0.0, 1.0, True)
        return ContinuousKernel(alpha, matrix, exits, 0.0, None, True)

    def from_counts(
        self, vector: Float[Tensor, " p"], counts: ExpectedCounts
    ) -> Float[Tensor, " p"]:
        xp, (starts, times, moves) = namespace(self, vector, counts), counts
        assert moves is not None
        # Phases that share a rate pool their counts; an unvisited one keeps what it has.
        tied = (self.rate_slots[:, None] == self.rate_slots) * 1.0
        leaving, staying = tied @ moves.sum(1), tied @ times
        values = _slot_values(xp, vector)
        visited = leaving > 0
        log_rates = xp.where(
            visited,
            safe_log(leaving) - xp.maximum(safe_log(staying), LOG_ZERO),
            values[self.rate_slots],
        )
        routes = xp.where(visited[:, None], log_shares(moves), values[self.route_slots])
        slots = xp.concatenate([self.start_slots, self.rate_slots, self.route_slots.ravel()])
        return _assigned(
            vector, slots, xp.concatenate([log_shares(starts), log_rates, routes.ravel()])
        )

    def softmax_slots(self) -> list[Int[Tensor, "groups slots"]]:
        return [self.start_slots[None], self.route_slots]


@final
class BranchSpace(SlotSpace):
    """The space of an Erlang mixture, whose kernel has closed forms and needs no matrix."""

    start_slots: Int[Tensor, " branches"]
    rate_slots: Int[Tensor, " branches"]
    shapes: Int[Tensor, " branches"]
    order: int = static()

    @quiet
    @sealed
    def kernel(self, vector: Float[Tensor, " p"]) -> ErlangKernel:
        xp = namespace(self, vector)
        values = _slot_values(xp, vector)
        weights, rates = softmax(values[self.start_slots]), _rates(xp, values[self.rate_slots])
        return ErlangKernel(weights, self.shapes, rates, 0.0, self.order, True)

    def from_counts(
        self, vector: Float[Tensor, " p"], counts: ExpectedCounts
    ) -> Float[Tensor, " p"]:
        """The parameters that best explain the counts. An unvisited branch keeps its rate."""
        xp, (starts, times, _) = namespace(self, vector, counts), counts
        kept = _slot_values(xp, vector)[self.rate_slots]
        log_rates = xp.where(times > 0, safe_log(self.shapes * starts) - safe_log(times), kept)
        slots = xp.concatenate(
            [self.start_slots, xp.where(self.shapes > 0, self.rate_slots, ABSENT)]
        )
        return _assigned(vector, slots, xp.concatenate([log_shares(starts), log_rates]))

    def softmax_slots(self) -> list[Int[Tensor, "groups slots"]]:
        return [self.start_slots[None]]


@final
class ChainSpace(Space):
    """The space of chains for the contour kernel.

    The vector holds the square roots of the starting weights, and then the log-rates in `unit`.
    Good fits have many zero weights. A root passes through zero, where a logit can only creep
    towards it, and cannot come back.

    `real` is false for padding phases, which lie in front and are never entered.
    """

    real: Bool[Tensor, " n"]
    unit: Scalar

    @sealed
    def kernel(self, vector: Float[Tensor, " p"]) -> ChainKernel:
        xp = namespace(self, vector)
        roots, log_rates = xp.split(vector, 2)
        log_rates = xp.where(self.real, log_rates, stop_gradient(log_rates[-1]))
        return ChainKernel(roots**2 / (roots @ roots), log_rates, self.unit, 0.0)


def log_shares(amounts: Tensor) -> Tensor:
    """The logarithm of each amount's share of its row, with `LOG_ZERO` for a share of zero."""
    xp = namespace(amounts)
    totals = amounts.sum(-1, keepdims=True)
    return xp.maximum(safe_log(amounts / xp.where(totals > 0, totals, 1.0)), LOG_ZERO)


def _untrapped(xp: ModuleType, routes: Tensor, escapes: Tensor, faintest: Tensor) -> Tensor:
    """The routes, with a faint way out of any cycle that is closed to working precision.

    Extreme parameters can close a cycle so. An exit below `faintest` counts as none, since it would
    be lost in rounding beside the chance to stay.
    """
    jumps, ending, faintest = stop_gradient((routes[:, :-1], routes[:, -1], faintest))
    ending = xp.where(ending >= faintest, ending, 0.0)
    # Repeated squaring gives each phase's chance to end within as many jumps as there are phases.
    for _ in range(math.ceil(math.log2(len(ending)))):
        jumps, ending = jumps @ jumps, ending + jumps @ ending

    # Only trapped phases are given their escapes.
    escapes = xp.sign(escapes) * xp.maximum(escapes, faintest[:, None])
    escapes = xp.where((ending < _LEAST_ESCAPE)[:, None], escapes, 0.0)
    return routes * xp.maximum(1 - escapes.sum(1, keepdims=True), 0) + escapes


def _slot_values(xp: ModuleType, vector: Tensor) -> Tensor:
    return xp.concatenate([np.array([-np.inf, 0.0]), vector])


def _rates(xp: ModuleType, log_rates: Tensor) -> Tensor:
    return xp.exp(xp.clip(log_rates, -_LOG_RATE_LIMIT, _LOG_RATE_LIMIT))


def _assigned(vector: Tensor, slots: Tensor, values: Tensor) -> Tensor:
    """The vector with these values in these slots. Values for the two fixed slots are dropped."""
    return jnp.asarray(_slot_values(jnp, vector)).at[slots].set(values)[FIRST_SLOT:]
