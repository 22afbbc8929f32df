"""Successive halving: all starts take a few steps, and the worse ones are dropped, in stages."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from phjax._search.outcome import Outcome
from phjax.solvers._batch import Batch
from phjax.solvers._criterion import Criterion
from phjax.solvers._descent import SolverStatus
from phjax.solvers._lagrangian import MOST_ROUNDS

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


def successive_halving(
    batch: Batch, schedule: Schedule, criterion: Criterion, constant: float = 0.0
) -> list[Outcome[int]]:
    """The survivors' rows, best first. `constant` is what the criterion leaves out of the loss."""
    stages, max_steps, tolerance = schedule
    alive, taken, progress = np.arange(len(batch)), 0, batch.progress

    def ranked(rows: np.ndarray) -> np.ndarray:
        """Best first, without those that have come to the same merit as a better one."""
        rows = rows[np.argsort(progress.merit[rows], kind="stable")]
        rows = rows[: max(int(np.isfinite(progress.merit[rows]).sum()), 1)]
        merits = np.asarray(progress.merit[rows])
        return rows[
            np.append(True, np.diff(merits) > _SAME_MERIT * criterion.magnitude(merits[1:]))
        ]

    for steps, kept in stages:
        if len(alive) > kept:
            taken = min(taken + steps, max_steps)
            batch.run(alive, max_steps, tolerance, pause_step=taken, pause_round=1)
            alive = ranked(alive)[:kept]
    batch.run(alive, max_steps, tolerance, pause_round=_SEARCH_ROUNDS if stages else MOST_ROUNDS)

    def outcome(row: int) -> Outcome[int]:
        violation, status = float(progress.violation[row]), SolverStatus(int(progress.status[row]))
        violation = 0.0 if stages and violation <= _NEARLY_MET else violation
        merit = np.inf if status is SolverStatus.INVALID else float(progress.merit[row])
        loss, history = float(progress.loss[row]) + constant, batch.history(row) + constant
        return Outcome(row, merit, loss, status, history, violation)

    survivors = alive if criterion.bands else ranked(alive)
    return sorted(map(outcome, survivors.tolist()), key=Outcome.rank)
