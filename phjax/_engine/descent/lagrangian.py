"""The augmented Lagrangian method (Hestenes 1969, Powell 1969; for inequalities, Rockafellar 1973).

A constrained descent runs in rounds, each of which minimises the loss plus a fixed penalty. This
module holds what happens between two rounds. docs/method.md gives the formulas, under "Solvers".
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from phjax._engine.objectives.bands import Standing
from phjax._engine.objectives.bounds import MARGIN_AT_ZERO
from phjax._engine.objectives.criterion import SETTLED, ModelObjective, Penalty
from phjax._numerics.backend import Scalar, absolute, choose
from phjax._numerics.derivatives import jacobian_and_aux
from phjax._numerics.sealing import sealed

MOST_ROUNDS = 30
# The rounds give up once the penalty's weight is this many times its first value.
_GREATEST_RISE = 1e11
# The weight grows slowly if a round has divided the gap by `_WANTED_FALL`, and otherwise fast.
_SLOW_RISE, _FAST_RISE, _WANTED_FALL = 2, 10, 8
# Forward mode pays for a Jacobian that has this many times more rows than columns.
TALL = 4
_PROJECTION_STEPS = 10
# The projection takes this many plain Newton steps before it tries reflections.
_PLAIN_STEPS = 2
# The relative rounding error of the objective's value.
_ROUNDING = 1e-15
# The projection is blind to the loss, so it may not take the parameters further than this.
_REACH = 1e-2


class Lagrangian(NamedTuple):
    """The state that the augmented Lagrangian method carries from one round to the next.

    Attributes:
        penalty: What the current round adds to the loss.
        gap: How far the last round ended from where its multipliers aimed.
    """

    penalty: Penalty
    gap: Float[Array, ""]


class RoundEnd(NamedTuple):
    """The outcome of one round, and the state for the next.

    Attributes:
        loss: The objective without its penalty.
        violation: How far outside its bounds the worst constraint is.
        finished: Whether no further round would help.
    """

    parameters: Float[Array, " p"]
    lagrangian: Lagrangian
    loss: Float[Array, ""]
    violation: Float[Array, ""]
    finished: Bool[Array, ""]


def first_round(objective: ModelObjective) -> Lagrangian:
    """The state for the first round: multipliers of zero, and a weight to suit the loss's size."""
    criterion = objective.criterion
    shapes = jax.eval_shape(
        lambda v: criterion.standing(objective.kernel(v)), objective.start.vector
    )
    penalty = Penalty(
        jnp.zeros(shapes.values.shape), criterion.first_penalty(objective.start.typical_loss)
    )
    return Lagrangian(penalty, jnp.asarray(jnp.inf))


def lower_bound(value: Array, penalty: Penalty) -> Array:
    """The penalised value, as an estimate of the constrained minimum to rank starts by."""
    return value - penalty.multipliers @ penalty.multipliers / (2 * penalty.weight)


def end_round(
    objective: ModelObjective, parameters: Array, value: Array, old: Lagrangian
) -> RoundEnd:
    """Judges a round that ended at these parameters with this value, and prepares the next."""
    reached, nearer, nearer_violation = _project(objective, parameters, old.penalty)
    ceiling = _GREATEST_RISE * objective.criterion.first_penalty(objective.start.typical_loss)
    settled = objective.criterion.settled
    return _update_multipliers(
        parameters, value, old, reached, nearer, nearer_violation, ceiling, settled
    )


@sealed
def _update_multipliers(
    parameters: Array,
    value: Array,
    old: Lagrangian,
    reached: Standing,
    nearer: Array,
    nearer_violation: Array,
    ceiling: Array,
    settled: Scalar,
) -> RoundEnd:
    """The arithmetic of `end_round`, which is apart so that it is traced only once.

    `reached` is the standing at the round's end, and `nearer` is that end's projection onto the
    constraints. `ceiling` is the penalty's greatest weight.
    """
    penalty, gap = old.penalty, _gap(reached, old.penalty)
    # The projected point replaces the round's end only if it meets every constraint.
    parameters, violation = choose(
        nearer_violation == 0,
        (nearer, nearer_violation),
        (parameters, jnp.max(reached.violations, initial=0.0)),
    )

    # The multipliers take over the force that the penalty was exerting.
    multipliers = penalty.weight * reached.excess(penalty.multipliers / penalty.weight)
    weight = penalty.weight * jnp.where(gap > old.gap / _WANTED_FALL, _FAST_RISE, _SLOW_RISE)

    # No solver can see a gap whose penalty is lost in the rounding of the value.
    settled = jnp.clip(jnp.sqrt(_ROUNDING * abs(value) / penalty.weight), settled, SETTLED)
    return RoundEnd(
        parameters,
        Lagrangian(Penalty(multipliers, weight), gap),
        value - (penalty.residuals(reached) ** 2).sum(),
        violation,
        ((violation == 0) & (gap < settled)) | (penalty.weight > ceiling),
    )


def _gap(standing: Standing, penalty: Penalty) -> Array:
    """The largest distance of a constrained value from where its multiplier aimed it."""
    shift = penalty.multipliers / penalty.weight
    return abs(jnp.asarray(standing.excess(shift)) - shift).max(initial=0.0)


def _project(
    objective: ModelObjective, parameters: Array, penalty: Penalty
) -> tuple[Standing, Array, Array]:
    """Takes Newton steps from the parameters onto the constraints.

    A penalty alone closes the last digits slowly, since what they cost is below the solver's
    tolerance.

    Returns:
        The standing at the given parameters, the projected parameters, and the violation there.
    """

    def values(vector: Array) -> tuple[Array, Standing]:
        standing = objective.criterion.standing(objective.kernel(vector))
        return jnp.asarray(standing.values), standing

    def newton(carry: _Projection) -> _Projection:
        tall = len(penalty.multipliers) > TALL * len(parameters)
        slopes, standing = jacobian_and_aux(values, carry.following, prefer_forward=tall)
        return _newton_step(carry, slopes, standing, penalty, parameters)

    zeros = jnp.zeros_like(penalty.multipliers)
    unknown = Standing(zeros, zeros, zeros, zeros)
    start = _Projection(
        unknown, parameters, jnp.asarray(jnp.inf), parameters, jnp.asarray(0), jnp.asarray(True)
    )
    ended = lax.while_loop(lambda carry: carry.going, newton, start)
    return ended.first, ended.vector, ended.violation


class _Projection(NamedTuple):
    """The state of the Newton steps of `_project`.

    Attributes:
        first: The standing at the parameters that the projection began from.
        vector: The last point that was evaluated.
        violation: The worst violation at `vector`.
        following: The point to evaluate next.
        going: Whether to take another step.
    """

    first: Standing
    vector: Array
    violation: Array
    following: Array
    steps: Array
    going: Array


@sealed
def _newton_step(
    old: _Projection, slopes: Array, standing: Standing, penalty: Penalty, origin: Array
) -> _Projection:
    """The projection's next state, from the standing and its Jacobian at `old.following`."""
    first = choose(old.steps == 0, standing, old.first)
    violation = standing.violations.max(initial=0.0)

    # The move is the shortest one that takes the linearised binding values to their aims.
    values, low, high, _ = standing
    binding = (values < low + SETTLED) | (values > high - SETTLED)
    move = jnp.zeros_like(old.vector)
    if len(values):
        slopes = jnp.where(binding[:, None] & jnp.isfinite(slopes), slopes, 0.0)
        # Steps that only reach an open bound zigzag for ever at a kink; reflections get inside.
        reflect = (old.steps >= _PLAIN_STEPS) & (standing.violations > 0) & jnp.isinf(high - low)
        wanted = jnp.where(reflect, 2, 1) * standing.excess(0.0)
        move = jnp.linalg.lstsq(slopes, wanted, rcond=1e-7)[0]

    # Within the tolerance of a bound of zero, a step may still bring the value to its side.
    unmet = (violation > 0) | (absolute(standing.excess(0.0)).max(initial=0.0) > MARGIN_AT_ZERO)
    # The projection only supplies last digits, so it stops if the round ended far from its aim.
    close = (_gap(first, penalty) < SETTLED) & (abs(old.following - move - origin).max() < _REACH)
    going = unmet & close & (old.steps < _PROJECTION_STEPS)
    return _Projection(first, old.following, violation, old.following - move, old.steps + 1, going)
