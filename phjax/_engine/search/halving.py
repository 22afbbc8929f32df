"""Successive halving: all starts take a few steps, and the worse ones are dropped, in stages."""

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
from phjax._engine.search.outcome import Other, Outcome, Place

_SAME_MERIT = 1e-8
_SEARCH_ROUNDS = 2
# While searching, a start this near its constraints is as good as within them.
_NEARLY_MET = 3e-3


class Schedule(NamedTuple):
    """Each stage is some steps for all, and how many starts go on. The last ones left run to the
    end. With no stages it is a last descent, which meets constraints fully."""

    stages: tuple[tuple[int, int], ...]
    max_steps: int
    tolerance: float


class Rivals(NamedTuple):
    """The starts of one problem.

    Attributes:
        constant: What the criterion leaves out of the loss.
        point: What a vector means for the start with that index.
    """

    compiled: Compiled
    criterion: Criterion
    starts: list[Start]
    schedule: Schedule
    constant: float
    monitor: Monitor
    point: Callable[[int, np.ndarray], Point]


# Where a descent ended: its start's index, and its vector.
End = tuple[int, np.ndarray]


class Plan(NamedTuple, Generic[Place]):
    """Descents that are ready to run, and what to make of the survivors."""

    rivals: Rivals
    finish: Callable[[list[Outcome[End]]], list[Outcome[Place]]]

    def then(self, after: Callable[[list[Outcome[Place]]], list[Outcome[Other]]]) -> Plan[Other]:
        return Plan(self.rivals, lambda outcomes: after(self.finish(outcomes)))


def descend_together(plans: Sequence[Plan[Place]]) -> list[list[Outcome[Place]]]:
    """Each plan's survivors, best first. Plans with one program run as one batch."""
    alike: dict[Hashable, list[int]] = collections.defaultdict(list)
    for index, plan in enumerate(plans):
        alike[plan.rivals.compiled.program].append(index)
    ended: dict[int, list[Outcome[End]]] = {}
    for indices in alike.values():
        most = plans[indices[0]].rivals.compiled.shape.problems
        for part in (indices[first : first + most] for first in range(0, len(indices), most)):
            ended.update(zip(part, _halved([plans[i].rivals for i in part]), strict=True))
    return [plan.finish(ended[index]) for index, plan in enumerate(plans)]


def _halved(problems: list[Rivals]) -> list[list[Outcome[End]]]:
    batch = Batch([(r.compiled, r.starts) for r in problems], problems[0].monitor.between_calls)
    races = [_Race(rivals, batch, rows) for rivals, rows in zip(problems, batch.rows, strict=True)]
    for stage in range(max(len(rivals.schedule.stages) for rivals in problems)):
        crowded = [race for race in races if race.is_crowded(stage)]
        batch.run([(race.alive, race.stage_budget(stage)) for race in crowded])
        merits = batch.progress.merit.tolist()
        for race in crowded:
            race.alive = race.ranked(merits)[: race.rivals.schedule.stages[stage][1]]
    batch.run([(race.alive, race.last_budget()) for race in races])
    merits = batch.progress.merit.tolist()
    return [race.survivors(merits) for race in races]


class _Race:
    """One problem's rows in a batch."""

    def __init__(self, rivals: Rivals, batch: Batch, rows: range) -> None:
        self.rivals, self._batch, self._rows = rivals, batch, rows
        self.alive, self._steps = list(rows), 0
        rivals.monitor.follow(functools.partial(_leader, rivals, batch, rows))

    def is_crowded(self, stage: int) -> bool:
        stages = self.rivals.schedule.stages
        return stage < len(stages) and len(self.alive) > stages[stage][1]

    def stage_budget(self, stage: int) -> Budget:
        stages, max_steps, tolerance = self.rivals.schedule
        self._steps = min(self._steps + stages[stage][0], max_steps)
        return Budget(max_steps, tolerance, self._steps, 1)

    def last_budget(self) -> Budget:
        stages, max_steps, tolerance = self.rivals.schedule
        return Budget(max_steps, tolerance, pause_round=_SEARCH_ROUNDS if stages else MOST_ROUNDS)

    def ranked(self, merits: list[float]) -> list[int]:
        """Best first, without those that have come to the same merit as a better one."""
        criterion = self.rivals.criterion
        floor, relative = float(criterion.floor), float(criterion.relative)
        finite = (row for row in self.alive if math.isfinite(merits[row]))
        rows, before = [], -math.inf
        for row in sorted(finite, key=merits.__getitem__):
            if merits[row] - before > _SAME_MERIT * (floor + relative * abs(merits[row])):
                rows.append(row)
            before = merits[row]
        return rows or self.alive[:1]

    def survivors(self, merits: list[float]) -> list[Outcome[End]]:
        rows = self.alive if self.rivals.criterion.bands else self.ranked(merits)
        return sorted(map(self._outcome, rows), key=Outcome.rank)

    def _outcome(self, row: int) -> Outcome[End]:
        progress, constant = self._batch.progress, self.rivals.constant
        violation, status = float(progress.violation[row]), SolverStatus(int(progress.status[row]))
        if self.rivals.schedule.stages and violation <= _NEARLY_MET:
            violation = 0.0
        merit = np.inf if status is SolverStatus.INVALID else float(progress.merit[row])
        loss, history = float(progress.loss[row]) + constant, self._batch.history(row) + constant
        end = row - self._rows.start, self._batch.reached(row)
        return Outcome(end, merit, loss, status, history, violation)


def _leader(rivals: Rivals, batch: Batch, rows: range) -> Point:
    row = batch.leader(rows)
    return rivals.point(row - rows.start, batch.reached(row))
