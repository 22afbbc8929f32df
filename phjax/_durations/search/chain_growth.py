"""The growth of chains, whose starts are made for many problems at once."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, final

import numpy as np

from phjax._durations.distributions.canonical import Chain
from phjax._durations.search import moves
from phjax._durations.search.chain_descents import as_chain
from phjax._durations.search.chains import Chains, RowSources, StartSource, joined
from phjax._durations.targets.summary import TargetSummary
from phjax._engine.descent.solve import NoFiniteStart
from phjax._engine.models.structure import Point
from phjax._engine.search.effort import Effort
from phjax._engine.search.growth import Growth
from phjax._engine.search.halving import Schedule
from phjax._engine.search.outcome import Outcome

if TYPE_CHECKING:
    from phjax._durations.problem import DurationProblem

# Up to this order, chains grow by one phase at a time.
_SINGLE_STEPS = 16
# From these orders on, a growth gets all the starts, and all the steps, that its effort allows.
_ORDER_OF_ALL_STARTS, _ORDER_OF_ALL_STEPS = 8, 5
# A growth with fewer starts than this is not shuffled.
_LEAST_STARTS_TO_SHUFFLE = 5
# The logarithm of a rate that only an unbounded loss leads to.
_RUN_OFF = 35.0


@final
class ChainGrowth(Growth[Chain]):
    """The search for one problem's best chains of each order, by one kernel.

    The best chain is also the best acyclic fit. For a likelihood, the chains of each order are
    grown from those of the orders below. Any other problem starts from the chains of easier ones.
    """

    problem: DurationProblem

    def order_below(self, order: int) -> int | None:
        return _order_below(order) if order > 1 and self.problem.is_likelihood else None

    def effort(self, order: int) -> Effort:
        """The problem's effort, reduced for a likelihood's short chains.

        Short chains have few optima, which the moves that grow them find in few steps.
        """
        whole = self.problem.effort
        if not self.problem.is_likelihood:
            return whole
        starts = whole.starts * min(order, _ORDER_OF_ALL_STARTS) // _ORDER_OF_ALL_STARTS
        return Effort(
            beam=min(whole.beam, 1 + starts // 3),
            starts=starts,
            shuffles=whole.shuffles if starts >= _LEAST_STARTS_TO_SHUFFLE else 0,
            steps=whole.steps * (min(order, _ORDER_OF_ALL_STEPS) + 1) // (_ORDER_OF_ALL_STEPS + 1),
        )

    def schedule(self, starts: Sequence[Chain], order: int) -> Schedule:
        (stack,) = starts
        return self.effort(order).schedule(len(stack.rates), order)

    @classmethod
    def starts(
        cls, growths: Sequence[ChainGrowth], order: int, rngs: Sequence[np.random.Generator]
    ) -> list[list[Chain]]:
        make = _from_lower_orders if growths[0].problem.is_likelihood else _from_easier_problems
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
    """The order that this one is grown from.

    Up to 16 every order is visited. Above that, four orders are visited in each doubling.
    """
    if order <= _SINGLE_STEPS:
        return order - 1
    stride = 2 ** (order - 1).bit_length() // 8
    return (order - 1) // stride * stride


def _sources(
    growths: Sequence[ChainGrowth], rngs: Sequence[np.random.Generator]
) -> list[StartSource]:
    return [
        StartSource(growth.problem.summary, rng) for growth, rng in zip(growths, rngs, strict=True)
    ]


def _from_lower_orders(
    growths: Sequence[ChainGrowth], order: int, sources: list[StartSource]
) -> Chains:
    """A likelihood's starts at this order, made mostly from its best chains of lower orders."""
    effort, lower = growths[0].problem.effort, _order_below(order)
    # The `starts` are loosened at the end, while the `kept` chains start exactly as they are.
    starts = [moves.erlang_chains(RowSources.of(sources, 1), order)]
    kept = []

    # The best chains of the order below gain a phase in many ways. The very best also starts as it
    # is, so that a higher order is never worse.
    if order > 1:
        parents = [[outcome.point for outcome in growth.found[lower]] for growth in growths]
        # The best parent gets every move, and the others about half of them.
        shares = np.array([0.5 if rank else 1.0 for each in parents for rank in range(len(each))])
        children = moves.grown(Chains.of(sources, parents), shares)
        while children.order < order:
            children = moves.one_more(children.sorted())
        starts += [children, moves.random_chains(RowSources.of(sources, effort.starts // 2), order)]
        kept.append(Chains.of(sources, [[each[0].lengthened(order)] for each in parents]))

    # A new mode takes several phases at once, so it is added to chains two and three orders down.
    own_starts = growths[0].effort(order).starts
    for count in (math.ceil(3 * own_starts / 8), math.ceil(own_starts / 4)):
        lower = _order_below(lower)
        if lower > 0 and count:
            older = [[growth.found[lower][0].point] * count for growth in growths]
            starts.append(moves.with_mode(Chains.of(sources, older), order - lower))

    # In discrete time, a chain can also copy the probabilities of the shortest counts.
    if sources[0].summary.discrete:
        clocks = Chains.of(sources, [[moves.clock_chain(order, s.summary)] for s in sources])
        starts.append(clocks)
        kept.append(clocks)
    return joined(*kept, moves.loosened(joined(*starts)))


def _from_easier_problems(
    growths: Sequence[ChainGrowth], order: int, sources: list[StartSource]
) -> Chains:
    """The starts at this order for any other problem, made mostly from easier problems' chains."""
    effort, starts = growths[0].problem.effort, []

    # Easier problems' chains are starts, and so are copies of the first with some phases moved.
    known = [
        [chain for each in growth.easier for chain in each.as_starts(order, growth.problem.summary)]
        for growth in growths
    ]
    if any(known):
        leaders = Chains.of(sources, [chains[:1] * effort.starts for chains in known])
        starts += [Chains.of(sources, known), moves.relocated(leaders)]
    starts.append(moves.erlang_chains(RowSources.of(sources, 1), order))
    starts.append(moves.random_chains(RowSources.of(sources, effort.starts), order))
    chains = moves.loosened(joined(*starts))

    # Loosening a milder problem's chains would throw them out of the narrow valley of a heavy term.
    kept = [
        [] if g.problem.milder is None else g.easier[0].as_starts(order, g.problem.summary)
        for g in growths
    ]
    return joined(chains, Chains.of(sources, kept)) if any(kept) else chains
