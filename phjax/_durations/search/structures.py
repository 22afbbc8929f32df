"""Finds good starts for any model: chains by growth, all else from them and by chance."""

from __future__ import annotations

import contextlib
from functools import cached_property
from typing import cast

from phjax._durations.kernels.base import Kernel
from phjax._durations.representations.named import CF1
from phjax._durations.search.branches import by_mean, search_branches
from phjax._durations.search.chain_growth import ChainSearch
from phjax._durations.search.shuffling import with_phases_shuffled
from phjax._durations.targets.sample import ProbabilityTable, Sample
from phjax._engine.descent.solve import NoFiniteStart
from phjax._engine.models.representation import point_of
from phjax._engine.models.structure import Point
from phjax._engine.search.descents import (
    ChainDescents,
    ContourDescents,
    ExactChainDescents,
    ModelDescents,
    level_for,
)
from phjax._engine.search.halving import Schedule
from phjax._engine.search.monitor import Monitor
from phjax._engine.search.outcome import Outcome, distinct
from phjax._engine.search.problem import Problem
from phjax._engine.search.request import Request
from phjax.losses import nll

# Shorter chains are found as well from random starts.
_LEAST_REGROWN = 3
_STIFFER = 1e4
_TOO_HEAVY = 1e12


class Search:
    """Remembers what it has found, so that the orders and models of a sweep share the work.

    `chain_searches` are in the order to try: each is slower and more exact than the last.
    `likelihood` is the search of the problem's seed likelihood, if the caller has one.
    """

    def __init__(
        self, problem: Problem, monitor: Monitor, likelihood: Search | None = None
    ) -> None:
        self.problem, self.monitor = problem, monitor
        self.model_descents = ModelDescents(problem, monitor, level_for(problem.highest_order))
        self.unconstrained: Search | None = None
        easier: list[Search] = []
        if problem.request.constraints:
            self.unconstrained = Search(problem.unconstrained(), monitor, likelihood)
            likelihood = self.unconstrained.likelihood()
            easier.append(self.unconstrained)
        elif likelihood is None and problem.seed_likelihood not in (None, problem):
            likelihood = Search(cast(Problem, problem.seed_likelihood), monitor)
        milder = problem.better_scaled()
        self._milder = None if milder is None else Search(milder, monitor, likelihood)
        if self._milder is not None:
            easier.insert(0, self._milder)
        if likelihood is not None and likelihood not in easier:
            easier.append(likelihood)
        self._likelihood = likelihood
        kernels: list[ChainDescents] = (
            [] if problem.discrete else [ContourDescents(problem, monitor)]
        )
        kernels.append(ExactChainDescents(self.model_descents))
        seeds = [search.chain_searches[0] for search in easier]
        self.chain_searches: list[ChainSearch] = [
            ChainSearch(kernel, seeds, None if milder is None else seeds[0]) for kernel in kernels
        ]

    def likelihood(self) -> Search | None:
        return self if self.problem.is_likelihood else self._likelihood

    @property
    def is_plain(self) -> bool:
        """Whether a candidate's own search is all that its best fit takes."""
        return self.unconstrained is None and self.tractable() is self

    def tractable(self) -> Search:
        """The first of itself and its milder searches in which descents can still move."""
        too_heavy = self.problem.has_user_functions and self.problem.heaviness.max() > _TOO_HEAVY
        return self._milder.tractable() if too_heavy and self._milder is not None else self

    @cached_property
    def feasibility(self) -> Search:
        return Search(self.problem.feasibility(), self.monitor, self._likelihood)

    @cached_property
    def stiff_descents(self) -> ModelDescents:
        """They cannot stray far from a start that meets the constraints."""
        return ModelDescents(self.problem.stiffened(_STIFFER), self.monitor)

    def mixtures(self, order: int) -> list[Outcome[Point]]:
        """The best Erlang mixtures, whatever their branches."""
        problem = self.problem
        found = search_branches(
            self.model_descents, order, problem.summary, problem.effort, problem.rng(order, 2)
        )
        if self._milder is not None:
            starts = [outcome.point for outcome in self._milder.mixtures(order)]
            schedule = problem.effort.schedule(len(starts), order)
            found = distinct(found + self.model_descents(starts, schedule))
        if not problem.is_phase_invariant(order):
            return found
        return [outcome.at(by_mean(outcome.point)) for outcome in found]

    def points(self, given: Point) -> list[Outcome[Point]]:
        """The best fits of one structure."""
        problem, order = self.problem, given.structure.order
        rng, descend = problem.rng(order, 3), self.model_descents
        embedded = (given.embedding(fit.kernel()) for fit in self._simpler_fits(given))
        known = [point for point in embedded if point is not None]
        starts = [point.softened(floor, 0.0, rng) for point in known for floor in (0.01, 0.2)]
        count = problem.effort.starts * given.structure.traits.random_starts
        starts += [given.at_random(problem.summary, rng) for _ in range(count)]
        starts.append(given)
        if self._milder is not None:
            starts += [outcome.point for outcome in self._milder.points(given)]
        schedule = problem.effort.schedule(
            len(known) + len(starts), max(2 * order, min(len(given.vector), 8))
        )
        # Fits that are already at rest would crowd slower but better ones out of the stages.
        found = descend(starts, schedule)
        if regrown := [point.softened(0.01, 0.0, rng) for point in self._regrown(found[0].point)]:
            with contextlib.suppress(NoFiniteStart):
                found += descend(regrown, schedule)
        found = with_phases_shuffled(descend, distinct(found), rng)
        return distinct(found + (self._at_rest(known) if known else []))

    def best_chains_for(self, sample: Sample, order: int) -> list[Kernel]:
        """By the likelihood of other rows, with this search's effort, seed and programs."""
        request = self.problem.request
        inner = Request(sample, nll(sample), (), None, request.effort, request.seed)
        problem = Problem(inner, point_of(CF1(order)), (), self.problem.traces)
        chains = Search(problem, Monitor(self.monitor.between_calls)).chain_searches[0]
        return [chains.descents.as_point(each.point).kernel() for each in chains.best(order)]

    def _regrown(self, point: Point) -> list[Point]:
        """For phases that run on another clock: the best chains for the target on that one."""
        structure = point.structure
        seen = structure.seen_by_phases(point.values, self.problem.summary)
        if seen is None or structure.order < _LEAST_REGROWN:
            return []
        table = ProbabilityTable(seen.unit * seen.times, seen.masses)
        kernels = self.best_chains_for(table, structure.order)
        points = (point.embedding(structure.around(kernel, point.vector)) for kernel in kernels)
        return [each for each in points if each is not None]

    def _at_rest(self, points: list[Point]) -> list[Outcome[Point]]:
        try:
            return self.model_descents(points, Schedule(((2, 1),), 2, 1e-7))
        except NoFiniteStart:
            return []

    def _simpler_fits(self, given: Point) -> list[Point]:
        structure, problem = given.structure, self.problem
        if not structure.traits.may_hold_chains or structure.order == 0:
            return []
        invariant = problem.is_phase_invariant(structure.order)
        search = self if invariant else self._likelihood
        if search is None:
            return []
        chains = search.chain_searches[0]
        found = [
            chains.descents.as_point(outcome.point) for outcome in chains.best(structure.order)[:2]
        ]
        if invariant and (narrower := structure.simpler()) is not None:
            found.append(self.points(narrower)[0].point)
        return found
