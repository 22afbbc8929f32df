"""The growth of chains, whose starts are made for many problems at once."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, final

import numpy as np

from phjax._durations.distributions.canonical import Chain
from phjax._durations.search import moves
from phjax._durations.search.chain_descents import as_chain
from phjax._durations.search.chains import Chains, Source, Sources, joined
from phjax._durations.targets.summary import TargetSummary
from phjax._engine.descent.solve import NoFiniteStart
from phjax._engine.models.structure import Point
from phjax._engine.search.effort import Effort
from phjax._engine.search.growth import Growth
from phjax._engine.search.halving import Schedule
from phjax._engine.search.outcome import Outcome

if TYPE_CHECKING:
    from phjax._durations.problem import DurationProblem

_SINGLE_STEPS = 16
# From this order on, a growth gets its whole effort.
_FULL_ORDER = 8
# The logarithm of a rate that only an unbounded loss leads to.
_RUN_OFF = 35.0


@final
class ChainGrowth(Growth[Chain]):
    """The best acyclic fits of each order, by one kernel.

    A likelihood grows them from the orders below. Any other problem starts from its seeds.
    """

    problem: DurationProblem

    def order_below(self, order: int) -> int | None:
        return _order_below(order) if order > 1 and self.problem.is_likelihood else None

    def effort(self, order: int) -> Effort:
        """Short chains have few optima, which the moves that grow them find in few steps."""
        whole = self.problem.effort
        if not self.problem.is_likelihood:
            return whole
        starts = whole.starts * min(order, _FULL_ORDER) // _FULL_ORDER
        beam, steps = min(whole.beam, 1 + starts // 3), whole.steps * min(order + 1, 6) // 6
        return Effort(beam, starts, whole.shuffles if starts >= 5 else 0, steps)

    def schedule(self, starts: Sequence[Chain], order: int) -> Schedule:
        (stack,) = starts
        return self.effort(order).schedule(len(stack.rates), order)

    @classmethod
    def starts(
        cls, growths: Sequence[ChainGrowth], order: int, rngs: Sequence[np.random.Generator]
    ) -> list[list[Chain]]:
        make = _from_lower_orders if growths[0].problem.is_likelihood else _from_seeds
        return [[stack] for stack in make(growths, order, _sources(growths, rngs)).by_data_set()]

    @classmethod
    def shuffled(
        cls,
        growths: Sequence[ChainGrowth],
        winners: Sequence[Sequence[Chain]],
        rngs: Sequence[np.random.Generator],
    ) -> list[list[Chain]]:
        chains = moves.loosened(moves.relocated(Chains.of(_sources(growths, rngs), winners)))
        return [[stack] for stack in chains.by_data_set()]

    def from_point(self, point: Point) -> list[Outcome[Chain]]:
        """Descents from an acyclic model as it is, and with its zero weights set free."""
        problem, chain = self.problem, as_chain(self.problem, point)
        given = Chains.of(_sources([self], [problem.rng()]), [[chain]])
        (loose,) = moves.loosened(given).by_data_set()
        try:
            return self.descents([chain, loose], problem.effort.schedule(2, len(chain.rates)))
        except NoFiniteStart:
            return []

    def as_starts(self, order: int, summary: TargetSummary) -> list[Chain]:
        """Its best chains in the unit of that summary, if its own loss has a minimum."""
        try:
            chains = [outcome.point for outcome in self.best(order)]
        except NoFiniteStart:
            return []
        factor = summary.unit / self.problem.summary.unit
        held = (chain for chain in chains if abs(np.log(chain.rates)).max() < _RUN_OFF)
        return [Chain(alpha, rates * factor) for alpha, rates in held]


def _order_below(order: int) -> int:
    """Up to 16 every order is visited; above, four to each doubling."""
    if order <= _SINGLE_STEPS:
        return order - 1
    stride = 2 ** (order - 1).bit_length() // 8
    return (order - 1) // stride * stride


def _sources(growths: Sequence[ChainGrowth], rngs: Sequence[np.random.Generator]) -> list[Source]:
    return [Source(growth.problem.summary, rng) for growth, rng in zip(growths, rngs, strict=True)]


def _from_lower_orders(growths: Sequence[ChainGrowth], order: int, sources: list[Source]) -> Chains:
    effort, lower = growths[0].problem.effort, _order_below(order)
    starts, kept = [moves.erlang_chains(Sources.of(sources, 1), order)], []

    # The best chains of the order below gain a phase in many ways. The very best also starts as it
    # is, so that a higher order is never worse.
    if order > 1:
        parents = [[outcome.point for outcome in growth.found[lower]] for growth in growths]
        shares = np.array([0.5 if rank else 1.0 for each in parents for rank in range(len(each))])
        children = moves.grown(Chains.of(sources, parents), shares)
        while children.order < order:
            children = moves.one_more(children.sorted())
        starts += [children, moves.random_chains(Sources.of(sources, effort.starts // 2), order)]
        kept.append(Chains.of(sources, [[each[0].lengthened(order)] for each in parents]))

    # A new mode takes several phases at once, so it is added to chains two and three orders down.
    own_starts = growths[0].effort(order).starts
    for count in (math.ceil(3 * own_starts / 8), math.ceil(own_starts / 4)):
        lower = _order_below(lower)
        if lower > 0 and count:
            older = [[growth.found[lower][0].point] * count for growth in growths]
            starts.append(moves.with_mode(Chains.of(sources, older), order - lower))

    if sources[0].summary.discrete:
        clocks = Chains.of(sources, [[moves.clock_chain(order, s.summary)] for s in sources])
        starts.append(clocks)
        kept.append(clocks)
    return joined(*kept, moves.loosened(joined(*starts)))


def _from_seeds(growths: Sequence[ChainGrowth], order: int, sources: list[Source]) -> Chains:
    effort, starts = growths[0].problem.effort, []
    known = [
        [chain for seed in growth.seeds for chain in seed.as_starts(order, growth.problem.summary)]
        for growth in growths
    ]
    if any(known):
        leaders = Chains.of(sources, [chains[:1] * effort.starts for chains in known])
        starts += [Chains.of(sources, known), moves.relocated(leaders)]
    starts.append(moves.erlang_chains(Sources.of(sources, 1), order))
    starts.append(moves.random_chains(Sources.of(sources, effort.starts), order))
    chains = moves.loosened(joined(*starts))

    # Loosening a milder problem's chains would throw them out of the narrow valley of a heavy term.
    kept = [
        [] if g.problem.milder is None else g.seeds[0].as_starts(order, g.problem.summary)
        for g in growths
    ]
    return joined(chains, Chains.of(sources, kept)) if any(kept) else chains
