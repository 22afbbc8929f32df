"""Growth by order: the best fits of each order make the starts of the next.

A model of a high order has many local optima, and random starts seldom find the best. A good fit of
the order below is usually one small change away from it.
"""

from __future__ import annotations

import abc
import contextlib
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Generic, Self, TypeVar, final

import numpy as np

from phjax._engine.descent.solve import NoFiniteStart
from phjax._engine.models.representation import model_at, point_of
from phjax._engine.models.structure import Model, Point
from phjax._engine.search.candidate import Candidate, as_candidate
from phjax._engine.search.descents import Descents
from phjax._engine.search.effort import Effort
from phjax._engine.search.halving import Schedule, run_races
from phjax._engine.search.outcome import Outcome, Place, distinct
from phjax._errors import InputError
from phjax._jobs.waiting import holding

_MOST_EXTRA_SHUFFLES = 2
# Tells the random starts of a growth that has seeds from those of its seeds.
_SEEDED_STREAM = 1
_RANDOM_STARTS = 3

Found = TypeVar("Found")


class Growth(abc.ABC, Generic[Place]):
    """Finds and remembers one problem's best fits at each order.

    A subclass says how to make starts. It does so for many problems at once, each with its own
    generator, so that no result depends on what else is searched for.

    Attributes:
        seeds: The growths of easier problems, whose fits of the same order are starts here.
        found: The best distinct fits of each order so far, best first.
    """

    def __init__(self, descents: Descents[Place], seeds: Sequence[Self]) -> None:
        self.problem, self.descents, self.seeds = descents.problem, descents, seeds
        self.found: dict[int, list[Outcome[Place]]] = {}
        self._locks: dict[int, threading.Lock] = {}

    def best(self, order: int) -> list[Outcome[Place]]:
        grow_together([self], order)
        return self.found[order]

    def lock(self, order: int) -> threading.Lock:
        return self._locks.setdefault(order, threading.Lock())

    @abc.abstractmethod
    def order_below(self, order: int) -> int | None:
        """The order whose fits this one's starts are made from, if there is one."""

    @classmethod
    @abc.abstractmethod
    def starts(
        cls, growths: Sequence[Self], order: int, rngs: Sequence[np.random.Generator]
    ) -> list[list[Place]]:
        """Each growth's first starts. Its lower orders and its seeds have been searched."""

    @classmethod
    @abc.abstractmethod
    def shuffled(
        cls,
        growths: Sequence[Self],
        winners: Sequence[Sequence[Place]],
        rngs: Sequence[np.random.Generator],
    ) -> list[list[Place]]:
        """For each growth, a new start from each of its winners."""

    def effort(self, order: int) -> Effort:
        return self.problem.effort

    def schedule(self, starts: Sequence[Place], order: int) -> Schedule:
        """That of a race among these starts."""
        return self.effort(order).schedule(len(starts), max(2 * order, 8))


def grow_together(growths: Sequence[Growth[Place]], order: int) -> None:
    """Fills in `found` at this order, for growths of one class whose races can share batches."""
    pending = [growth for growth in growths if order not in growth.found]
    for is_likelihood in (True, False):
        if not (alike := [g for g in pending if g.problem.is_likelihood == is_likelihood]):
            continue
        if (below := alike[0].order_below(order)) is not None:
            grow_together(alike, below)
        # A seed with no finite start only gives no starts.
        with contextlib.suppress(NoFiniteStart):
            grow_together(list(dict.fromkeys(s for growth in alike for s in growth.seeds)), order)

        with contextlib.ExitStack() as locks:
            for growth in alike:
                locks.enter_context(holding(growth.lock(order)))
            # Another thread may have searched them meanwhile.
            if left := [growth for growth in alike if order not in growth.found]:
                for growth, best in zip(left, _search_order(left, order), strict=True):
                    growth.found[order] = best
                if is_likelihood:
                    left[0].problem.monitor.on_order(order)


def _search_order(growths: list[Growth[Place]], order: int) -> list[list[Outcome[Place]]]:
    """An iterated local search (Lourenço, Martin and Stützle 2003), for each growth."""
    first, effort = growths[0], growths[0].effort(order)
    stream = () if first.problem.is_likelihood else (_SEEDED_STREAM,)
    rngs = [growth.problem.rng(order, *stream) for growth in growths]
    starts = first.starts(growths, order, rngs)
    best: list[list[Outcome[Place]]] = [[] for _ in growths]
    going = list(range(len(growths)))
    # The lowest orders have too few optima for shuffles to find another.
    shuffles = [effort.shuffles if order > 2 else 0 for _ in growths]

    for _ in range(1 + _MOST_EXTRA_SHUFFLES + effort.shuffles):
        races = [
            growths[i].descents.race(starts[i], growths[i].schedule(starts[i], order))
            for i in going
        ]
        for i, found in zip(going, run_races(races), strict=True):
            # Where a shuffle finds a better optimum there may be more, so it is not counted.
            if best[i] and not _is_clearly_better(found[0], best[i][0]):
                shuffles[i] -= 1
            best[i] = distinct(best[i] + found)[: effort.beam]
        going = [i for i in going if shuffles[i]]
        if not going:
            break

        # The next starts come from the winners, and mostly from the first of them.
        winners: list[list[Place]] = [[] for _ in growths]
        for i in going:
            ranks = np.minimum(rngs[i].geometric(0.6, 2 * effort.starts), len(best[i]))
            winners[i] = [best[i][rank - 1].point for rank in ranks.tolist()]
        starts = first.shuffled(growths, winners, rngs)
    return best


def _is_clearly_better(new: Outcome[Place], old: Outcome[Place]) -> bool:
    return new.rank() < (old.violation, old.merit - 1e-5 * min(abs(old.merit), 1))


@final
class FamilyGrowth(Growth[Point]):
    """The growth of a candidate's models, by its family's `start` and `grow`.

    Only a class of models has lower orders to grow from.
    """

    def __init__(
        self, descents: Descents[Point], seeds: Sequence[FamilyGrowth], candidate: Candidate
    ) -> None:
        super().__init__(descents, seeds)
        self._candidate = candidate

    def order_below(self, order: int) -> int | None:
        return order - 1 if order > 1 and self._candidate.kind is not None else None

    @classmethod
    def starts(
        cls, growths: Sequence[FamilyGrowth], order: int, rngs: Sequence[np.random.Generator]
    ) -> list[list[Point]]:
        return [growth._starts(order, rng) for growth, rng in zip(growths, rngs, strict=True)]

    @classmethod
    def shuffled(
        cls,
        growths: Sequence[FamilyGrowth],
        winners: Sequence[Sequence[Point]],
        rngs: Sequence[np.random.Generator],
    ) -> list[list[Point]]:
        return [
            [growth.problem.at_random(point, rng) for point in points]
            for growth, points, rng in zip(growths, winners, rngs, strict=True)
        ]

    def _starts(self, order: int, rng: np.random.Generator) -> list[Point]:
        problem, kind, given = self.problem, self._candidate.kind, self._candidate.point
        family, data = problem.request.family, problem.request.reference_target
        if kind is not None:
            given = as_candidate(family, kind, order).point
        count = _RANDOM_STARTS * problem.effort.starts
        starts = [given, *(problem.at_random(given, rng) for _ in range(count))]
        starts += [outcome.point for seed in self.seeds for outcome in seed.found.get(order, [])]
        if (below := self.order_below(order)) is not None and data is not None:
            for parent in self.found[below]:
                children = family.grow(model_at(parent.point), data, rng)
                starts += [with_values_of(given, child, "grow") for child in children]
        return starts


def with_values_of(point: Point, model: Model, method: str) -> Point:
    """The point with the parameters of a model that this method of a family has given."""
    other = point_of(model)
    if not (point.structure.is_same(other.structure) and other.size == point.size):
        raise InputError(
            f"The family's {method} gave a {other.structure.label} with {other.size} parameters, "
            f"where a {point.structure.label} with {point.size} is needed."
        )
    return point.with_parameters(other.values)


def while_gaining(
    sizes: Iterable[int],
    fit: Callable[[int], Found | None],
    rank: Callable[[Found], tuple[float, float]],
    patience: int,
    least_gain: float = 0.0,
) -> Iterator[Found]:
    """Fits of rising size, until `patience` more sizes have brought no gain.

    `rank` gives a fit's violation of the constraints, and then a criterion that charges for its
    size. A size at which `fit` gives None is passed over.
    """
    best, best_size = None, 0
    for size in sizes:
        if (found := fit(size)) is None:
            continue
        yield found
        violation, criterion = rank(found)
        if best is None or (violation, criterion + least_gain) < best:
            best, best_size = (violation, criterion), size
        elif size >= best_size + patience:
            return
