"""One step of the EM algorithm of Asmussen, Nerman and Olsson (1996).

By Fisher's identity the E-step is a gradient. With the starting probabilities, the matrix and
the exits taken as independent, each expected count is a parameter times the log-likelihood's
derivative in it, and the expected time in a phase is the derivative in its diagonal entry.
"""

from __future__ import annotations

import functools
from typing import cast

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from phjax._durations.kernels.base import Kernel
from phjax._durations.kernels.matrix import ExpectedCounts, PhaseKernel
from phjax._durations.losses.likelihood_term import LikelihoodTerm, weighted_sum
from phjax._durations.representations.spaces import ABSENT, FIRST_SLOT, SlotSpace
from phjax._engine.objectives.criterion import ModelObjective
from phjax._numerics.backend import Tensor, log_sum_exp
from phjax._numerics.query import Query


def expected_counts(
    kernel: PhaseKernel, likelihood: LikelihoodTerm
) -> tuple[Array, ExpectedCounts]:
    """The loss, and the expected starts, times in phase, jumps and exits."""
    return kernel.expected_counts(functools.partial(_counting_loss, likelihood))


def em_update(
    objective: ModelObjective, vector: Array
) -> tuple[Array, Float[Array, " p"], Float[Array, " p"]]:
    """One EM step from `vector`: the loss there, its gradient, and the next vector."""
    ((weight, likelihood),) = objective.criterion.loss.parts
    space = cast(SlotSpace, jax.tree.map(jnp.asarray, objective.start.space))
    free = objective.start.free
    kernel = cast(PhaseKernel, objective.kernel(vector))
    # The E-step finds the expected counts, and the M-step the parameters that suit them best.
    value, counts = expected_counts(kernel, cast(LikelihoodTerm, likelihood))
    updated = space.from_counts(vector, counts)
    for slots in space.softmax_slots():
        updated = _beside_frozen(vector, updated, free, slots)
    # The expected complete log-likelihood touches the true one, so they share a gradient.
    gradient = -jax.grad(lambda vector: space.kernel(vector).complete_loglik(counts))(vector)
    return value * weight, jnp.where(free, gradient, 0.0) * weight, jnp.where(free, updated, vector)


def _counting_loss(likelihood: LikelihoodTerm, kernel: Kernel) -> tuple[Tensor, Tensor]:
    """A value whose gradient in the kernel holds the expected counts, and the loss.

    Without truncation, the first is minus the second. With it, the durations that were never seen
    are missing data too, and their expected paths must be counted.
    """
    if not likelihood.truncated:
        value = likelihood.value(kernel)
        return -value, value
    # A row that was seen with the chance P stands for (1 - P) / P that were not.
    nodes, query = likelihood.nodes, likelihood.nodes.query
    _, entries, truncations = query.split(jnp.maximum(-nodes.weights, 0))
    firsts, lasts = jnp.append(query.survival, query.lower), query.lower + query.width
    # The query gains the ways to be missed: to last beyond a cutoff, or to end before an entry.
    filler = 1.0 if kernel.step is None else kernel.step
    whole = Query(
        query.density,
        jnp.append(query.survival, lasts),
        jnp.append(query.lower, 0 * firsts),
        jnp.append(query.width, jnp.where(firsts > 0, firsts, filler)),
    )
    densities, survivals, windows = whole.split(kernel.log_terms(whole))
    survivals, late = jnp.split(survivals, [len(entries)])
    windows, early = jnp.split(windows, [len(truncations)])
    logs = jnp.concatenate([densities, survivals, windows])

    def unseen(weights: Tensor, missed: Array, seen: Array) -> Tensor:
        """The expected number of missed rows, with a gradient only through `missed`."""
        return weights @ jnp.exp(jnp.where(weights > 0, missed - lax.stop_gradient(seen), 0.0))

    too_early = jnp.where(firsts > 0, jnp.append(entries, truncations), 0.0)
    score = weighted_sum(nodes._replace(weights=jnp.maximum(nodes.weights, 0)), logs, kernel.atom)
    score += unseen(too_early, early, jnp.append(survivals, windows))
    score += unseen(truncations, late, windows)
    return score / nodes.total, -weighted_sum(nodes, logs, kernel.atom) / nodes.total


def _beside_frozen(old: Tensor, new: Tensor, free: Tensor, slots: Tensor) -> Array:
    """The new vector, with each softmax shifted so that its frozen logits get their new share.

    Frozen logits keep their old values, so only the others can move to give them, as a block, the
    probability that the M-step found.
    """

    def at_slots(vector: Tensor, fill: float) -> Array:
        return jnp.concatenate([jnp.full(FIRST_SLOT, fill), vector])[slots]

    held = at_slots(free, 1.0) == 0
    totals = [
        log_sum_exp(jnp.where(held, at_slots(vector, 0.0), -jnp.inf)) for vector in (old, new)
    ]
    shifts = jnp.where(
        held.any(1)[:, None] & (slots != ABSENT), (totals[0] - totals[1])[:, None], 0.0
    )
    return jnp.zeros(FIRST_SLOT + len(new)).at[slots].add(shifts)[FIRST_SLOT:] + new
