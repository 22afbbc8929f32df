"""The augmented Lagrangian method: what happens between two rounds of a constrained descent."""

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
_GREATEST_RISE = 1e11
_PROJECTION_STEPS = 10
_ROUNDING = 1e-15
# The projection is blind to the loss, so it may not take the parameters further than this.
_REACH = 1e-2


class Lagrangian(NamedTuple):
    """`gap` is how far the last round ended from where its multipliers aimed."""

    penalty: Penalty
    gap: Float[Array, ""]


class RoundEnd(NamedTuple):
    """`loss` is the objective without its penalty. `finished` says that no round would help."""

    parameters: Float[Array, " p"]
    lagrangian: Lagrangian
    loss: Float[Array, ""]
    violation: Float[Array, ""]
    finished: Bool[Array, ""]


def first_round(objective: ModelObjective) -> Lagrangian:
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
    reached, nearer, nearer_violation = _project(objective, parameters, old.penalty)
    ceiling = _GREATEST_RISE * objective.criterion.first_penalty(objective.start.typical_loss)
    settled = objective.criterion.settled
    return _updated(parameters, value, old, reached, nearer, nearer_violation, ceiling, settled)


@sealed
def _updated(
    parameters: Array,
    value: Array,
    old: Lagrangian,
    reached: Standing,
    nearer: Array,
    nearer_violation: Array,
    ceiling: Array,
    settled: Scalar,
) -> RoundEnd:
    penalty, gap = old.penalty, _gap(reached, old.penalty)
    parameters, violation = choose(
        nearer_violation == 0,
        (nearer, nearer_violation),
        (parameters, jnp.max(reached.violations, initial=0.0)),
    )
    multipliers = penalty.weight * reached.excess(penalty.multipliers / penalty.weight)
    weight = penalty.weight * jnp.where(gap > old.gap / 8, 10, 2)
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
    shift = penalty.multipliers / penalty.weight
    return abs(jnp.asarray(standing.excess(shift)) - shift).max(initial=0.0)


def _project(
    objective: ModelObjective, parameters: Array, penalty: Penalty
) -> tuple[Standing, Array, Array]:
    """The standing at the parameters; and where Newton steps onto the constraints lead, with the
    violation there. A penalty alone closes the last digits slowly, since what they cost is below
    the solver's tolerance."""

    def values(vector: Array) -> tuple[Array, Standing]:
        standing = objective.criterion.standing(objective.kernel(vector))
        return jnp.asarray(standing.values), standing

    def newton(carry: _Projection) -> _Projection:
        tall = len(penalty.multipliers) > 4 * len(parameters)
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
    first, violation = (
        choose(old.steps == 0, standing, old.first),
        standing.violations.max(initial=0.0),
    )
    values, low, high, _ = standing
    binding = (values < low + SETTLED) | (values > high - SETTLED)
    move = jnp.zeros_like(old.vector)
    if len(values):
        slopes = jnp.where(binding[:, None] & jnp.isfinite(slopes), slopes, 0.0)
        # Steps that only reach an open bound zigzag for ever at a kink; reflections get inside.
        reflect = (old.steps >= 2) & (standing.violations > 0) & jnp.isinf(high - low)
        wanted = jnp.where(reflect, 2, 1) * standing.excess(0.0)
        move = jnp.linalg.lstsq(slopes, wanted, rcond=1e-7)[0]
    # Within the tolerance of a bound of zero, a step may still bring the value to its side.
    unmet = (violation > 0) | (absolute(standing.excess(0.0)).max(initial=0.0) > MARGIN_AT_ZERO)
    close = (_gap(first, penalty) < SETTLED) & (abs(old.following - move - origin).max() < _REACH)
    going = unmet & close & (old.steps < _PROJECTION_STEPS)
    return _Projection(first, old.following, violation, old.following - move, old.steps + 1, going)
