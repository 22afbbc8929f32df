"""The search for the best chains, which runs for many problems at once."""

from __future__ import annotations

import contextlib
import threading
from collections.abc import Sequence

import numpy as np

from phjax._durations.distributions.canonical import Chain
from phjax._durations.search import moves
from phjax._durations.search.chains import Chains, Owners, Source, joined
from phjax._durations.targets.summary import TargetSummary
from phjax._engine.descent.solve import NoFiniteStart
from phjax._engine.models.structure import Point
from phjax._engine.search.descents import ChainDescents
from phjax._engine.search.effort import Effort
from phjax._engine.search.halving import descend_together
from phjax._engine.search.outcome import Outcome, distinct
from phjax._jobs.waiting import holding

_SINGLE_STEPS = 16
_MOST_EXTRA_SHUFFLES = 2
# The logarithm of a rate that only an unbounded loss leads to.
_RUN_OFF = 35.0


class ChainSearch:
    """The best acyclic fits by one kernel. A likelihood grows them: the best of each order start
    the next. Any other problem starts from the `seeds`, which are searches of easier ones. One of
    them may be `milder`: the same sum with its heavy terms made lighter.

    Each order's result depends on the seed, and not on what else is searched for.
    """

    def __init__(
        self, descents: ChainDescents, seeds: Sequence[ChainSearch], milder: ChainSearch | None
    ) -> None:
        self.problem, self.descents = descents.problem, descents
        self.seeds, self.milder = seeds, milder
        self.found: dict[int, list[Outcome[Chain]]] = {}
        self._locks: dict[int, threading.Lock] = {}

    def best(self, order: int) -> list[Outcome[Chain]]:
        search_together([self], order)
        return self.found[order]

    def lock(self, order: int) -> threading.Lock:
        return self._locks.setdefault(order, threading.Lock())

    def from_point(self, point: Point) -> list[Outcome[Chain]]:
        """Descents from an acyclic model as it is, and with its zero weights set free."""
        chain = self.descents.as_chain(point)
        (loose,) = moves.loosened(Chains.of([self.source()], [[chain]])).by_owner()
        try:
            return self.descents([chain, loose], self.problem.effort.schedule(2, len(chain.rates)))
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

    def source(self, *keys: int) -> Source:
        return Source(self.problem.summary, self.problem.rng(*keys))


def order_below(order: int) -> int:
    """Up to 16 every order is visited; above, four to each doubling."""
    if order <= _SINGLE_STEPS:
        return order - 1
    stride = 2 ** (order - 1).bit_length() // 8
    return (order - 1) // stride * stride


def search_together(searches: Sequence[ChainSearch], order: int) -> None:
    """Fills in their `found`. They share one effort, and one kind of time."""
    pending = [search for search in searches if order not in search.found]
    growing = [search for search in pending if search.problem.is_likelihood]
    seeded = [search for search in pending if not search.problem.is_likelihood]
    if growing and order > 1:
        search_together(growing, order_below(order))
    if seeded:
        with contextlib.suppress(NoFiniteStart):
            seeds = dict.fromkeys(seed for search in seeded for seed in search.seeds)
            search_together(list(seeds), order)

    for kind, find in ((growing, _grown), (seeded, _from_seeds)):
        with contextlib.ExitStack() as locks:
            for search in kind:
                locks.enter_context(holding(search.lock(order)))
            # Another thread may have found them meanwhile.
            if left := [search for search in kind if order not in search.found]:
                for search, best in zip(left, find(left, order), strict=True):
                    search.found[order] = best


def _grown(searches: list[ChainSearch], order: int) -> list[list[Outcome[Chain]]]:
    effort, sources = searches[0].problem.effort, [search.source(order) for search in searches]
    starts, kept = [moves.erlang_chains(Owners.of(sources, 1), order)], []
    if order > 1:
        parents = [[o.point for o in search.found[order_below(order)]] for search in searches]
        shares = np.array([0.5 if rank else 1.0 for each in parents for rank in range(len(each))])
        children = moves.grown(Chains.of(sources, parents), shares)
        while children.order < order:
            children = moves.one_more(children.sorted())
        starts += [children, moves.random_chains(Owners.of(sources, effort.starts // 2), order)]
        kept.append(Chains.of(sources, [[each[0].lengthened(order)] for each in parents]))
    lower = order_below(order)
    for count in effort.for_growth(order).modes():
        lower = order_below(lower)
        if lower > 0 and count:
            older = [[search.found[lower][0].point] * count for search in searches]
            starts.append(moves.with_mode(Chains.of(sources, older), order - lower))
    if sources[0].summary.discrete:
        clocks = Chains.of(sources, [[moves.clock_chain(order, s.summary)] for s in sources])
        starts.append(clocks)
        kept.append(clocks)
    chains = joined(*kept, moves.loosened(joined(*starts)))
    best = _improved(searches, chains, effort.for_growth(order))
    searches[0].descents.monitor.on_order(order)
    return best


def _from_seeds(searches: list[ChainSearch], order: int) -> list[list[Outcome[Chain]]]:
    effort, sources = searches[0].problem.effort, [search.source(order, 1) for search in searches]
    known = [
        [chain for seed in search.seeds for chain in seed.as_starts(order, search.problem.summary)]
        for search in searches
    ]
    starts = []
    if any(known):
        leaders = Chains.of(sources, [chains[:1] * effort.starts for chains in known])
        starts += [Chains.of(sources, known), moves.relocated(leaders)]
    starts.append(moves.erlang_chains(Owners.of(sources, 1), order))
    starts.append(moves.random_chains(Owners.of(sources, effort.starts), order))
    chains = moves.loosened(joined(*starts))
    # Loosening these would throw them out of the narrow valley of a heavy term.
    kept = [s.milder.as_starts(order, s.problem.summary) if s.milder else [] for s in searches]
    if any(kept):
        chains = joined(chains, Chains.of(sources, kept))
    return _improved(searches, chains, effort)


def _improved(
    searches: list[ChainSearch], starts: Chains, effort: Effort
) -> list[list[Outcome[Chain]]]:
    """Descend from the starts; then from the winners, with their phases moved about. Where that
    finds a better optimum there may be more, so it does not count as one of the shuffles."""
    order, sources = starts.order, starts.owners.sources
    best: list[list[Outcome[Chain]]] = [[] for _ in searches]
    going = list(range(len(searches)))
    shuffles = [effort.shuffles if order > 2 else 0 for _ in going]
    for _ in range(1 + _MOST_EXTRA_SHUFFLES + effort.shuffles):
        chains = starts.by_owner()
        plans = [
            searches[i].descents.plan([chains[i]], effort.schedule(len(chains[i].rates), order))
            for i in going
        ]
        for i, found in zip(going, descend_together(plans), strict=True):
            if best[i] and not _is_clearly_better(found[0], best[i][0]):
                shuffles[i] -= 1
            best[i] = distinct(best[i] + found)[: effort.beam]
        going = [i for i in going if shuffles[i]]
        if not going:
            break
        winners = [
            [found[min(rank, len(found)) - 1].point for rank in _ranks(source, effort)]
            if left
            else []
            for found, source, left in zip(best, sources, shuffles, strict=True)
        ]
        starts = moves.loosened(moves.relocated(Chains.of(sources, winners)))
    return best


def _is_clearly_better(new: Outcome[Chain], old: Outcome[Chain]) -> bool:
    return new.rank() < (old.violation, old.merit - 1e-5 * min(abs(old.merit), 1))


def _ranks(source: Source, effort: Effort) -> list[int]:
    """Which winners to shuffle: mostly the first."""
    return source.rng.geometric(0.6, 2 * effort.starts).tolist()
