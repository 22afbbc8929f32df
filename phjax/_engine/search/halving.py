"""Races by successive halving (Jamieson and Talwalkar 2016).

All starts take a few steps, the worse ones are dropped, and so on in stages.
"""

from __future__ import annotations

import collections
import functools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Generic, NamedTuple

import numpy as np

from phjax._engine.descent.batch import Batch
from phjax._engine.descent.lagrangian import MOST_ROUNDS
from phjax._engine.descent.loop import Budget, SolverStatus
from phjax._engine.descent.runner import Compiled
from phjax._engine.models.structure import Point
from phjax._engine.objectives.criterion import Criterion, Start
from phjax._engine.search.monitor import Monitor
from phjax._engine.search.outcome import Outcome, Place

# Descents whose merits differ by less than this share have reached the same optimum.
_SAME_MERIT = 1e-8
# The rounds of the augmented Lagrangian method that a descent gets during a search.
_SEARCH_ROUNDS = 2
# While searching, a start this near its constraints is as good as within them.
_NEARLY_MET = 3e-3


class Schedule(NamedTuple):
    """The plan of a race, whose stages each give a number of steps and how many starts go on.

    The starts that are left run to the end. A race with no stages is a last descent, which meets
    its constraints fully.
    """

    stages: tuple[tuple[int, int], ...]
    max_steps: int
    tolerance: float


class Race(NamedTuple, Generic[Place]):
    """The descents of one problem, ready to run.

    Attributes:
        constant: What the criterion leaves out of the loss.
        decode: Turns a start's index, and a vector, back into a place.
        as_point: Turns a place into a point. The monitor needs one if the race is interrupted.
        afterwards: Is applied to the survivors, to give the race's answer.
    """

    compiled: Compiled
    criterion: Criterion
    starts: list[Start]
    schedule: Schedule
    constant: float
    monitor: Monitor
    decode: Callable[[int, np.ndarray], Place]
    as_point: Callable[[Place], Point]
    afterwards: Callable[[list[Outcome[Place]]], list[Outcome[Place]]] = list

    def then(self, after: Callable[[list[Outcome[Place]]], list[Outcome[Place]]]) -> Race[Place]:
        """The same race, with one more function to apply to its survivors."""
        return self._replace(afterwards=lambda outcomes: after(self.afterwards(outcomes)))


def run_races(races: Sequence[Race[Place]]) -> list[list[Outcome[Place]]]:
    """Runs the races, and returns each one's survivors, best first."""
    # Races that have one program run as one batch, as far as that program has room for them.
    alike: dict[Hashable, list[int]] = collections.defaultdict(list)
    for index, race in enumerate(races):
        alike[race.compiled.program].append(index)

    ended: dict[int, list[Outcome[Place]]] = {}
    for indices in alike.values():
        room = races[indices[0]].compiled.shape.problems
        for first in range(0, len(indices), room):
            part = indices[first : first + room]
            ended.update(zip(part, _run_batch([races[i] for i in part]), strict=True))
    return [race.afterwards(ended[index]) for index, race in enumerate(races)]


def _run_batch(races: list[Race[Place]]) -> list[list[Outcome[Place]]]:
    """Takes races that share a program through their stages together. Each start is one row."""
    batch = Batch([(race.compiled, race.starts) for race in races], races[0].monitor.between_calls)
    for race, rows in zip(races, batch.rows, strict=True):
        race.monitor.follow(functools.partial(_leader, race, batch, rows))
    alive = [list(rows) for rows in batch.rows]
    steps = [0] * len(races)

    # In each stage, the races that still have too many starts advance them all, and keep the best.
    for stage in range(max(len(race.schedule.stages) for race in races)):
        work, kept = [], {}
        for index, race in enumerate(races):
            stages, max_steps, tolerance = race.schedule
            if stage >= len(stages):
                continue
            more_steps, count = stages[stage]
            if len(alive[index]) > count:
                steps[index] = min(steps[index] + more_steps, max_steps)
                budget = Budget(max_steps, tolerance, steps[index], pause_round=1)
                work.append((alive[index], budget))
                kept[index] = count
        batch.run(work)
        merits = batch.progress.merit.tolist()
        for index, count in kept.items():
            alive[index] = _ranked(races[index].criterion, alive[index], merits)[:count]

    # Those that are left run to the end.
    batch.run([(rows, _last_budget(r.schedule)) for r, rows in zip(races, alive, strict=True)])
    merits = batch.progress.merit.tolist()
    survivors = []
    for race, left, rows in zip(races, alive, batch.rows, strict=True):
        # With constraints, a worse merit may be the one that meets them.
        left = left if race.criterion.bands else _ranked(race.criterion, left, merits)
        outcomes = (_outcome(race, batch, row, row - rows.start) for row in left)
        survivors.append(sorted(outcomes, key=Outcome.rank))
    return survivors


def _last_budget(schedule: Schedule) -> Budget:
    """The budget of the starts that survive all stages."""
    rounds = _SEARCH_ROUNDS if schedule.stages else MOST_ROUNDS
    return Budget(schedule.max_steps, schedule.tolerance, pause_round=rounds)


def _ranked(criterion: Criterion, alive: list[int], merits: list[float]) -> list[int]:
    """These rows, best first, without those that have come to the same merit as a better one."""
    floor, relative = float(criterion.floor), float(criterion.relative)
    finite = (row for row in alive if math.isfinite(merits[row]))
    rows, before = [], -math.inf
    for row in sorted(finite, key=merits.__getitem__):
        if merits[row] - before > _SAME_MERIT * (floor + relative * abs(merits[row])):
            rows.append(row)
        before = merits[row]
    return rows or alive[:1]


def _outcome(race: Race[Place], batch: Batch, row: int, start: int) -> Outcome[Place]:
    """Reads the outcome in this row of the batch. `start` is its index within its own race."""
    progress = batch.progress
    violation = float(progress.violation[row])
    status = SolverStatus(int(progress.status[row]))
    if race.schedule.stages and violation <= _NEARLY_MET:
        violation = 0.0
    merit = np.inf if status is SolverStatus.INVALID else float(progress.merit[row])
    loss = float(progress.loss[row]) + race.constant
    history = batch.history(row) + race.constant
    return Outcome(race.decode(start, batch.reached(row)), merit, loss, status, history, violation)


def _leader(race: Race[Place], batch: Batch, rows: range) -> Point:
    """The best point that the race has reached so far."""
    row = batch.leader(rows)
    return race.as_point(race.decode(row - rows.start, batch.reached(row)))
