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
from phjax._engine.search.effort import Effort, usual_size
from phjax._engine.search.halving import Race, Schedule, run_races
from phjax._engine.search.outcome import Outcome, Place, distinct
from phjax._errors import InputError
from phjax._jobs.waiting import holding

# A shuffle that finds a better optimum earns another, up to this many at one order.
_MOST_EXTRA_SHUFFLES = 2
# Up to this order, there are too few optima for shuffles to find another.
_LAST_UNSHUFFLED_ORDER = 2
# The chance that a new start is made from the best fit; failing that, from the next, and so on.
_CHANCE_OF_LEADER = 0.6
# This random stream keeps the starts of any other criterion apart from the likelihood's.
_CRITERION_STREAM = 1
# The number of random starts at each order, in the effort's unit of starts.
_RANDOM_STARTS = 3

Found = TypeVar("Found")


class Growth(abc.ABC, Generic[Place]):
    """One problem's search from order to order, which remembers the best fits of each.

    A subclass says how to make starts. It does so for many problems at once, each with its own
    generator, so that no result depends on what else is searched for.

    Attributes:
        easier: The growths of easier problems, whose fits of the same order are starts here.
        found: The best distinct fits of each order so far, best first.
    """

    def __init__(self, descents: Descents[Place], easier: Sequence[Self]) -> None:
        self.problem, self.descents, self.easier = descents.problem, descents, easier
        self.found: dict[int, list[Outcome[Place]]] = {}
        self._locks: dict[int, threading.Lock] = {}

    def best(self, order: int) -> list[Outcome[Place]]:
        """The best distinct fits of this order, which are searched for if not yet known."""
        grow_together([self], order)
        return self.found[order]

    def lock(self, order: int) -> threading.Lock:
        """The lock that a thread holds while it searches this order."""
        return self._locks.setdefault(order, threading.Lock())

    @abc.abstractmethod
    def order_below(self, order: int) -> int | None:
        """The order whose fits this one's starts are made from, if there is one."""

    @classmethod
    @abc.abstractmethod
    def starts(
        cls, growths: Sequence[Self], order: int, rngs: Sequence[np.random.Generator]
    ) -> list[list[Place]]:
        """Each growth's first starts. Lower orders and easier problems have been searched."""

    @classmethod
    @abc.abstractmethod
    def shuffled(
        cls,
        growths: Sequence[Self],
        winners: Sequence[Sequence[Place]],
        rngs: Sequence[np.random.Generator],
    ) -> list[list[Place]]:
        """Makes, for each growth, a new start from each of its winners."""

    def effort(self, order: int) -> Effort:
        return self.problem.effort

    def schedule(self, starts: Sequence[Place], order: int) -> Schedule:
        """The schedule of a race among these starts, at this order."""
        return self.effort(order).schedule(len(starts), usual_size(order))

    def race(self, starts: Sequence[Place], order: int) -> Race[Place]:
        """Sets up the race among these starts, at this order."""
        return self.descents.race(starts, self.schedule(starts, order))


def grow_together(growths: Sequence[Growth[Place]], order: int) -> None:
    """Fills in `found` at this order, for growths of one class whose races can share batches."""
    pending = [growth for growth in growths if order not in growth.found]
    # Likelihoods go first, since their fits are starts for the other criteria.
    for is_likelihood in (True, False):
        alike = [growth for growth in pending if growth.problem.is_likelihood == is_likelihood]
        if not alike:
            continue

        # The starts are made from the order below, and from easier problems' fits of this order.
        if (below := alike[0].order_below(order)) is not None:
            grow_together(alike, below)
        easier = list(dict.fromkeys(each for growth in alike for each in growth.easier))
        # An easier problem with no finite start only gives no starts.
        with contextlib.suppress(NoFiniteStart):
            grow_together(easier, order)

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
    """Finds each growth's best fits of one order.

    This is an iterated local search (Lourenço, Martin and Stützle 2003): a race is run, its winners
    are shuffled into new starts, and those race in turn.
    """
    first, effort = growths[0], growths[0].effort(order)
    stream = () if first.problem.is_likelihood else (_CRITERION_STREAM,)
    rngs = [growth.problem.rng(order, *stream) for growth in growths]
    starts = first.starts(growths, order, rngs)
    best: list[list[Outcome[Place]]] = [[] for _ in growths]
    going = list(range(len(growths)))
    shuffles_left = [effort.shuffles if order > _LAST_UNSHUFFLED_ORDER else 0 for _ in growths]

    for _ in range(1 + _MOST_EXTRA_SHUFFLES + effort.shuffles):
        # The growths that are still going race side by side, so that they share batches.
        races = [growths[i].race(starts[i], order) for i in going]
        for i, found in zip(going, run_races(races), strict=True):
            # Only a shuffle that finds nothing better uses up the budget.
            if best[i] and not is_clearly_better(found[0], best[i][0], effort.least_gain):
                shuffles_left[i] -= 1
            best[i] = distinct(best[i] + found)[: effort.beam]
        going = [i for i in going if shuffles_left[i]]
        if not going:
            break

        # The next starts come from the winners, and mostly from the first of them.
        winners: list[list[Place]] = [[] for _ in growths]
        for i in going:
            winners[i] = favouring_the_best(best[i], 2 * effort.starts, rngs[i])
        starts = first.shuffled(growths, winners, rngs)
    return best


def favouring_the_best(
    ranked: Sequence[Outcome[Place]], count: int, rng: np.random.Generator
) -> list[Place]:
    """Draws `count` of these fits with replacement, with chances that fall geometrically."""
    ranks = np.minimum(rng.geometric(_CHANCE_OF_LEADER, count), len(ranked))
    return [ranked[rank - 1].point for rank in ranks.tolist()]


def is_clearly_better(new: Outcome[Place], old: Outcome[Place], least_gain: float) -> bool:
    """Whether the new fit gains this much, which is relative where the merit is below 1."""
    violation, merit = old.rank()
    return new.rank() < (violation, merit - least_gain * min(abs(merit), 1))


def raced_while_gaining(
    found: list[Outcome[Place]],
    race_from: Callable[[list[Outcome[Place]]], list[Outcome[Place]]],
    is_gain: Callable[[Outcome[Place], Outcome[Place]], bool],
    most_rounds: int,
) -> list[Outcome[Place]]:
    """Races new starts made from the fits found so far, until a round brings no gain.

    This is the local search of one problem, which `_search_order` runs for many in step.
    `is_gain` takes the new leader and the old one.
    """
    for _ in range(most_rounds):
        leader = found[0]
        found = distinct(found + race_from(found))
        if not is_gain(found[0], leader):
            break
    return found


@final
class FamilyGrowth(Growth[Point]):
    """The growth of a candidate's models, by its family's `start` and `grow`.

    Only a class of models has lower orders to grow from.
    """

    def __init__(
        self, descents: Descents[Point], easier: Sequence[FamilyGrowth], candidate: Candidate
    ) -> None:
        super().__init__(descents, easier)
        self._candidate = candidate

    def order_below(self, order: int) -> int | None:
        below = self.problem.request.family._order_below(order)
        # With easier problems to give starts, a lower order is searched only if it is wanted too.
        is_wanted = not self.easier or below in self.problem.orders
        return below if self._candidate.kind is not None and is_wanted else None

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
        """The candidate's own values, random points, easier fits, and grown lower orders."""
        problem, kind, given = self.problem, self._candidate.kind, self._candidate.point
        family, data = problem.request.family, problem.request.reference_target
        if kind is not None:
            given = as_candidate(family, kind, order).point
        count = _RANDOM_STARTS * problem.effort.starts
        starts = [given, *(problem.at_random(given, rng) for _ in range(count))]
        starts += [outcome.point for each in self.easier for outcome in each.found.get(order, [])]
        if (below := self.order_below(order)) is not None and data is not None:
            for parent in self.found[below]:
                children = family.grow(model_at(parent.point), data, rng)
                starts += [with_values_of(given, child, "grow") for child in children]
        return starts


def with_values_of(point: Point, model: Model, method: str) -> Point:
    """Returns the point with the parameters of `model`, which must have the same structure.

    `method` names the family's method that gave the model, for the error message.
    """
    other = point_of(model)
    if not point.structure.is_same(other.structure):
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
    """Yields fits of rising size, until `patience` more sizes have brought no gain.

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
