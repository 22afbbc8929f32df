"""The growing search: the best chains of each order start the next."""

from __future__ import annotations

import threading
from collections.abc import Callable, Sequence

import numpy as np

from phjax._distributions.canonical import Chain
from phjax._jobs.waiting import holding
from phjax._search import moves
from phjax._search.effort import Effort
from phjax._search.halving import Schedule
from phjax._search.outcome import Outcome, distinct
from phjax._targets.summary import TargetSummary

Descend = Callable[[Sequence[Chain], Schedule], list[Outcome[Chain]]]

_SINGLE_STEPS = 16


def order_below(order: int) -> int:
    """Up to 16 every order is visited; above, four to each doubling."""
    if order <= _SINGLE_STEPS:
        return order - 1
    stride = 2 ** (order - 1).bit_length() // 8
    return (order - 1) // stride * stride


class Growth:
    """Each order's result depends on the seed alone, not on which other orders are asked for."""

    def __init__(
        self,
        descend: Descend,
        summary: TargetSummary,
        effort: Effort,
        seed: int,
        on_order: Callable[[int], object],
    ) -> None:
        self.descend, self.summary, self.effort, self.seed = descend, summary, effort, seed
        self.on_order = on_order
        self.found: dict[int, list[Outcome[Chain]]] = {}
        self._locks: dict[int, threading.Lock] = {}

    def best(self, order: int) -> list[Outcome[Chain]]:
        if order not in self.found:
            parents = [found.point for found in self.best(order_below(order))] if order > 1 else []
            with holding(self._locks.setdefault(order, threading.Lock())):
                if order not in self.found:
                    self.found[order] = self._grown(parents, order)
                    self.on_order(order)
        return self.found[order]

    def _grown(self, parents: list[Chain], order: int) -> list[Outcome[Chain]]:
        rng, effort = np.random.default_rng([self.seed, order]), self.effort.for_growth(order)
        starts = [moves.erlang_chain(order, self.summary)]
        if parents:
            starts += self._children(parents, order, rng)
            count = self.effort.starts // 2
            starts += [moves.random_chain(order, self.summary, rng) for _ in range(count)]
        kept = [parent.lengthened(order) for parent in parents[:1]]
        if self.summary.discrete:
            kept.append(moves.clock_chain(order, self.summary))
            starts.append(kept[-1])
        return improve(self.descend, kept, starts, self.summary, effort, rng)

    def _children(self, parents: list[Chain], order: int, rng: np.random.Generator) -> list[Chain]:
        children = []
        for rank, parent in enumerate(parents):
            family = moves.grown(parent, self.summary, rng)
            if rank:
                family = [family[i] for i in rng.permutation(len(family))[: len(family) // 2]]
            for child in family:
                while len(child.rates) < order:
                    child = moves.one_more(child.sorted(), self.summary, rng)
                children.append(child)
        return children


def improve(
    descend: Descend,
    kept: list[Chain],
    starts: list[Chain],
    summary: TargetSummary,
    effort: Effort,
    rng: np.random.Generator,
) -> list[Outcome[Chain]]:
    """Descend from the starts, and from those `kept` as they are; then shuffle the winners."""
    order = len(starts[0].rates)
    best: list[Outcome[Chain]] = []
    for _ in range(1 + effort.shuffles if order > 2 else 1):
        if best:
            picks = np.minimum(rng.geometric(0.6, 2 * effort.starts), len(best)) - 1
            kept, starts = [], [moves.relocated(best[pick].point, summary, rng) for pick in picks]
        chains = kept + [moves.loosened(chain, summary) for chain in starts]
        best = distinct(best + descend(chains, effort.schedule(len(chains), order)))[: effort.beam]
    return best
