"""Runs many descents on all cores, in calls short enough to stop between."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from itertools import accumulate, pairwise

import jax
import numpy as np
from jaxtyping import Float, Int

from phjax._engine.descent.loop import Budget, Progress, SolverStatus
from phjax._engine.descent.runner import BUDGET, STEPS_PER_CALL, Compiled
from phjax._engine.objectives.criterion import Start
from phjax._engine.programs.packing import pack_on_host
from phjax._jobs import threads, turns


class Batch:
    """Descents on one problem, or on as many as can share the calls of their one program.

    A start whose vector is a stack stands for several. Each descent is a row on the host, and its
    path never depends on the others. `rows` holds each problem's, and `progress` each field for
    all rows.
    """

    def __init__(
        self,
        problems: Sequence[tuple[Compiled, Sequence[Start]]],
        between_calls: Callable[[], None],
    ) -> None:
        self._program, shape, numbers = problems[0][0]
        self._width, self._between_calls = shape.width, between_calls
        table = np.zeros((shape.problems, len(numbers)))
        np.stack([compiled.numbers for compiled, _ in problems], out=table[: len(problems)])
        self._numbers = jax.device_put(table)

        self._state = slice(BUDGET.size + shape.start.size, -1)
        counts = [[len(np.atleast_2d(start.vector)) for start in starts] for _, starts in problems]
        totals = list(map(sum, counts))
        self.rows = [range(*ends) for ends in pairwise(accumulate(totals, initial=0))]
        self._table = np.zeros((sum(totals), self._state.start + shape.state.size + 1))
        self._table[:, -1] = np.repeat(np.arange(len(totals)), totals)

        starts = [start for _, own in problems for start in own]
        packed = [pack_on_host(next(each_start([start]))) for start in starts]
        self._table[:, BUDGET.size : self._state.start] = np.repeat(
            packed, np.concatenate(counts), 0
        )
        self._vectors = shape.start.views(self._table[:, BUDGET.size :]).vector
        self._vectors[:] = np.vstack([start.vector for start in starts])
        # For each call: the values after its steps, and where each row's are among them.
        self._calls: list[tuple[dict[int, slice], np.ndarray]] = []
        self.progress: Progress = shape.state.views(self._table[:, self._state]).progress

    def run(self, work: Sequence[tuple[Sequence[int], Budget]]) -> None:
        """Advance each of these lists of rows, until they have ended or paused."""
        if not work:
            return
        progress, table = self.progress, self._table
        chosen = np.concatenate([rows for rows, _ in work])
        budgets = np.repeat([budget for _, budget in work], [len(rows) for rows, _ in work], 0)
        while True:
            budget, steps = Budget(*budgets.T), progress.steps[chosen]
            going = (progress.status[chosen] == SolverStatus.RUNNING) & (steps < budget.pause_step)
            going &= progress.rounds[chosen] < budget.pause_round
            if not going.any():
                return
            pause_step = np.minimum(steps + STEPS_PER_CALL, budget.pause_step)
            table[chosen, : BUDGET.size] = np.column_stack(budget._replace(pause_step=pause_step))
            chosen, budgets = chosen[going], budgets[going]
            self._between_calls()
            cores = threads.width()
            count = min(-(-len(chosen) // (self._width * cores)) * cores, len(chosen))
            threads.parallel_map(self._call, [chosen[first::count] for first in range(count)])

    def leader(self, rows: range) -> int:
        """The one among these that is best so far."""
        merits = np.where(self.progress.steps > 0, self.progress.merit, np.inf)[rows]
        return rows[np.nan_to_num(merits, nan=np.inf).argmin()]

    def reached(self, row: int) -> Float[np.ndarray, " p"]:
        begun = self.progress.steps[row] > 0
        return np.array(self.progress.parameters[row] if begun else self._vectors[row])

    def history(self, row: int) -> Float[np.ndarray, " steps"]:
        parts = (values[places[row]] for places, values in self._calls if row in places)
        return np.concatenate([np.zeros(0), *parts])

    def _call(self, chosen: Int[np.ndarray, " chosen"]) -> None:
        rows, before = np.zeros((self._width, self._table.shape[1])), self.progress.steps[chosen]
        rows[: len(chosen)] = self._table[chosen]
        with turns.off_host():
            output = self._program(self._numbers, rows, np.array(len(chosen))).block_until_ready()
        ended = np.asarray(output)[: len(chosen)]
        self._table[chosen, self._state] = ended[:, :-STEPS_PER_CALL]
        taken = (self.progress.steps[chosen] - before).astype(int)
        values = ended[:, -STEPS_PER_CALL:][np.arange(STEPS_PER_CALL) < taken[:, None]]
        ends = np.cumsum(taken).tolist()
        self._calls.append(
            (dict(zip(chosen.tolist(), map(slice, [0, *ends], ends), strict=True)), values)
        )


def each_start(starts: Sequence[Start]) -> Iterator[Start]:
    """With stacks taken apart."""
    for start in starts:
        yield from (start._replace(vector=vector) for vector in np.atleast_2d(start.vector))
