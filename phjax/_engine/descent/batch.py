"""Runs many descents on all cores, in calls short enough to stop between."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import accumulate, pairwise

import jax
import numpy as np
from jaxtyping import Float, Int

from phjax._engine.descent.loop import Budget, SolverStatus, State
from phjax._engine.descent.runner import BUDGET, STEPS_PER_CALL, Compiled
from phjax._engine.objectives.criterion import Start
from phjax._engine.programs.packing import pack_on_host
from phjax._jobs import threads, turns


class Batch:
    """A set of descents that share one compiled program, on one problem or on several.

    Each descent is a row of floats on the host, laid out as `RowShape` describes, and its path
    never depends on the others. A start whose vector is a stack stands for several descents.

    Attributes:
        rows: For each problem, the numbers of its rows.
        progress: Each field of `Progress` for all rows, as views that follow the descents.
        solver_states: The arrays of the solver's state for all rows, as such views too.
    """

    def __init__(
        self,
        problems: Sequence[tuple[Compiled, Sequence[Start]]],
        between_calls: Callable[[], None],
    ) -> None:
        self._program, shape, numbers, self._steps = problems[0][0]
        self._width, self._between_calls = shape.width, between_calls
        # The problems' numbers never change, so they go to the device once.
        table = np.zeros((shape.problems, len(numbers)))
        np.stack([compiled.numbers for compiled, _ in problems], out=table[: len(problems)])
        self._numbers = jax.device_put(table)

        # Each descent gets a row, whose last column says which problem it belongs to.
        self._state = slice(BUDGET.size + shape.start.size, -1)
        counts = [[len(np.atleast_2d(start.vector)) for start in starts] for _, starts in problems]
        totals = list(map(sum, counts))
        self.rows = [range(*ends) for ends in pairwise(accumulate(totals, initial=0))]
        self._table = np.zeros((sum(totals), self._state.start + shape.state.size + 1))
        self._table[:, -1] = np.repeat(np.arange(len(totals)), totals)

        # The members of a stack differ only in their vectors. So one member is packed and repeated,
        # and the vectors are then written over the copies.
        starts = [start for _, own in problems for start in own]
        packed = [pack_on_host(next(each_start([start]))) for start in starts]
        self._table[:, BUDGET.size : self._state.start] = np.repeat(
            packed, np.concatenate(counts), 0
        )
        self._vectors = shape.start.views(self._table[:, BUDGET.size :]).vector
        self._vectors[:] = np.vstack([start.vector for start in starts])

        # Each call records the values after its steps, and where each row's are among them.
        self._calls: list[tuple[dict[int, slice], np.ndarray]] = []
        state: State = shape.state.views(self._table[:, self._state])
        self.progress, self.solver_states = state.progress, state.solver

    def run(self, work: Sequence[tuple[Sequence[int], Budget]]) -> None:
        """Advances each list of rows under its own budget, until all have ended or paused."""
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

            # A call takes only a few steps, so that the run can be stopped between calls.
            pause_step = np.minimum(steps + self._steps, budget.pause_step)
            table[chosen, : BUDGET.size] = np.column_stack(budget._replace(pause_step=pause_step))
            chosen, budgets = chosen[going], budgets[going]
            self._between_calls()

            # The rows are dealt out evenly, to a number of calls that keeps every core busy.
            cores = threads.width()
            calls_per_core = math.ceil(len(chosen) / (self._width * cores))
            count = min(calls_per_core * cores, len(chosen))
            threads.parallel_map(self._call, [chosen[first::count] for first in range(count)])

    def leader(self, rows: range) -> int:
        """The row, among these, whose merit is the best so far."""
        merits = np.where(self.progress.steps > 0, self.progress.merit, np.inf)[rows]
        return rows[np.nan_to_num(merits, nan=np.inf).argmin()]

    def reached(self, row: int) -> Float[np.ndarray, " p"]:
        """A copy of the row's best parameters so far, or of its start if it has taken no step."""
        begun = self.progress.steps[row] > 0
        return np.array(self.progress.parameters[row] if begun else self._vectors[row])

    def history(self, row: int) -> Float[np.ndarray, " steps"]:
        """The value of the row's objective after each of its steps."""
        parts = (values[places[row]] for places, values in self._calls if row in places)
        return np.concatenate([np.zeros(0), *parts])

    def _call(self, chosen: Int[np.ndarray, " chosen"]) -> None:
        """Advances the chosen rows by one call of the program, and stores their new states."""
        rows, before = np.zeros((self._width, self._table.shape[1])), self.progress.steps[chosen]
        rows[: len(chosen)] = self._table[chosen]
        with turns.off_host():
            output = self._program(self._numbers, rows, np.array(len(chosen))).block_until_ready()
        ended = np.asarray(output)[: len(chosen)]
        self._table[chosen, self._state] = ended[:, :-STEPS_PER_CALL]

        # The output has room for a value after every step, but a row may have stopped early.
        taken = (self.progress.steps[chosen] - before).astype(int)
        values = ended[:, -STEPS_PER_CALL:][np.arange(STEPS_PER_CALL) < taken[:, None]]
        ends = np.cumsum(taken).tolist()
        places = dict(zip(chosen.tolist(), map(slice, [0, *ends], ends), strict=True))
        self._calls.append((places, values))


def each_start(starts: Sequence[Start]) -> Iterator[Start]:
    """The starts one by one, with each stack of vectors taken apart into single starts."""
    for start in starts:
        yield from (start._replace(vector=vector) for vector in np.atleast_2d(start.vector))
