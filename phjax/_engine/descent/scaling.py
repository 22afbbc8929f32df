"""Descends on a loss whose scale has to be measured.

A likelihood knows its own scale. The value of another loss need not tell it: that value may hold a
large constant, or happen to be zero, or be tiny because of the data's unit. So the scale is taken
from how much the loss varies around a point.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from phjax._engine.descent.loop import Budget, Descent, SolverStatus, State
from phjax._engine.objectives.criterion import Criterion, ModelObjective, Start
from phjax._numerics.backend import Scalar, choose, is_traced

# A variation below this share of the loss is only rounding error.
_ROUNDING = 1e-15
# A loss that is more than this many times its own variation is taken to hold a constant, and its
# tolerance is tightened to match.
_MOST_OFFSET = 100.0
# The share of its variation below which a user's function counts as all but zero.
_NEGLIGIBLE = 1e-14
# A descent whose end varies less than this share of its start was run at the wrong scale.
_SHRUNK = 1e-3
_MOST_DESCENTS = 4


def knows_its_scale(criterion: Criterion) -> bool:
    """Whether the loss is sure to hold a likelihood, whatever values its traced weights take."""
    weights = (weight * term.likelihood_weight() for weight, term in criterion.loss.parts)
    return any(not is_traced(weight) and weight != 0 for weight in weights)


class _ScaledDescent(NamedTuple):
    """The state of the loop in `run_to_scale`.

    Attributes:
        state: Where the latest descent ended.
        variation: The variation of the loss that it was scaled by.
        descents: How many descents have been run.
        going: Whether another may be needed.
    """

    state: State
    variation: Float[Array, ""]
    descents: Int[Array, ""]
    going: Bool[Array, ""]


def run_to_scale(descent: Descent, start: Start, budget: Budget) -> State:
    """Like `descent.run`, with the tolerance and the penalty set by the loss's variation.

    At a start far from the optimum, the loss may vary a billion times more than there. The descent
    then stops early, or crawls along a penalty that is far too stiff, so it is run again from its
    end.
    """
    criterion = descent.criterion

    def attempt(old: _ScaledDescent) -> _ScaledDescent:
        # A further descent is wanted only if the loss varies far less here than at the last start.
        here = start._replace(vector=old.state.progress.parameters)
        size, variation = _size_and_variation(criterion, here)
        measured = (criterion.relative > 0) & (variation > _ROUNDING * size)
        wanted = (old.descents == 0) | (measured & (variation < _SHRUNK * old.variation))

        # The variation sets the tolerance and the penalty. If it could not be measured, the
        # criterion keeps its own scale.
        relative: Scalar = jnp.minimum(1, _MOST_OFFSET * variation / size)
        floor = criterion.floor
        if criterion.loss.user_functions():
            floor = jnp.minimum(floor, _NEGLIGIBLE * variation)
        floor, relative, typical_loss = choose(
            measured, (floor, relative, variation), (criterion.floor, criterion.relative, size)
        )
        scaled = descent.replace(criterion=criterion.replace(floor=floor, relative=relative))
        # Under vmap a cond would run the descent all the same, so it is given no steps instead.
        allowed = budget._replace(pause_step=jnp.where(wanted, budget.pause_step, 0))
        if not criterion.bands:
            # Without constraints, `max_steps` limits all the descents together, and not one round.
            allowed = allowed._replace(max_steps=budget.max_steps - old.state.progress.steps)
        state = scaled.run(here._replace(typical_loss=typical_loss), allowed)

        progress = state.progress._replace(steps=old.state.progress.steps + state.progress.steps)
        state = choose(wanted, state._replace(progress=progress, solver=None), old.state)

        # Without constraints, only a descent that converged with steps to spare is run again.
        resumable = (progress.status == SolverStatus.CONVERGED.value) & (
            progress.steps < budget.max_steps
        )
        if criterion.bands:
            resumable = progress.status != SolverStatus.INVALID.value
        going = wanted & measured & resumable & (old.descents + 1 < _MOST_DESCENTS)
        return _ScaledDescent(state, variation, old.descents + 1, going)

    unstarted = descent.begin(start)[0]._replace(solver=None)
    first = _ScaledDescent(unstarted, jnp.zeros(()), jnp.zeros((), int), jnp.ones((), bool))
    return lax.while_loop(lambda old: old.going, attempt, first).state


def _size_and_variation(criterion: Criterion, start: Start) -> tuple[Array, Array]:
    """The absolute loss at the start, and how much moves of about a half change the loss."""
    places = np.arange(len(start.vector))
    # The two directions are irregular, since a shift of all parameters alike may change nothing.
    one, other = (1 + np.sin(2.4 * places) / 2) / 2, np.cos(places) / 2
    vectors = start.vector + np.stack([0 * one, one, -one, other, -other])
    objective = ModelObjective(criterion.cheaper(), start, None, None)
    values = lax.map(objective, vectors)
    changes = abs(values[1:] - values[0])
    # The second largest change is used, since one move may make the loss explode.
    return abs(values[0]), jnp.sort(jnp.where(jnp.isfinite(changes), changes, 0.0))[-2]
