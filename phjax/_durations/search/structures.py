"""The search for any one structure, from the best chains that it holds and from chance."""

from __future__ import annotations

import contextlib
from typing import TYPE_CHECKING

import numpy as np

from phjax._durations.distributions.canonical import Chain
from phjax._durations.kernels.base import Kernel
from phjax._durations.losses.likelihood import nll
from phjax._durations.representations.embedding import embedding, with_wrappers
from phjax._durations.representations.named import CF1
from phjax._durations.representations.wrapped_structure import core_of
from phjax._durations.search import moves
from phjax._durations.search.boundaries import softened
from phjax._durations.search.chain_descents import as_point
from phjax._durations.search.chains import RowSources, StartSource
from phjax._durations.search.random_starts import seen_by_phases
from phjax._durations.search.shuffling import with_phases_shuffled
from phjax._durations.search.traits import may_hold_chains, narrower, random_starts
from phjax._durations.targets.sample import ProbabilityTable, Sample
from phjax._durations.targets.summary import TargetSummary
from phjax._engine.descent.solve import NoFiniteStart
from phjax._engine.models.representation import point_of
from phjax._engine.models.structure import Point, Structure
from phjax._engine.search.candidate import Candidate
from phjax._engine.search.halving import Schedule
from phjax._engine.search.monitor import Monitor
from phjax._engine.search.outcome import Outcome, distinct

if TYPE_CHECKING:
    from phjax._durations.problem import DurationProblem

_STRUCTURE_STREAM = 3
# Shorter chains are found as well from random starts.
_LEAST_REGROWN = 3
# The least weights with which a known fit starts: one stays near that fit, and one strays from it.
_LOW_FLOOR, _HIGH_FLOOR = 0.01, 0.2
# Fits that are already at rest need only a few steps.
_BRIEF_RACE = Schedule(stages=((2, 1),), max_steps=2, tolerance=1e-7)


def best_points(problem: DurationProblem, given: Point) -> list[Outcome[Point]]:
    """The best fits of this point's structure, best first."""
    order, effort, descend = given.structure.order, problem.effort, problem.descents
    rng = problem.rng(order, _STRUCTURE_STREAM)
    descend.compile_meanwhile(given)
    if _is_regrown(given.structure):
        # `_regrown` will grow chains later, by a program that is the same for any target.
        inner = _chain_problem(problem, _as_table(problem.summary), order)
        inner.chain_growths[0].descents.compile_meanwhile(Chain(np.ones(1), np.ones(1)))

    # The fits of simpler structures are good starts, once their zero weights are free to move.
    embedded = (embedding(given, fit.kernel()) for fit in _simpler_fits(problem, given))
    known = [point for point in embedded if point is not None]
    floors = (_LOW_FLOOR, _HIGH_FLOOR)
    starts = [softened(point, floor, 0.0, rng) for point in known for floor in floors]

    # They race against random points, the given point, and the fits of any milder problem.
    count = effort.starts * random_starts(given.structure)
    starts += [*(problem.at_random(given, rng) for _ in range(count)), given]
    if problem.milder is not None:
        starts += [outcome.point for outcome in best_points(problem.milder, given)]
    schedule = effort.schedule(len(known) + len(starts), max(2 * order, min(given.size, 8)))
    found = descend(starts, schedule)

    # Once a transform, a delay or a cure is about right, chains can be grown for what it leaves.
    regrown = [softened(each, _LOW_FLOOR, 0.0, rng) for each in _regrown(problem, found[0].point)]
    if regrown:
        with contextlib.suppress(NoFiniteStart):
            found += descend(regrown, schedule)
    found = with_phases_shuffled(descend, distinct(found), rng)

    # The simpler fits are already at rest, and would have crowded slower but better starts out of
    # the race. They join only now.
    if known:
        with contextlib.suppress(NoFiniteStart):
            found += descend(known, _BRIEF_RACE)
    return distinct(found)


def best_chains_for(problem: DurationProblem, sample: Sample, order: int) -> list[Kernel]:
    """The most likely chains for another sample, by this problem's effort, seed and programs."""
    inner = _chain_problem(problem, sample, order)
    return [as_point(inner, each.point).kernel() for each in inner.chain_growths[0].best(order)]


def two_phase_starts_for(problem: DurationProblem, sample: Sample) -> list[Kernel]:
    """The chains from which `best_chains_for` would begin at order 2. They need no program."""
    inner = _chain_problem(problem, sample, 2)
    sources = RowSources.of([StartSource(inner.summary, inner.rng(2))], 1)
    (stack,) = moves.grown(moves.erlang_chains(sources, 1), np.ones(1)).sorted().by_data_set()
    return [as_point(inner, chain).kernel() for chain in map(Chain, *stack)]


def _chain_problem(problem: DurationProblem, sample: Sample, order: int) -> DurationProblem:
    return type(problem)(
        problem.request.only(nll(sample), sample),
        [Candidate(point_of(CF1(order)))],
        Monitor(problem.monitor.between_calls),
        problem.traces,
    )


def _as_table(summary: TargetSummary) -> ProbabilityTable:
    return ProbabilityTable(summary.unit * summary.times, summary.masses)


def _is_regrown(structure: Structure) -> bool:
    is_on_another_clock = may_hold_chains(core_of(structure)) and not may_hold_chains(structure)
    return is_on_another_clock and structure.order >= _LEAST_REGROWN


def _regrown(problem: DurationProblem, point: Point) -> list[Point]:
    """New starts for a point whose phases run on another clock, as under a transform.

    They keep the point's wrappers, around the best chains for the target as seen on that clock.
    """
    if not _is_regrown(point.structure):
        return []
    table = _as_table(seen_by_phases(point, problem.summary))
    kernels = best_chains_for(problem, table, point.structure.order)
    points = (embedding(point, with_wrappers(point, kernel)) for kernel in kernels)
    return [each for each in points if each is not None]


def _simpler_fits(problem: DurationProblem, given: Point) -> list[Point]:
    """The best chains of this order, and the best fit of any narrower structure."""
    structure = given.structure
    if not may_hold_chains(structure) or structure.order == 0:
        return []
    # A loss that reads the phases cannot be searched by chains, so the likelihood's chains serve.
    invariant = problem.is_phase_invariant(structure.order)
    if (source := problem if invariant else problem.likelihood) is None:
        return []
    chains = source.chain_growths[0].best(structure.order)[:2]
    found = [as_point(source, outcome.point) for outcome in chains]
    if invariant and (between := narrower(structure)) is not None:
        found.append(best_points(problem, between)[0].point)
    return found
