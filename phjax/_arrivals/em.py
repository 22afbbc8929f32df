"""One step of EM for an arrival process (Rydén 1996; for Erlang states, Okamura and Dohi 2009).

As for durations, the E-step is a gradient. A move's expected number is its chance times the
log-likelihood's derivative in that chance, and the derivative in a state's rate gives the expected
time in it. Those derivatives include the stationary start, so a fixed point is an exact optimum.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from phjax._arrivals.models import AbstractRouted
from phjax._arrivals.spaces import LEAST_WEIGHT, RouteSpace
from phjax._durations.em.solver import has_m_step, updated_by_em
from phjax._engine.objectives.criterion import ModelObjective

# The stationary start can make an expected number negative. No step then changes a rate or a chance
# by more than this factor.
_MOST_CHANGE = 100.0

has_m_step.register(AbstractRouted, lambda model: True)


@updated_by_em.register
def _updated(
    space: RouteSpace, objective: ModelObjective, vector: Array
) -> tuple[Array, Float[Array, " p"], Float[Array, " p"]]:
    space, vector = jax.tree.map(jnp.asarray, space), objective.unfrozen(vector)
    (rates, chances), pull_back = jax.vjp(space.rates_and_chances, vector)

    def loss(rates: Array, chances: Array) -> Array:
        return jnp.asarray(objective.criterion.loss.value(space.kernel_of(rates, chances)))

    # The E-step: the expected moves, and the time in each state over its mean stay.
    value, (in_rates, in_chances) = jax.value_and_grad(loss, (0, 1))(rates, chances)
    moves = -chances * in_chances
    visits = moves.sum(1)
    # With v visits of k phases and a time t in all, the slope in the rate r is v k / r - t.
    stays = visits + rates * in_rates / jnp.maximum(space.shapes, 1)

    # The M-step multiplies each rate and each chance by what was seen over what it predicts.
    def ratio(seen: Array, expected: Array) -> Array:
        is_known = (expected > 0) & (space.shapes > 0)[:, None]
        plain = jnp.clip(seen / jnp.where(is_known, expected, 1.0), 1 / _MOST_CHANGE, _MOST_CHANGE)
        return jnp.where(is_known, plain, 1.0)

    own = vector[space.slots]
    log_rates = own[:, :1] + jnp.log(ratio(visits[:, None], stays[:, None]))
    weights = (own[:, 1:] ** 2 + LEAST_WEIGHT) * ratio(moves, chances * visits[:, None])
    roots = jnp.copysign(jnp.sqrt(jnp.maximum(weights - LEAST_WEIGHT, 0.0)), own[:, 1:])
    is_real = (
        jnp.pad(space.allowed, [(0, 0), (1, 0)], constant_values=True) & (space.shapes > 0)[:, None]
    )
    change = jnp.where(is_real, jnp.hstack([log_rates, roots]) - own, 0.0)

    free = objective.start.free
    (gradient,) = pull_back((in_rates, in_chances))
    following = jnp.where(free, vector.at[space.slots].add(change), vector)
    return value, jnp.where(free, gradient, 0.0), following
