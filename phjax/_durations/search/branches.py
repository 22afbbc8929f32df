"""The search over the ways to divide an order among Erlang branches."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from phjax._durations.representations.mixtures import mixture_point
from phjax._durations.search.random_starts import random_mixture
from phjax._durations.targets.summary import TargetSummary
from phjax._engine.models.structure import Point
from phjax._engine.search.halving import Schedule
from phjax._engine.search.outcome import Outcome, distinct

if TYPE_CHECKING:
    from phjax._durations.problem import DurationProblem

_STREAM = 2
_EXHAUSTIVE = 16
_SAMPLED_STRUCTURES = 120
_MOST_PASSES = 12


def partitions(total: int, largest: int | None = None) -> Iterator[tuple[int, ...]]:
    if total == 0:
        yield ()
    for first in range(min(total, largest or total), 0, -1):
        yield from ((first, *rest) for rest in partitions(total - first, first))


def best_mixtures(problem: DurationProblem, order: int) -> list[Outcome[Point]]:
    """The best Erlang mixtures of this order, whatever their branches."""
    found = _search_branches(problem, order)
    if problem.milder is not None:
        starts = [outcome.point for outcome in best_mixtures(problem.milder, order)]
        schedule = problem.effort.schedule(len(starts), order)
        found = distinct(found + problem.descents(starts, schedule))
    if not problem.is_phase_invariant(order):
        return found
    return [outcome.at(by_mean(outcome.point)) for outcome in found]


def _search_branches(problem: DurationProblem, order: int) -> list[Outcome[Point]]:
    """Tries every structure, as Thümmler, Buchholz and Telek (2006) do, or above order 16 a sample
    of them. It then moves phases between the winners' branches for as long as that helps."""
    descend, summary, effort = problem.descents, problem.summary, problem.effort
    rng = problem.rng(order, _STREAM)
    structures = list(partitions(order)) if order <= _EXHAUSTIVE else _sampled(order, rng)
    repeats = max(effort.starts // 4, 4 * effort.starts // len(structures), 1)
    starts = [random_mixture(np.array(s), summary, rng) for s in structures for _ in range(repeats)]
    best: list[Outcome[Point]] = []
    for _ in range(_MOST_PASSES * (1 + order // 32)):
        leader = best[0].rank() if best else None
        kept = (len(starts) // 3, len(starts) // 10, 0)
        stages = tuple((effort.steps, max(count, effort.beam)) for count in kept)
        best = distinct(best + descend(starts, Schedule(stages, 25 * effort.steps, 1e-8)))[
            : effort.beam
        ]
        if order == 1 or (
            leader and best[0].rank() >= (leader[0], leader[1] - 1e-6 * min(abs(leader[1]), 1))
        ):
            break
        picks = np.minimum(rng.geometric(0.6, 8 * effort.starts), len(best)) - 1
        starts = [_neighbour(best[pick].point, summary, rng) for pick in picks]
    return best


def by_mean(point: Point) -> Point:
    weights, shapes, rates = point.kernel().branches()
    order = np.argsort(shapes / rates)
    return mixture_point(shapes[order], weights[order], (shapes / rates)[order])


def _sampled(order: int, rng: np.random.Generator) -> list[tuple[int, ...]]:
    structures = {(order,)}
    for _ in range(_SAMPLED_STRUCTURES):
        count = rng.integers(2, min(order // 2, 12) + 1)
        shapes = 1 + rng.multinomial(order - count, rng.dirichlet(np.full(count, 0.8)))
        structures.add(tuple(sorted(shapes.tolist())))
    return sorted(structures)


def _neighbour(point: Point, summary: TargetSummary, rng: np.random.Generator) -> Point:
    """Some phases of one branch go to another, or to a new one; or two branches swap orders."""
    weights, shapes, rates = (np.array(part) for part in point.kernel().branches())
    means, weights = shapes / rates, weights + 1e-3
    giver, taker = rng.integers(len(shapes), size=2)
    if giver == taker and len(shapes) < _EXHAUSTIVE:
        time = summary.times[rng.integers(len(summary.times))]
        shapes, means = np.append(shapes, 0), np.append(means, summary.unit * time)
        weights, taker = np.append(weights, 0.3 * summary.mass_near(time) + 1e-3), -1
    if rng.random() < 0.2:
        shapes[[giver, taker]] = shapes[[taker, giver]]
    else:
        count = min(rng.geometric(1 / (1 + shapes[giver] / 4)), shapes[giver])
        shapes[giver] -= count
        shapes[taker] += count
    return mixture_point(shapes[shapes > 0], weights[shapes > 0], means[shapes > 0])
