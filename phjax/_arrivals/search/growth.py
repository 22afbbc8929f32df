"""Grows an arrival process from order to order, by random changes to its best fits."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Self, cast

import numpy as np

from phjax._arrivals.routes import Routes
from phjax._arrivals.search import moves
from phjax._arrivals.search.kinds import model_kind_of
from phjax._arrivals.spaces import RouteStructure
from phjax._engine.models.structure import Point
from phjax._engine.search.effort import Effort, usual_size
from phjax._engine.search.growth import Growth, favouring_the_best
from phjax._engine.search.halving import Schedule

if TYPE_CHECKING:
    from phjax._arrivals.search.problem import ArrivalProblem

# Up to this order, growth adds one phase at a time. Beyond it, it adds up to a quarter of them.
_LAST_SINGLE_STEP = 16
# Above this order, a step costs several times as much, and races end sooner.
LAST_CHEAP_ORDER = 4
# There, a shuffle must gain this many nats a row to earn another.
_DEAR_GAIN = 5e-4
# The number of states, on average, that one growth adds. The other new phases lengthen old states.
_NEW_STATES = 0.7
# The share of the new states that are copies of an old one.
_SPLIT_SHARE = 0.6


class RouteGrowth(Growth[Point]):
    """The growth of the kind of built-in model that `given` is of, on short stretches of data."""

    def __init__(self, problem: ArrivalProblem, easier: Sequence[Self], given: Point) -> None:
        super().__init__(problem.descents, easier)
        self.given, self.kind, self.scales = given, model_kind_of(given), problem.scales
        # Frozen parameters belong to one order.
        self._is_grown = self.kind.is_grown and given.held is None

    def order_below(self, order: int) -> int | None:
        stride = 1 if order <= _LAST_SINGLE_STEP else 2 ** int(math.log2(order - 1) - 2)
        below = (order - 1) // stride * stride
        # With easier problems to give starts, a lower order is searched only if it is wanted too.
        is_wanted = not self.easier or below in self.problem.orders
        return below if below and self._is_grown and is_wanted else None

    @classmethod
    def starts(
        cls, growths: Sequence[Self], order: int, rngs: Sequence[np.random.Generator]
    ) -> list[list[Point]]:
        return [growth.own_starts(order, rng) for growth, rng in zip(growths, rngs, strict=True)]

    @classmethod
    def shuffled(
        cls,
        growths: Sequence[Self],
        winners: Sequence[Sequence[Point]],
        rngs: Sequence[np.random.Generator],
    ) -> list[list[Point]]:
        return [
            [growth.start_at(growth._shuffled(routes_of(point), rng), rng) for point in points]
            for growth, points, rng in zip(growths, winners, rngs, strict=True)
        ]

    def effort(self, order: int) -> Effort:
        """At a high order, only a large gain earns another shuffle.

        Races there end before their descents converge, so a small gain may only mean that the same
        optimum was followed further.
        """
        effort = self.problem.effort
        return effort._replace(least_gain=_DEAR_GAIN) if order > LAST_CHEAP_ORDER else effort

    def schedule(self, starts: Sequence[Point], order: int) -> Schedule:
        """Most starts differ from a good fit in one state, so no order needs longer stages."""
        schedule = self.effort(order).schedule(len(starts), usual_size(LAST_CHEAP_ORDER))
        is_dear = order > LAST_CHEAP_ORDER
        return schedule._replace(max_steps=schedule.max_steps // 2) if is_dear else schedule

    def own_starts(self, order: int, rng: np.random.Generator) -> list[Point]:
        """Random starts, and those made from the lower orders and from easier problems' fits."""
        unit, lower = self.effort(order).starts, self.lower_orders(order)
        count = 1 if order == 1 else self.random_count(order) if lower else 4 * unit
        shapes = (self.kind.random_shapes(order, rng) for _ in range(count))
        drafts = [moves.at_random(each, self.scales, rng) for each in shapes]
        if lower:
            parents = favouring_the_best(self.found[lower[0]], 2 * unit, rng)
            drafts += [self._grown(routes_of(parent), order, rng) for parent in parents]
        if (half := self._best_of_half(order)) is not None:
            # A likelihood seldom gains from slow regimes, but other losses often need them.
            copies = unit if self.easier else unit // 4
            drafts += [moves.doubled(half, self.scales, rng) for _ in range(copies)]
        easier = [fit.point for growth in self.easier for fit in growth.found.get(order, [])]
        drafts += map(routes_of, easier)
        return [self.start_at(routes, rng) for routes in drafts] + easier

    def random_count(self, order: int) -> int:
        """How many random starts to try, beside those that are grown."""
        return 2 * self.effort(order).starts

    def point_at(self, routes: Routes) -> Point:
        """The model's point for the process, with any frozen parameters as the user gave them."""
        point = self.kind.point(routes)
        return point if self.given.held is None else self.given.with_parameters(point.vector)

    def start_at(self, routes: Routes, rng: np.random.Generator) -> Point:
        """A point near the process, from which every move that the model allows can open."""
        return self.point_at(moves.reopened(routes_of(self.point_at(routes)), self.scales, rng))

    def lower_orders(self, order: int) -> list[int]:
        """The orders that growth passes through on its way to this one, the nearest first."""
        below = self.order_below(order)
        return [] if below is None else [below, *self.lower_orders(below)]

    def _best_of_half(self, order: int) -> Routes | None:
        """The best fit of half the order, from this growth or an easier one that has passed it."""
        growths: list[RouteGrowth] = [self, *self.easier]
        for growth in growths:
            if order / 2 in growth.lower_orders(order):
                half = routes_of(growth.found[order // 2][0].point)
                return half if 2 * len(half.means) <= self.kind.most_states else None
        return None

    def _grown(self, routes: Routes, order: int, rng: np.random.Generator) -> Routes:
        """The process with phases added at random, until it has this order."""
        while (missing := order - routes.order) > 0:
            state = int(rng.integers(len(routes.means)))
            lengthens = self.kind.has_long_states and rng.random() > _NEW_STATES / missing
            if lengthens or len(routes.means) >= self.kind.most_states:
                routes = moves.lengthened(routes, state)
            elif rng.random() < _SPLIT_SHARE:
                routes = moves.split(routes, state, self.scales, rng)
            else:
                routes = moves.with_new_state(routes, self.scales, rng)
        return routes

    def _shuffled(self, routes: Routes, rng: np.random.Generator) -> Routes:
        """The process with one or two phases moved or, if its shapes are fixed, states swapped."""
        order, states = routes.order, len(routes.means)
        if self._is_grown:
            for _ in range(rng.integers(1, 3)):
                routes = moves.shortened(routes, int(rng.integers(len(routes.means))))
            return self._grown(routes, order, rng)
        places, pair = np.arange(states), rng.integers(states, size=2)
        places[pair] = places[pair[::-1]]
        silent, arriving = (each[np.ix_(places, places)] for each in routes[2:])
        means = routes.means[places] * rng.lognormal(0.0, 0.3, states)
        return Routes(means, routes.shapes, silent, arriving)


def routes_of(point: Point) -> Routes:
    return cast(RouteStructure, point.structure).routes(point.vector)
