"""The whole search for a built-in model: its growth, and the simpler fits that it must beat."""

from __future__ import annotations

from collections.abc import Sequence, Sized
from typing import TYPE_CHECKING, cast, final

import numpy as np

from phjax._arrivals.likelihood.terms import LONG_STRETCHES, MOST_OBSERVATIONS, WHOLE
from phjax._arrivals.models import ErlangHMM
from phjax._arrivals.routes import Routes
from phjax._arrivals.search import moves
from phjax._arrivals.search.growth import LAST_CHEAP_ORDER, RouteGrowth, routes_of
from phjax._arrivals.spaces import padded_states
from phjax._engine.models.representation import point_of
from phjax._engine.models.structure import Point
from phjax._engine.search.candidate import Candidate
from phjax._engine.search.effort import Effort
from phjax._engine.search.halving import Race, Schedule, run_races
from phjax._engine.search.outcome import Outcome, distinct
from phjax._engine.search.refinement import FINALISTS
from phjax._jobs.blame import unless_refused

if TYPE_CHECKING:
    from phjax._arrivals.search.problem import ArrivalProblem

# Fits that are already at rest need only be scored.
_SCORING = Schedule(stages=((1, 1),), max_steps=1, tolerance=1e-7)
# At a high order, a finalist may crawl along a ridge for thousands of steps and still lose. So only
# the one that leads after these steps on all the data goes on to the end.
_PLAY_OFF = Schedule(stages=((300, 1),), max_steps=300, tolerance=1e-8)
# A fit that is behind by more than this many nats on all the data will not catch up.
_HOPELESS = 2.0
# Survivors whose merits are this near, in nats a row for a likelihood, are taken for one optimum.
_SAME_MERIT = 1e-5


@final
class ProcessGrowth(RouteGrowth):
    """A growth whose races go on with long stretches of the data, and have fallbacks.

    An order's fallbacks are the best fit of the order below, and the renewal fit. They are at rest,
    and would crowd slower but better starts out of a race. So they join only its survivors, and no
    fit is ever behind them.
    """

    def __init__(
        self, problem: ArrivalProblem, easier: Sequence[ProcessGrowth], candidate: Candidate
    ) -> None:
        super().__init__(problem, easier, candidate.point)
        self._candidate, self._renewal_fits = candidate, problem.renewal_fits
        self._fallbacks: dict[int, list[Outcome[Point]]] = {}
        # For each order, the merits of the survivors so far, and where those went on to.
        self._survivors: dict[int, tuple[list[float], list[Outcome[Point]]]] = {}
        # Erlang states have few parameters and cheap steps. Their growth finds long chains of
        # phases that a general one, which adds a phase at a time, would never build.
        self._scouts = None
        if self.kind.holds_erlang_states and self._renewal_fits is not None:
            self._scouts = RouteGrowth(problem, (), point_of(ErlangHMM(1)))

    def compile_meanwhile(self, order: int) -> None:
        """Has spare threads compile the programs that the search will come to."""
        lower = self.lower_orders(order)[::-1]
        points = [
            self._example(each) for each in {padded_states(n): n for n in [*lower, order]}.values()
        ]
        self.descents.compile_meanwhile(*points, levels=(self.kind.racing_level, LONG_STRETCHES))

    def _example(self, order: int) -> Point:
        rng = self.problem.rng(order)
        return self.point_at(moves.at_random(self.kind.random_shapes(order, rng), self.scales, rng))

    def own_starts(self, order: int, rng: np.random.Generator) -> list[Point]:
        starts, renewal = super().own_starts(order, rng), self._renewal(order)
        if self._scouts is not None and order > 1:
            starts += [self.start_at(routes_of(fit.point), rng) for fit in self._scouts.best(order)]
        if self._candidate.kind is None and order == self._candidate.order:
            starts.append(self.point_at(routes_of(self.given)))

        at_rest = [] if renewal is None else [renewal]
        starts += [self.start_at(routes, rng) for routes in at_rest]
        if (below := self.order_below(order)) is not None:
            at_rest.append(routes_of(self.found[below][0].point).with_idle_phases(order))
        self._fallbacks[order] = [fit for routes in at_rest for fit in self._scored(routes)]
        return starts

    def random_count(self, order: int) -> int:
        is_scouted = self._scouts is not None and order > LAST_CHEAP_ORDER
        return 0 if is_scouted else super().random_count(order)

    def effort(self, order: int) -> Effort:
        """Optima that differ by little abound, so the last cheap order gets a longer search."""
        effort = super().effort(order)
        if order != LAST_CHEAP_ORDER:
            return effort
        return effort._replace(
            beam=effort.beam + 1, shuffles=effort.shuffles * 3, steps=effort.steps * 3 // 2
        )

    def race(self, starts: Sequence[Point], order: int) -> Race[Point]:
        schedule, magnitude = self.schedule(starts, order), self.problem.criterion(0).magnitude
        steps = schedule.stages[0][0]
        onward = Schedule(((steps, FINALISTS),), 3 * steps, schedule.tolerance)
        seen, reached = self._survivors.setdefault(order, ([], []))

        def on_long_stretches(survivors: list[Outcome[Point]]) -> list[Outcome[Point]]:
            # A later race often finds the earlier winners again, which need not go on twice.
            fresh = []
            for each in survivors:
                if all(abs(each.merit - merit) > _SAME_MERIT * magnitude(merit) for merit in seen):
                    fresh.append(each.point)
                    seen.append(each.merit)
            if fresh:
                reached.extend(self._on_long_stretches(fresh, onward))
            return distinct(reached + self._fallbacks[order])

        return self.descents.race(starts, schedule, level=self.kind.racing_level).then(
            on_long_stretches
        )

    def finalists(self, order: int) -> list[Outcome[Point]]:
        """The fits of this order that might be the best, after a descent on all the data."""
        rivals = distinct(self.best(order)[:FINALISTS] + self._fallbacks[order])
        size = (
            len(cast(Sized, self.problem.request.reference_target))
            if self.problem.is_likelihood
            else np.inf
        )
        if size > MOST_OBSERVATIONS[LONG_STRETCHES]:
            # Only a likelihood of all the data can tell which fits are hopeless.
            rivals = rivals[:FINALISTS]
        else:
            margin = self.problem.weights[0] * _HOPELESS / size
            rivals = [each for each in rivals if each.merit <= rivals[0].merit + margin]
        if order <= LAST_CHEAP_ORDER or len(rivals) == 1 or self.problem.request.constraints:
            return rivals
        return run_races([self.descents.race([e.point for e in rivals], _PLAY_OFF, level=WHOLE)])[0]

    def _renewal(self, order: int) -> Routes | None:
        if (fits := self._renewal_fits) is None or order == 1:
            return None
        return unless_refused(lambda: self.kind.renewal(fits, order), None)

    def _scored(self, routes: Routes) -> list[Outcome[Point]]:
        """The outcome of a descent of no length from this process, if its loss is finite."""
        point = self.point_at(routes)
        return unless_refused(lambda: self._on_long_stretches([point], _SCORING), [])

    def _on_long_stretches(self, points: list[Point], schedule: Schedule) -> list[Outcome[Point]]:
        return run_races([self.descents.race(points, schedule, level=LONG_STRETCHES)])[0]
