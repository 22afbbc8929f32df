"""Grows an arrival process from order to order."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, cast, final

import numpy as np

from phjax._arrivals.likelihood.terms import LONG_STRETCHES, MOST_OBSERVATIONS
from phjax._arrivals.routes import Routes
from phjax._arrivals.search import moves
from phjax._arrivals.search.kinds import kind_of
from phjax._arrivals.spaces import ErlangStatesStructure, RouteStructure
from phjax._engine.models.structure import Point
from phjax._engine.search.candidate import Candidate
from phjax._engine.search.growth import Growth, favouring_the_best
from phjax._engine.search.halving import Race, Schedule, run_races
from phjax._engine.search.outcome import Outcome, distinct
from phjax._engine.search.refinement import FINALISTS
from phjax._jobs.blame import unless_refused

if TYPE_CHECKING:
    from phjax._arrivals.search.problem import ArrivalProblem

# Up to this order, growth adds one phase at a time. Beyond it, it adds about a quarter of them.
_LAST_SINGLE_STEP = 16
# Fits that are already at rest need only be scored.
_SCORING = Schedule(stages=((1, 1),), max_steps=1, tolerance=1e-7)
# A fit that is behind by more than this many nats on all the data will not catch up.
_HOPELESS = 2.0


@final
class ProcessGrowth(Growth[Point]):
    """The growth of one kind of built-in model.

    Besides the races' winners, it keeps each order's fallbacks: the best fit of the order below,
    and the renewal fit. They are at rest, and would crowd slower but better starts out of a race.
    So they join only its survivors, and no fit is ever behind them.
    """

    def __init__(
        self, problem: ArrivalProblem, easier: Sequence[ProcessGrowth], candidate: Candidate
    ) -> None:
        super().__init__(problem.descents, easier)
        self._problem, self._candidate = problem, candidate
        self._kind, self._scales = kind_of(candidate.point), problem.scales
        # Frozen parameters belong to one order.
        self._is_grown = self._kind.is_grown and candidate.point.held is None
        self._fallbacks: dict[int, list[Outcome[Point]]] = {}

    def order_below(self, order: int) -> int | None:
        stride = 1 if order <= _LAST_SINGLE_STEP else 2 ** int(math.log2(order - 1) - 2)
        below = (order - 1) // stride * stride
        # With easier problems to give starts, a lower order is searched only if it is wanted too.
        is_wanted = not self.easier or below in self.problem.orders
        return below if below and self._is_grown and is_wanted else None

    @classmethod
    def starts(
        cls, growths: Sequence[ProcessGrowth], order: int, rngs: Sequence[np.random.Generator]
    ) -> list[list[Point]]:
        return [growth._starts(order, rng) for growth, rng in zip(growths, rngs, strict=True)]

    @classmethod
    def shuffled(
        cls,
        growths: Sequence[ProcessGrowth],
        winners: Sequence[Sequence[Point]],
        rngs: Sequence[np.random.Generator],
    ) -> list[list[Point]]:
        return [
            [growth._start(growth._shuffled(_routes(point), rng), rng) for point in points]
            for growth, points, rng in zip(growths, winners, rngs, strict=True)
        ]

    def race(self, starts: Sequence[Point], order: int) -> Race[Point]:
        """A race on short stretches of the data, whose survivors then go on with long ones."""
        schedule, beam = self.schedule(starts, order), self.effort(order).beam
        steps = schedule.stages[0][0]

        def on_long_stretches(survivors: list[Outcome[Point]]) -> list[Outcome[Point]]:
            onward = Schedule(((steps, min(FINALISTS, beam)),), 3 * steps, schedule.tolerance)
            points = [each.point for each in distinct(survivors)]
            return distinct(self._on_long_stretches(points, onward) + self._fallbacks[order])

        return self.descents.race(starts, schedule).then(on_long_stretches)

    def finalists(self, order: int) -> list[Outcome[Point]]:
        """The fits of this order that might be the best, after a descent on all the data."""
        best = self.best(order)
        rivals = distinct(best[:FINALISTS] + self._fallbacks[order])
        if not self._problem.is_likelihood:
            return rivals[:FINALISTS]
        # On stretches, the ranking is only as sure as one that had so few observations.
        seen = min(len(self.problem.request.reference_target), MOST_OBSERVATIONS[LONG_STRETCHES])
        is_whole = seen == len(self.problem.request.reference_target)
        margin = (_HOPELESS if is_whole else _HOPELESS + best[0].point.n_parameters) / seen
        margin *= self.problem.weights[0]
        return [each for each in rivals if each.merit <= rivals[0].merit + margin]

    def _starts(self, order: int, rng: np.random.Generator) -> list[Point]:
        """Random starts, and those made from the lower orders, the renewal fit and easier fits."""
        unit, kind, scales = self.effort(order).starts, self._kind, self._scales
        has_parents = (below := self.order_below(order)) is not None
        count = 1 if order == 1 else unit * (1 if has_parents else 4)
        drafts = [
            moves.at_random(kind.random_shapes(order, rng), scales, rng) for _ in range(count)
        ]
        at_rest = []
        if below is not None:
            parents = favouring_the_best(self.found[below], 3 * unit, rng)
            drafts += [self._grown(_routes(parent), order, rng) for parent in parents]
            at_rest.append(_routes(self.found[below][0].point).with_idle_phases(order))
        if order % 2 == 0 and order // 2 in self._orders_below(order):
            half = _routes(self.found[order // 2][0].point)
            if 2 * len(half.means) <= kind.most_states:
                drafts += [moves.doubled(half, scales, rng) for _ in range(unit // 4)]
        if (renewal := self._renewal(order)) is not None:
            drafts.append(renewal)
            at_rest.append(renewal)

        fallbacks = [self._point(routes) for routes in at_rest]
        self._fallbacks[order] = [each for point in fallbacks for each in self._scored(point)]
        starts = [self._start(routes, rng) for routes in drafts]
        easier = [fit.point for growth in self.easier for fit in growth.found.get(order, [])]
        starts += easier + [self._start(_routes(point), rng) for point in easier]
        if self._candidate.kind is None and order == self._candidate.order:
            starts.append(self._point(_routes(self._candidate.point)))
        return starts

    def _orders_below(self, order: int) -> list[int]:
        """The orders that growth passes through on its way to this one."""
        below = self.order_below(order)
        return [] if below is None else [below, *self._orders_below(below)]

    def _renewal(self, order: int) -> Routes | None:
        fits = self._problem.renewal_fits
        if fits is None or order == 1:
            return None
        return unless_refused(lambda: self._kind.renewal(fits, order), None)

    def _grown(self, routes: Routes, order: int, rng: np.random.Generator) -> Routes:
        """The process with phases added at random, until it has this order."""
        while routes.order < order:
            state, choice = int(rng.integers(len(routes.means))), rng.random()
            is_full = len(routes.means) >= self._kind.most_states
            # The more phases are missing, the fewer of them can be states of their own.
            lengthens = self._kind.has_long_states and choice < 1 - 0.7 / (order - routes.order)
            if lengthens or is_full:
                routes = moves.lengthened(routes, state)
            elif rng.random() < 0.6:
                routes = moves.split(routes, state, self._scales, rng)
            else:
                routes = moves.with_new_state(routes, self._scales, rng)
        return routes

    def _shuffled(self, routes: Routes, rng: np.random.Generator) -> Routes:
        """The process with a phase moved or, if its shapes are given, two states swapped."""
        states = len(routes.means)
        if self._is_grown:
            return self._grown(
                moves.shortened(routes, int(rng.integers(states))), routes.order, rng
            )
        places, pair = np.arange(states), rng.integers(states, size=2)
        places[pair] = places[pair[::-1]]
        means = routes.means[places] * rng.lognormal(0.0, 0.3, states)
        return routes._replace(means=means, arriving=routes.arriving[np.ix_(places, places)])

    def _start(self, routes: Routes, rng: np.random.Generator) -> Point:
        if not isinstance(self._kind.structure(routes), ErlangStatesStructure):
            routes = routes.in_phases()
        return self._point(moves.reopened(routes, self._scales, rng))

    def _point(self, routes: Routes) -> Point:
        """The model's point for the process, with any frozen parameters as the user gave them."""
        point, given = self._kind.point(routes), self._candidate.point
        return point if given.held is None else given.with_parameters(point.vector)

    def _scored(self, point: Point) -> list[Outcome[Point]]:
        return unless_refused(lambda: self._on_long_stretches([point], _SCORING), [])

    def _on_long_stretches(self, points: list[Point], schedule: Schedule) -> list[Outcome[Point]]:
        return run_races([self.descents.race(points, schedule, level=LONG_STRETCHES)])[0]


def _routes(point: Point) -> Routes:
    return cast(RouteStructure, point.structure).routes(point.vector)
