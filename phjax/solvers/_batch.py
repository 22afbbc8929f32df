"""Runs many descents on all cores, in calls short enough to stop between."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from phjax._jobs import threads
from phjax._numerics.backend import choose
from phjax._numerics.records import Record, static
from phjax._numerics.sealing import is_built_in
from phjax.solvers._criterion import Start
from phjax.solvers._descent import Budget, Descent, Progress, SolverStatus, State
from phjax.solvers._lagrangian import MOST_ROUNDS
from phjax.solvers._packing import Packing, pack_on_host, pack_traced
from phjax.solvers._programs import Program

_STEPS_PER_CALL = 128
_ROWS_PER_CALL = 16
_BYTES_PER_CALL = 2**19
_BUDGET = Packing.of(Budget(np.array(0), np.array(0.0), np.array(0), np.array(0)))


class _Rows(Record):
    """A row holds a budget, a start and a state. A state of zeros has not begun."""

    descent: Descent
    starts: Packing = static()

    def state_packing(self) -> Packing:
        packings = []

        def begin(row: Array) -> None:
            packings.append(Packing.of(self.descent.begin(self.starts.unpack(row))[0]))

        jax.eval_shape(begin, jax.ShapeDtypeStruct((self.starts.size,), float))
        return packings[0]

    def advance(self, rows: Float[Array, "rows size"]) -> Float[Array, "rows state_and_history"]:
        """The rows run in turn: under vmap all would wait for the slowest, and every branch in
        the kernel would be taken."""

        def advance_row(row: Array) -> Array:
            budget, start = _BUDGET.unpack(row), self.starts.unpack(row[_BUDGET.size :])
            first, rest = self.descent.begin(start)
            state: State = Packing.of(first).unpack(row[_BUDGET.size + self.starts.size :])
            state = choose(state.progress.steps == 0, first, state)
            return pack_traced(
                self.descent.advance(start, state, rest, budget, jnp.zeros(_STEPS_PER_CALL))
            )

        return jax.lax.map(advance_row, rows)


@functools.lru_cache(maxsize=256)
def _own_state_packing(packing: Packing) -> Packing:
    found = []
    jax.eval_shape(
        lambda row: found.append(packing.unpack(row).state_packing()),
        jax.ShapeDtypeStruct((packing.size,), float),
    )
    return found[0]


class _Compiled(NamedTuple):
    program: Program[Array]
    state: Packing
    width: int


class Runner:
    """A descent with its compiled programs. A user's code is traced once, while this lives."""

    def __init__(self, descent: Descent) -> None:
        self.descent = descent
        self._compiled: dict[Packing, _Compiled] = {}

    def compiled_for(self, starts: Packing) -> _Compiled:
        if starts not in self._compiled:
            self._compiled[starts] = self._compile(starts)
        return self._compiled[starts]

    def _compile(self, starts: Packing) -> _Compiled:
        rows = _Rows(self.descent, starts)
        example = starts.unpack(np.zeros(starts.size))
        own = is_built_in((self.descent, example))
        state = (
            _own_state_packing(Packing.of(jax.tree.map(np.asarray, rows)))
            if own
            else rows.state_packing()
        )
        size = _BUDGET.size + starts.size + state.size
        width = min(max(_BYTES_PER_CALL // (8 * size), 1), _ROWS_PER_CALL)
        # The example makes a user's model count as a user's code.
        program = Program(
            _advance, (rows, None if own else example), jax.ShapeDtypeStruct((width, size), float)
        )
        return _Compiled(program, state, width)


def _advance(fixed: tuple[_Rows, object], rows: Array) -> Array:
    return fixed[0].advance(rows)


class Batch:
    """Descents from starts of one shape. Each is a row on the host, and its path never depends on
    the others. `progress` holds each field for all rows."""

    def __init__(
        self, runner: Runner, starts: Sequence[Start], between_calls: Callable[[], None]
    ) -> None:
        packing, self._between_calls = Packing.of(starts[0]), between_calls
        self._program, self._state, self._width = runner.compiled_for(packing)
        self._state_start = _BUDGET.size + packing.size
        self._rows = np.zeros((len(starts), self._state_start + self._state.size))
        self._rows[:, _BUDGET.size : self._state_start] = [pack_on_host(start) for start in starts]
        self._budgets: Budget = _BUDGET.views(self._rows)
        self._histories: list[list[np.ndarray]] = [[] for _ in starts]
        self.progress: Progress = self._state.views(self._rows[:, self._state_start :]).progress

    def __len__(self) -> int:
        return len(self._rows)

    def run(
        self,
        chosen: Int[np.ndarray, " chosen"],
        max_steps: int,
        tolerance: float,
        pause_step: float = np.inf,
        pause_round: int = MOST_ROUNDS,
    ) -> None:
        """Advance these rows until each has ended or paused, as for a `Budget`."""
        progress, budgets = self.progress, self._budgets
        for column, value in (
            (budgets.max_steps, max_steps),
            (budgets.tolerance, tolerance),
            (budgets.pause_round, pause_round),
        ):
            column[:] = value  # type: ignore[index]
        while True:
            going = (progress.status == SolverStatus.RUNNING) & (progress.steps < pause_step)
            chosen = chosen[(going & (progress.rounds < pause_round))[chosen]]
            if len(chosen) == 0:
                return
            self._between_calls()
            budgets.pause_step[:] = np.minimum(progress.steps + _STEPS_PER_CALL, pause_step)  # type: ignore[index]
            cores = threads.width()
            count = min(-(-len(chosen) // (self._width * cores)) * cores, len(chosen))
            threads.parallel_map(self._call, [chosen[first::count] for first in range(count)])

    def leader(self) -> int:
        """The row that is best so far."""
        merits = np.where(self.progress.steps > 0, self.progress.merit, np.inf)
        return int(np.nan_to_num(merits, nan=np.inf).argmin())

    def history(self, row: int) -> Float[np.ndarray, " steps"]:
        return np.concatenate([np.zeros(0), *self._histories[row]])

    def _call(self, chosen: np.ndarray) -> None:
        program, state = self._program, self._state
        rows = np.zeros((self._width, self._rows.shape[1]))
        rows[: len(chosen)] = self._rows[chosen]
        before, ended = self.progress.steps[chosen], np.asarray(program(rows))[: len(chosen)]
        self._rows[chosen, self._state_start :] = ended[:, : state.size]
        taken = (self.progress.steps[chosen] - before).astype(int)
        for row, count, values in zip(chosen, taken, ended[:, state.size :], strict=True):
            self._histories[row].append(values[:count].copy())
