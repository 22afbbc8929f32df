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
    """BLOCKED is stuck beside values that are not finite; INVALID, without a finite start.

    The loop cannot tell FLAT and UNBOUNDED from CONVERGED; `_probes` does, afterwards. Only a
    search can tell STALLED.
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


class Budget(NamedTuple):
    """A descent pauses at `pause_step`, or after `pause_round` rounds. `max_steps` ends a round."""

    max_steps: Int[Tensor, ""] | int
    tolerance: Scalar
    pause_step: Int[Tensor, ""] | int = np.iinfo(np.int32).max
    pause_round: Int[Tensor, ""] | int = MOST_ROUNDS


class Progress(NamedTuple):
    """Where a descent stands.

    Attributes:
        value: The objective at `parameters`; infinite before a round's first step.
        merit: What starts are ranked by: the value or, with constraints, a bound on the minimum.
        loss: The value without any penalty, and `violation` the worst constraint's. With
            constraints, both are from the end of the last round.
        idle: The steps since the value last fell a tolerance below `anchor`; `blocks` counts
            those among them that were blocked.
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
    """`solver` holds only the arrays of the solver's state."""

    progress: Progress
    lagrangian: Lagrangian | None
    solver: PyTree[Array]


class Descent(Record):
    """A solver on a criterion. `template` is as for `ModelObjective`."""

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
        """Run until the descent ends or pauses. `history` gets the value after each step taken."""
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
            new = _judged(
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

        return lax.while_loop(going, run_round if self.criterion.bands else step, (state, history))

    def run(self, start: Start, budget: Budget) -> State:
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
def _judged(
    old: Progress,
    step: Step[None],
    magnitude: Array,
    patience: int,
    budget: Budget,
    lagrangian: Lagrangian | None,
) -> Progress:
    value, least_gain = jnp.asarray(step.value, float), budget.tolerance * magnitude
    expected = jnp.asarray(step.expected_gain)
    gained = value < old.anchor - least_gain
    idle, blocks = (
        jnp.where(gained, 0, old.idle + 1),
        jnp.where(gained, 0, old.blocks + step.blocked),
    )
    stalled, round_steps = idle >= patience, old.round_steps + 1
    settled = (old.idle >= 3) & (expected >= 0) & (expected < 0.01 * least_gain)
    verdicts = {
        SolverStatus.INVALID: ~jnp.isfinite(value),
        SolverStatus.BLOCKED: stalled & (4 * blocks > idle) & ~settled,
        SolverStatus.CONVERGED: settled | (stalled & step.stationary),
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
