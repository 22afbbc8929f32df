"""The one loop that runs every solver, for `solve` and for `fit` alike."""

from __future__ import annotations

import enum
import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int, PyTree

from phjax._engine.descent.lagrangian import (
    MOST_ROUNDS,
    Lagrangian,
    RoundEnd,
    end_round,
    first_round,
    lower_bound,
)
from phjax._engine.models.structure import Model
from phjax._engine.models.vectors import without_given
from phjax._engine.objectives.criterion import Criterion, ModelObjective, Start
from phjax._engine.solvers.base import AbstractSolver, Step
from phjax._engine.solvers.state import arrays_of, split_state
from phjax._numerics.backend import Scalar, Tensor
from phjax._numerics.records import Record
from phjax._numerics.sealing import sealed


class SolverStatus(enum.IntEnum):
    """Whether a descent is still running, or else why it ended.

    BLOCKED means that it is stuck beside values that are not finite, and INVALID that it had no
    finite start. The loop cannot tell FLAT and UNBOUNDED from CONVERGED; `probed_status` does so
    afterwards. Only a search can tell STALLED.
    """

    RUNNING = 0
    CONVERGED = 1
    MAX_STEPS = 2
    BLOCKED = 3
    INVALID = 4
    FLAT = 5
    UNBOUNDED = 6
    STALLED = 7


_RUNNING = SolverStatus.RUNNING.value
# A descent ends before its patience runs out if it has been idle for this many steps, and the
# solver expects to gain less than this share of the tolerance.
_EARLY_IDLE_STEPS, _EARLY_GAIN_SHARE = 3, 0.01
# A descent that runs out of patience is blocked if more than one idle step in this many was.
_BLOCKED_ONE_IN = 4


class Budget(NamedTuple):
    """The limits within which a descent runs. One that has paused can be advanced again.

    Attributes:
        max_steps: The most steps in one round. Without constraints, a descent is one round.
        tolerance: The least fall in the value that counts as a gain, relative to its magnitude.
        pause_step: The descent pauses once it has taken this many steps in all.
        pause_round: The descent pauses once it has ended this many rounds.
    """

    max_steps: Int[Tensor, ""] | int
    tolerance: Scalar
    pause_step: Int[Tensor, ""] | int = np.iinfo(np.int32).max
    pause_round: Int[Tensor, ""] | int = MOST_ROUNDS


class Progress(NamedTuple):
    """The part of a descent's state that is the same for every solver: its best point and counts.

    Attributes:
        value: The objective at `parameters`; infinite before a round's first step.
        merit: What starts are ranked by: the value or, with constraints, a bound on the minimum.
        loss: The value without any penalty. With constraints, it is from the end of the last round.
        violation: The worst constraint's violation at the end of the last round.
        status: A `SolverStatus`, as a number.
        round_steps: The steps taken in the current round.
        anchor: The value at the last gain. The next gain must fall a tolerance below it.
        idle: The steps since the last gain.
        blocks: How many of those idle steps were blocked.
    """

    parameters: Float[Array, " p"]
    value: Float[Array, ""]
    merit: Float[Array, ""]
    loss: Float[Array, ""]
    violation: Float[Array, ""]
    status: Int[Array, ""]
    steps: Int[Array, ""]
    rounds: Int[Array, ""]
    round_steps: Int[Array, ""]
    anchor: Float[Array, ""]
    idle: Int[Array, ""]
    blocks: Int[Array, ""]


class State(NamedTuple):
    """Everything that a descent carries from one step to the next.

    Attributes:
        lagrangian: The state of the rounds, or None without constraints.
        solver: The arrays of the solver's own state. A compiled loop cannot carry the rest.
    """

    progress: Progress
    lagrangian: Lagrangian | None
    solver: PyTree[Array]


class Descent(Record):
    """A solver paired with the criterion that it minimises, ready to run from any start.

    `template` is the model that `ModelObjective.unflatten` fills in, or None for padded starts.
    """

    solver: AbstractSolver
    criterion: Criterion
    template: Model | None

    def begin(self, start: Start) -> tuple[State, PyTree]:
        """The first state, and the part of the solver's own that is not arrays."""
        objective, lagrangian = self._objective(start, None), None
        if self.criterion.bands:
            lagrangian = first_round(objective)
            objective = objective.with_penalty(lagrangian.penalty)
        vector = jnp.asarray(start.vector)

        def stepped(state: PyTree) -> PyTree:
            # The loop traces the point and its value, so this trial must too.
            point, value = jax.device_put((vector, np.float64(np.inf)))
            return self.solver.step(objective, point, value, state).state

        def resumed(state: PyTree) -> PyTree:
            return self.solver.resume(objective, jax.device_put(vector), state)

        # Tracing each way in which the solver's state can be updated shows which parts of it
        # change.
        updates = [stepped] if lagrangian is None else [stepped, resumed]
        arrays, rest = split_state(self.solver.init(objective, vector), updates)
        return State(_unstarted(vector), lagrangian, arrays), rest

    def advance(
        self,
        start: Start,
        state: State,
        rest: PyTree,
        budget: Budget,
        history: Float[Array, " kept"],
    ) -> tuple[State, Float[Array, " kept"]]:
        """Runs the descent until it ends or pauses, and returns its state and its history.

        `rest` is the second output of `begin`. The value after each step is written into `history`,
        unless that is empty.
        """
        first_step = state.progress.steps
        objective_of = functools.partial(self._objective, start)

        def going(carry: tuple[State, Array]) -> Array:
            return _going(carry[0].progress, budget)

        def step(carry: tuple[State, Array]) -> tuple[State, Array]:
            (old, lagrangian, arrays), history = carry
            objective = objective_of(lagrangian)
            taken = self.solver.step(
                objective, old.parameters, old.value, eqx.combine(arrays, rest)
            )
            new = _after_step(
                old,
                taken._replace(state=None),
                objective.magnitude(taken.value),
                self.solver.patience,
                budget,
                lagrangian,
            )
            if len(history):
                history = lax.dynamic_update_index_in_dim(
                    history, new.value, old.steps - first_step, 0
                )
            return State(new, lagrangian, arrays_of(taken.state, arrays, rest)), history

        def between_rounds(state: State) -> State:
            old, lagrangian, arrays = state
            assert lagrangian is not None
            end = end_round(objective_of(lagrangian), old.parameters, old.value, lagrangian)
            resumed = self.solver.resume(
                objective_of(end.lagrangian), end.parameters, eqx.combine(arrays, rest)
            )
            return State(_after_round(old, end), end.lagrangian, arrays_of(resumed, arrays, rest))

        def run_round(carry: tuple[State, Array]) -> tuple[State, Array]:
            state, history = lax.while_loop(going, step, carry)
            status = state.progress.status
            ended = (status != _RUNNING) & (status != SolverStatus.INVALID.value)
            return lax.cond(ended, between_rounds, lambda state: state, state), history

        # With constraints the loop is over rounds, each of which is a loop over steps.
        body = run_round if self.criterion.bands else step
        return lax.while_loop(going, body, (state, history))

    def run(self, start: Start, budget: Budget) -> State:
        """The state in which a descent from this start ends or pauses. No history is kept."""
        return self.advance(start, *self.begin(start), budget, jnp.zeros(0))[0]

    def _objective(self, start: Start, lagrangian: Lagrangian | None) -> ModelObjective:
        penalty = None if lagrangian is None else lagrangian.penalty
        return ModelObjective(self.criterion, start, penalty, without_given(self.template))


@sealed
def _unstarted(parameters: Array) -> Progress:
    unknown, zero = jnp.full((), jnp.inf, float), jnp.zeros((), int)
    return Progress(
        parameters,
        value=unknown,
        merit=unknown,
        loss=unknown,
        violation=jnp.zeros(()),
        status=zero + _RUNNING,
        steps=zero,
        rounds=zero,
        round_steps=zero,
        anchor=unknown,
        idle=zero,
        blocks=zero,
    )


@sealed
def _going(progress: Progress, budget: Budget) -> Array:
    within = (progress.steps < budget.pause_step) & (progress.rounds < budget.pause_round)
    return (progress.status == _RUNNING) & within


@sealed
def _after_step(
    old: Progress,
    step: Step[None],
    magnitude: Array,
    patience: int,
    budget: Budget,
    lagrangian: Lagrangian | None,
) -> Progress:
    """The progress after one step of the solver, with a status that says whether to go on."""
    value, least_gain = jnp.asarray(step.value, float), budget.tolerance * magnitude
    expected = jnp.asarray(step.expected_gain)
    # Gains are measured from the anchor, so that many small ones can add up to one that counts.
    gained = value < old.anchor - least_gain
    idle = jnp.where(gained, 0, old.idle + 1)
    blocks = jnp.where(gained, 0, old.blocks + step.blocked)
    out_of_patience = idle >= patience
    round_steps = old.round_steps + 1
    nothing_expected = (
        (old.idle >= _EARLY_IDLE_STEPS)
        & (expected >= 0)
        & (expected < _EARLY_GAIN_SHARE * least_gain)
    )

    # The first verdict that holds becomes the status.
    verdicts = {
        SolverStatus.INVALID: ~jnp.isfinite(value),
        SolverStatus.BLOCKED: out_of_patience
        & (_BLOCKED_ONE_IN * blocks > idle)
        & ~nothing_expected,
        SolverStatus.CONVERGED: nothing_expected | (out_of_patience & step.stationary),
        SolverStatus.MAX_STEPS: round_steps >= budget.max_steps,
    }
    status = jnp.asarray(_RUNNING)
    for verdict, holds in reversed(verdicts.items()):
        status = jnp.where(holds, verdict.value, status)
    return old._replace(
        parameters=step.parameters,
        value=value,
        merit=value if lagrangian is None else lower_bound(value, lagrangian.penalty),
        loss=value if lagrangian is None else old.loss,
        status=status,
        steps=old.steps + 1,
        round_steps=round_steps,
        anchor=jnp.where(gained, value, old.anchor),
        idle=idle,
        blocks=blocks,
    )


@sealed
def _after_round(old: Progress, end: RoundEnd) -> Progress:
    """The progress after a round. If another follows, its new penalty makes the old value void."""
    finished, zero = end.finished | (old.rounds + 1 >= MOST_ROUNDS), jnp.zeros_like(old.idle)
    return old._replace(
        parameters=end.parameters,
        value=jnp.where(finished, old.value, jnp.inf),
        loss=end.loss,
        violation=end.violation,
        status=jnp.where(finished, old.status, _RUNNING),
        rounds=old.rounds + 1,
        round_steps=zero,
        anchor=jnp.full_like(old.anchor, jnp.inf),
        idle=zero,
        blocks=zero,
    )
