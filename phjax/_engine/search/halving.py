"""Successive halving (Jamieson and Talwalkar 2016): a race in which all starts take a few steps,
the worse ones are dropped, and so on in stages.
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

_SAME_MERIT = 1e-8
# The rounds of the augmented Lagrangian method that a descent gets during a search.
_SEARCH_ROUNDS = 2
# While searching, a start this near its constraints is as good as within them.
_NEARLY_MET = 3e-3


class Schedule(NamedTuple):
    """The stages of a race, each as a number of steps and the number of starts that go on.

    The starts that are left run to the end. With no stages it is a last descent, which meets its
    constraints fully.
    """

    stages: tuple[tuple[int, int], ...]
    max_steps: int
    tolerance: float


class Race(NamedTuple, Generic[Place]):
    """The descents of one problem, ready to run.

    Attributes:
        constant: What the criterion leaves out of the loss.
        decode: From a start's index and a vector, to what that vector means.
        as_point: From that, to a point. The monitor needs one if the race is interrupted.
        afterwards: What to make of the survivors.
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
        return self._replace(afterwards=lambda outcomes: after(self.afterwards(outcomes)))


def run_races(races: Sequence[Race[Place]]) -> list[list[Outcome[Place]]]:
    """Each race's survivors, best first. Races that have one program run as one batch."""
    alike: dict[Hashable, list[int]] = collections.defaultdict(list)
    for index, race in enumerate(races):
        alike[race.compiled.program].append(index)
    ended: dict[int, list[Outcome[Place]]] = {}
    for indices in alike.values():
        most = races[indices[0]].compiled.shape.problems
        for part in (indices[first : first + most] for first in range(0, len(indices), most)):
            ended.update(zip(part, _halved([races[i] for i in part]), strict=True))
    return [race.afterwards(ended[index]) for index, race in enumerate(races)]


def _halved(races: list[Race[Place]]) -> list[list[Outcome[Place]]]:
    batch = Batch([(race.compiled, race.starts) for race in races], races[0].monitor.between_calls)
    for race, rows in zip(races, batch.rows, strict=True):
        race.monitor.follow(functools.partial(_leader, race, batch, rows))
    alive, steps = [list(rows) for rows in batch.rows], [0] * len(races)

    # In each stage, the races that still have too many starts advance them all, and keep the best.
    for stage in range(max(len(race.schedule.stages) for race in races)):
        work, kept = [], {}
        for index, (stages, max_steps, tolerance) in enumerate(race.schedule for race in races):
            if stage < len(stages) and len(alive[index]) > stages[stage][1]:
                steps[index] = min(steps[index] + stages[stage][0], max_steps)
                work.append((alive[index], Budget(max_steps, tolerance, steps[index], 1)))
                kept[index] = stages[stage][1]
        batch.run(work)
        merits = batch.progress.merit.tolist()
        for index, count in kept.items():
            alive[index] = _ranked(races[index].criterion, alive[index], merits)[:count]

    # Those that are left run to the end.
    batch.run([(rows, _last_budget(r.schedule)) for r, rows in zip(races, alive, strict=True)])
    merits, survivors = batch.progress.merit.tolist(), []
    for race, left, rows in zip(races, alive, batch.rows, strict=True):
        # With constraints, a worse merit may be the one that meets them.
        left = left if race.criterion.bands else _ranked(race.criterion, left, merits)
        outcomes = (_outcome(race, batch, row, row - rows.start) for row in left)
        survivors.append(sorted(outcomes, key=Outcome.rank))
    return survivors


def _last_budget(schedule: Schedule) -> Budget:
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
    progress = batch.progress
    violation, status = float(progress.violation[row]), SolverStatus(int(progress.status[row]))
    if race.schedule.stages and violation <= _NEARLY_MET:
        violation = 0.0
    merit = np.inf if status is SolverStatus.INVALID else float(progress.merit[row])
    loss, history = float(progress.loss[row]) + race.constant, batch.history(row) + race.constant
    return Outcome(race.decode(start, batch.reached(row)), merit, loss, status, history, violation)


def _leader(race: Race[Place], batch: Batch, rows: range) -> Point:
    row = batch.leader(rows)
    return race.as_point(race.decode(row - rows.start, batch.reached(row)))
