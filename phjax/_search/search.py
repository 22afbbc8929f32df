"""Finds good starts for any model: chains by growth, all else from them and by chance."""

from __future__ import annotations

from collections.abc import Callable
from typing import cast

from phjax._distributions.canonical import Chain
from phjax._kernels.matrix import PhaseKernel
from phjax._representations.structure import Point
from phjax._search import moves
from phjax._search.branches import by_mean, search_branches
from phjax._search.descents import ChainDescents, ContourDescents, ExactChainDescents, ModelDescents
from phjax._search.growth import Growth, improve
from phjax._search.halving import Schedule
from phjax._search.outcome import Outcome, distinct
from phjax._search.problem import Problem
from phjax.solvers._solve import NoFiniteStart


class ChainSearch:
    """The best acyclic fits by one kernel. A likelihood grows them; any other loss starts from the
    likelihood's."""

    def __init__(
        self, descents: ChainDescents, seeds: ChainSearch | None, on_order: Callable[[int], object]
    ) -> None:
        problem, self.descents, self._seeds = descents.problem, descents, seeds
        self._growth = Growth(
            descents, problem.summary, problem.effort, problem.request.seed, on_order
        )
        self._found: dict[int, list[Outcome[Chain]]] = {}

    def best(self, order: int) -> list[Outcome[Chain]]:
        problem = self.descents.problem
        if problem.is_likelihood:
            return self._growth.best(order)
        if order not in self._found:
            summary, effort, rng = problem.summary, problem.effort, problem.rng(order, 1)
            starts = []
            if self._seeds is not None:
                starts += [outcome.point for outcome in self._seeds.best(order)]
                starts += [moves.relocated(starts[0], summary, rng) for _ in range(effort.starts)]
            starts.append(moves.erlang_chain(order, summary))
            starts += [moves.random_chain(order, summary, rng) for _ in range(effort.starts)]
            self._found[order] = improve(self.descents, [], starts, summary, effort, rng)
        return self._found[order]


class Search:
    """Remembers what it has found, so that the orders and models of a sweep share the work.

    `between_calls` may raise to stop it. `chain_searches` are in the order to try: each is slower
    and more exact than the last.
    """

    def __init__(
        self,
        problem: Problem,
        between_calls: Callable[[], None] = lambda: None,
        on_order: Callable[[int], object] = lambda order: None,
    ) -> None:
        self.problem, self.model_descents = problem, ModelDescents(problem, between_calls)
        seed, self._seeds = problem.seed_likelihood, None
        if seed is not None and seed is not problem:
            self._seeds = Search(seed, between_calls, on_order).chain_searches[0]
        kernels: list[ChainDescents] = (
            [] if problem.discrete else [ContourDescents(problem, between_calls)]
        )
        kernels.append(ExactChainDescents(self.model_descents, between_calls))
        self.chain_searches: list[ChainSearch] = [
            ChainSearch(descents, self._seeds, on_order) for descents in kernels
        ]

    def mixtures(self, order: int) -> list[Outcome[Point]]:
        """The best Erlang mixtures, whatever their branches."""
        problem = self.problem
        if problem.reads_branches:
            raise ValueError(
                "A constraint here bounds each branch, so it cannot compare branch structures. "
                "Name one, as in ph.HyperErlang((2, 3))."
            )
        found = search_branches(
            self.model_descents, order, problem.summary, problem.effort, problem.rng(order, 2)
        )
        if not problem.is_phase_invariant(order):
            return found
        return [outcome.at(by_mean(outcome.point)) for outcome in found]

    def points(self, given: Point) -> list[Outcome[Point]]:
        """The best fits of one structure."""
        problem, order = self.problem, given.structure.order
        rng, descend = problem.rng(order, 3), self.model_descents
        embedded = (
            given.embedding(cast(PhaseKernel, fit.kernel()).dense())
            for fit in self._simpler_fits(given)
        )
        known = [point for point in embedded if point is not None]
        starts = [point.softened(floor, 0.0, rng) for point in known for floor in (0.01, 0.2)]
        count = problem.effort.starts * given.structure.traits.random_starts
        starts += [given.at_random(problem.summary, rng) for _ in range(count)]
        starts.append(given)
        schedule = problem.effort.schedule(
            len(known) + len(starts), max(2 * order, min(len(given.vector), 8))
        )
        # Fits that are already at rest would crowd slower but better ones out of the stages.
        found = descend(starts, schedule)
        return distinct(found + (self._at_rest(known) if known else []))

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
        chains = self.chain_searches[0] if invariant else self._seeds
        if chains is None:
            return []
        found = [
            chains.descents.as_point(outcome.point) for outcome in chains.best(structure.order)[:2]
        ]
        if invariant and (narrower := structure.simpler()) is not None:
            found.append(self.points(narrower)[0].point)
        return found
