"""The search over the ways to divide an order among Erlang branches.

The automatic fit instead relaxes the branches' orders to real numbers (see `mixtures/`), which
suits it because its total order is free. At one given order, that way finds fits as good as these,
but needs a race for each number of branches, and takes up to four times as long.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from phjax._durations.representations.mixtures import mixture_point
from phjax._durations.search.random_starts import random_mixture
from phjax._durations.targets.summary import TargetSummary
from phjax._engine.models.structure import Point
from phjax._engine.search.effort import Effort
from phjax._engine.search.growth import favouring_the_best, is_clearly_better, raced_while_gaining
from phjax._engine.search.halving import Schedule
from phjax._engine.search.outcome import Outcome, distinct

if TYPE_CHECKING:
    from phjax._durations.problem import DurationProblem

_BRANCH_SEARCH_STREAM = 2
# Up to this order every structure is tried. Above it, this many are drawn at random.
_LAST_EXHAUSTIVE_ORDER = 16
_SAMPLED_STRUCTURES = 120
# A drawn structure has at most this many branches, whose shares of the phases are Dirichlet.
_MOST_SAMPLED_BRANCHES = 12
_SHARE_CONCENTRATION = 0.8

# The search runs at most this many races, and as many again for every 32 phases.
_MOST_RACES = 12
_PHASES_FOR_MORE_RACES = 32
_RACE_TOLERANCE = 1e-8
# A fall in merit of less than this ends the search.
_LEAST_GAIN = 1e-6

# A mixture with this many branches gets no new one from a move.
_MOST_BRANCHES = 16
# A new branch weighs this share of the target's mass near its mean.
_NEW_BRANCH_SHARE = 0.3
# This is added to every weight in a move, so that none starts at zero.
_WEIGHT_FLOOR = 1e-3
# The chance that a move swaps the orders of two branches.
_SWAP_CHANCE = 0.2


def partitions(total: int, largest: int | None = None) -> Iterator[tuple[int, ...]]:
    """Yields each way to write `total` as a sum of falling parts, none above `largest`."""
    if total == 0:
        yield ()
    for first in range(min(total, largest or total), 0, -1):
        yield from ((first, *rest) for rest in partitions(total - first, first))


def best_mixtures(problem: DurationProblem, order: int) -> list[Outcome[Point]]:
    """The best Erlang mixtures of this order, whatever their branches."""
    found = _search_branches(problem, order)
    # With a heavy term in the loss, the winners of the milder problem are starts too.
    if problem.milder is not None:
        starts = [outcome.point for outcome in best_mixtures(problem.milder, order)]
        schedule = problem.effort.schedule(len(starts), order)
        found = distinct(found + problem.descents(starts, schedule))
    # The branches may be sorted only if nothing in the criterion sees their order.
    if not problem.is_phase_invariant(order):
        return found
    return [outcome.at(by_mean(outcome.point)) for outcome in found]


def _search_branches(problem: DurationProblem, order: int) -> list[Outcome[Point]]:
    """Races mixtures of many branch structures, and then improves on the winners.

    It tries every structure, as Thümmler, Buchholz and Telek (2006) do, or at high orders a sample
    of them. It then moves phases between the winners' branches for as long as that helps.
    """
    summary, effort = problem.summary, problem.effort
    rng = problem.rng(order, _BRANCH_SEARCH_STREAM)
    if order <= _LAST_EXHAUSTIVE_ORDER:
        structures = list(partitions(order))
    else:
        structures = _sampled_structures(order, rng)

    # The fewer the structures, the more random starts each of them gets.
    repeats = max(effort.starts // 4, 4 * effort.starts // len(structures), 1)
    starts = [
        random_mixture(np.array(shapes), summary, rng)
        for shapes in structures
        for _ in range(repeats)
    ]

    def race(starts: list[Point]) -> list[Outcome[Point]]:
        return problem.descents(starts, _schedule(effort, len(starts)))

    def race_neighbours(found: list[Outcome[Point]]) -> list[Outcome[Point]]:
        winners = favouring_the_best(found[: effort.beam], 8 * effort.starts, rng)
        return race([_neighbour(winner, summary, rng) for winner in winners])

    races = _MOST_RACES * (1 + order // _PHASES_FOR_MORE_RACES) if order > 1 else 1
    is_gain = functools.partial(is_clearly_better, least_gain=_LEAST_GAIN)
    found = raced_while_gaining(distinct(race(starts)), race_neighbours, is_gain, races - 1)
    return found[: effort.beam]


def _schedule(effort: Effort, starts: int) -> Schedule:
    """A race that keeps a third of its starts, then a tenth, and then only the beam."""
    kept = (starts // 3, starts // 10, 0)
    stages = tuple((effort.steps, max(count, effort.beam)) for count in kept)
    return Schedule(stages, max_steps=25 * effort.steps, tolerance=_RACE_TOLERANCE)


def by_mean(point: Point) -> Point:
    """The same Erlang mixture, with its branches sorted by their means."""
    weights, shapes, rates = point.kernel().branches()
    order = np.argsort(shapes / rates)
    return mixture_point(shapes[order], weights[order], (shapes / rates)[order])


def _sampled_structures(order: int, rng: np.random.Generator) -> list[tuple[int, ...]]:
    """Random ways to divide the order among branches, and the one with a single branch."""
    structures = {(order,)}
    for _ in range(_SAMPLED_STRUCTURES):
        count = rng.integers(2, min(order // 2, _MOST_SAMPLED_BRANCHES) + 1)
        shares = rng.dirichlet(np.full(count, _SHARE_CONCENTRATION))
        shapes = 1 + rng.multinomial(order - count, shares)
        structures.add(tuple(sorted(shapes.tolist())))
    return sorted(structures)


def _neighbour(point: Point, summary: TargetSummary, rng: np.random.Generator) -> Point:
    """Makes a mixture of the same order that is one random move away.

    Some phases of one branch go to another, or to a new one; or two branches swap their orders.
    """
    weights, shapes, rates = (np.array(part) for part in point.kernel().branches())
    means = shapes / rates
    weights = weights + _WEIGHT_FLOOR
    giver, taker = rng.integers(len(shapes), size=2)
    if giver == taker and len(shapes) < _MOST_BRANCHES:
        # The taker becomes a new branch, with no phases yet, at one of the target's times.
        time = summary.times[rng.integers(len(summary.times))]
        shapes, means = np.append(shapes, 0), np.append(means, summary.unit * time)
        weights = np.append(weights, _NEW_BRANCH_SHARE * summary.mass_near(time) + _WEIGHT_FLOOR)
        taker = -1
    if rng.random() < _SWAP_CHANCE:
        shapes[[giver, taker]] = shapes[[taker, giver]]
    else:
        # A longer branch tends to give more phases.
        count = min(rng.geometric(1 / (1 + shapes[giver] / 4)), shapes[giver])
        shapes[giver] -= count
        shapes[taker] += count
    return mixture_point(shapes[shapes > 0], weights[shapes > 0], means[shapes > 0])
