"""A descent as a compiled program that advances rows of floats."""

from __future__ import annotations

import functools
from collections.abc import Hashable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from phjax._engine.descent.loop import Budget, Descent, State
from phjax._engine.objectives.criterion import Criterion, Start
from phjax._engine.programs.packing import Packing, pack_on_host, pack_traced
from phjax._engine.programs.program import Program
from phjax._engine.programs.store import stored
from phjax._numerics.backend import choose
from phjax._numerics.promotion import promoting
from phjax._numerics.records import Record, static
from phjax._numerics.sealing import is_built_in

# The most steps that a row takes in one call. A run can be stopped only between calls.
STEPS_PER_CALL = 128
# A step reads all the numbers of its criterion. A call reads about this many, or takes one step.
_NUMBERS_PER_CALL = 2**24
BUDGET = Packing.of(Budget(np.array(0), np.array(0.0), np.array(0), np.array(0)))
_FLOAT_BYTES = 8
# A call takes as many rows as fit in `_USUAL_BYTES`. If that is fewer than `_WANTED_ROWS`, it takes
# up to that many, within `_MOST_BYTES`.
_USUAL_BYTES, _MOST_BYTES, _WANTED_ROWS = 2**17, 2**19, 16
# These limit the table of numbers of the problems that share a call.
_TABLE_BYTES, _MOST_PROBLEMS = 2**21, 16


class RowShape(NamedTuple):
    """The shape of a descent program's input.

    A row holds a budget, a start, a state and the index of its problem, in that order.

    Attributes:
        width: The most rows that one call takes.
        problems: The most problems that those rows may belong to.
    """

    start: Packing
    state: Packing
    width: int
    problems: int


class Compiled(NamedTuple):
    """A descent's program, with one problem's `numbers`, which are its row of the program's table.

    `program(table, rows, count)` advances the first `count` rows. For each of them it returns the
    new state, followed by the value after each step taken. A row should take at most `steps` steps
    in one call.
    """

    program: Program[Array]
    shape: RowShape
    numbers: Float[np.ndarray, " numbers"]
    steps: int


class Traces(dict[Hashable, tuple[Program[Array], RowShape]]):
    """A cache of descent programs that lasts for one call of phjax.

    A user's model or solver cannot change during that call, so it is traced once for all data sets.
    A copy that is sent to another process arrives empty.
    """

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Traces, ()


class Runner:
    """A descent with its compiled programs, one for each shape of start.

    A user's code is traced only once in the life of a runner.
    """

    def __init__(self, descent: Descent, shared: Traces) -> None:
        self.descent, self._traces = descent, Traces()
        self._compiled: dict[Packing, Compiled] = {}
        self._numbers, self._criterion = np.zeros(0), None
        size = sum(getattr(leaf, "size", 1) for leaf in jax.tree.leaves(descent.criterion))
        self._steps = min(max(_NUMBERS_PER_CALL // size, 1), STEPS_PER_CALL)
        # A user's function may differ from one data set to the next, but a family cannot. So only a
        # criterion without such functions becomes a row of numbers for a shared program.
        if not descent.criterion.user_functions():
            arrays = jax.tree.map(np.asarray, descent.criterion)
            self._numbers, self._criterion = pack_on_host(arrays), Packing.of(arrays)
            self._traces = shared

    def compiled_for(self, start: Start) -> Compiled:
        starts = Packing.of(start)
        if starts not in self._compiled:
            self._compiled[starts] = self._find(starts, start)
        return self._compiled[starts]

    def _find(self, starts: Packing, start: Start) -> Compiled:
        descent = self.descent
        key = (id(descent.solver), jax.tree.structure(descent.template), self._criterion, starts)
        found = self._traces.get(key)
        if found is None:
            if self._criterion is not None:
                descent = descent.replace(criterion=None)
            rows = _RowStepper(descent, self._criterion, starts)
            found = self._traces[key] = _compile(rows, (start, self.descent.criterion))
        return Compiled(*found, self._numbers, self._steps)


class _RowStepper(Record):
    """The code that advances rows of floats, which is what a descent's program is compiled from.

    Attributes:
        criterion: How to unpack each row's criterion from a table of numbers, or None if the
            descent holds its own criterion.
        starts: How to unpack each row's start.
    """

    descent: Descent
    criterion: Packing | None = static()
    starts: Packing = static()

    def numbers(self) -> jax.ShapeDtypeStruct:
        """The type of one problem's row in the table of numbers."""
        return jax.ShapeDtypeStruct((0 if self.criterion is None else self.criterion.size,), float)

    def state_packing(self) -> Packing:
        """How a descent's state lies in a row. It is found by tracing, without any arithmetic."""
        packings = []

        def begin(numbers: Array, row: Array) -> None:
            packings.append(Packing.of(self._descent(numbers).begin(self.starts.unpack(row))[0]))

        jax.eval_shape(begin, self.numbers(), jax.ShapeDtypeStruct((self.starts.size,), float))
        return packings[0]

    def advance(
        self, table: Float[Array, "problems numbers"], rows: Float[Array, "rows size"], count: Array
    ) -> Float[Array, "rows state_and_history"]:
        """Advances the first `count` rows, and returns the new state and the history of each.

        The rows run in turn: under vmap all would wait for the slowest, and every branch in the
        kernel would be taken.
        """

        def advance_row(index: Array, ended: Array) -> Array:
            row = rows[index]
            descent = self._descent(table[row[-1].astype(int)])
            budget, start = BUDGET.unpack(row), self.starts.unpack(row[BUDGET.size :])
            first, rest = descent.begin(start)
            state: State = Packing.of(first).unpack(row[BUDGET.size + self.starts.size :])
            # A row that has not begun holds only zeros, so it takes the first state instead.
            state = choose(state.progress.steps == 0, first, state)
            reached = descent.advance(start, state, rest, budget, jnp.zeros(STEPS_PER_CALL))
            return jax.lax.dynamic_update_index_in_dim(ended, pack_traced(reached), index, 0)

        size = rows.shape[1] - BUDGET.size - self.starts.size - 1 + STEPS_PER_CALL
        return jax.lax.fori_loop(0, count, advance_row, jnp.zeros((len(rows), size)))

    def _descent(self, numbers: Array) -> Descent:
        if self.criterion is None:
            return self.descent
        return self.descent.replace(criterion=self.criterion.unpack(numbers))


@promoting
def _compile(
    rows: _RowStepper, example: tuple[Start, Criterion]
) -> tuple[Program[Array], RowShape]:
    """The program that advances such rows, and the shape of its input."""
    if is_built_in((rows.descent, example)):
        state = _built_in_state_packing(Packing.of(jax.tree.map(np.asarray, rows)))
    else:
        state = rows.state_packing()

    size = BUDGET.size + rows.starts.size + state.size + 1
    row_bytes = _FLOAT_BYTES * size
    width = max(_USUAL_BYTES // row_bytes, min(_MOST_BYTES // row_bytes, _WANTED_ROWS), 1)
    numbers, problems = rows.numbers().size, 1
    if numbers:
        problems = min(max(_TABLE_BYTES // (_FLOAT_BYTES * numbers), 1), _MOST_PROBLEMS)
    program = Program(
        _advance,
        # The example makes a user's model or family count as a user's code.
        (rows, None if is_built_in(example) else example),
        jax.ShapeDtypeStruct((problems, numbers), float),
        jax.ShapeDtypeStruct((width, size), float),
        jax.ShapeDtypeStruct((), int),
    )
    return program, RowShape(rows.starts, state, width, problems)


def _advance(fixed: tuple[_RowStepper, object], table: Array, rows: Array, count: Array) -> Array:
    return fixed[0].advance(table, rows, count)


@functools.lru_cache(maxsize=256)
def _built_in_state_packing(packing: Packing) -> Packing:
    """The `state_packing` of any `_RowStepper` that has this packing itself.

    It is stored, since finding it traces the objective, which a stored program has no need of.
    """

    def traced() -> Packing:
        found: list[Packing] = []
        row = jax.ShapeDtypeStruct((packing.size,), float)
        jax.eval_shape(lambda row: found.append(packing.unpack(row).state_packing()), row)
        return found[0]

    return stored((State, packing), traced)
