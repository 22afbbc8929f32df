"""The exact likelihood of gaps under any arrival process, concrete or traced."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from phjax._arrivals.likelihood.digits import SpeltGaps, can_spell_traced
from phjax._arrivals.likelihood.forward import Steps, is_free_of_underflow, log_chance
from phjax._engine.programs.program import Program
from phjax._numerics.backend import (
    Scalar,
    Tensor,
    batch_max,
    is_traced,
    log_sum_exp,
    on_host,
    safe_log,
    scan,
    stop_gradient,
)

# In logarithms, a gap is cut into 2 to the power of this many pieces.
_GAP_HALVINGS = 90


def exact_gap_loglik(
    D0: Float[Tensor, "n n"],
    D1: Float[Tensor, "n n"],
    start: Float[Tensor, " n"],
    gaps: Float[Tensor, " gaps"],
    is_last: Bool[Tensor, " gaps"],
    digits: SpeltGaps,
) -> Scalar:
    """The log-likelihood by the forward algorithm or, if that may have underflowed, in logarithms.

    `digits` must be those of the gaps.
    """
    D0, D1, start, gaps, digits = on_host((D0, D1, start, gaps, digits))
    steps, log_scale = digits.steps(D0, D1, start)
    is_sound = is_free_of_underflow(start, steps)
    everything = (D0, D1, start, gaps, is_last)
    if not is_traced(everything, is_sound):
        if is_sound:
            return log_chance(start, steps.floored()) + log_scale
        return on_host(Program(_in_logarithms, everything)())

    def by_digits() -> Scalar:
        # The steps are made again here, so that no derivative passes through any that are NaN.
        steps, log_scale = digits.steps(D0, D1, start)
        steps = steps.floored()
        if digits.is_traced:
            steps = _with_slopes_in_gaps(steps, D0, gaps)
        return log_chance(start, steps) + log_scale

    is_doubtful = ~(is_sound & (can_spell_traced(stop_gradient(gaps)) | (not digits.is_traced)))
    return lax.cond(batch_max(is_doubtful), lambda: _in_logarithms(everything), by_digits)


def _with_slopes_in_gaps(steps: Steps, D0: Tensor, gaps: Float[Tensor, " gaps"]) -> Steps:
    """Puts before each gap a wait of length zero, whose first two derivatives are the gap's own.

    Digits are whole numbers, and so have no derivative.
    """
    wait = (gaps - stop_gradient(gaps))[:, None, None]
    waits = np.eye(len(D0)) + wait * D0 + wait**2 / 2 * (D0 @ D0)
    own = len(steps.table) + np.arange(len(gaps), dtype=np.int32)
    symbols = jnp.column_stack([own, steps.symbols.reshape(len(gaps), -1)]).ravel()
    return Steps(jnp.concatenate([steps.table, waits]), symbols)


def _in_logarithms(everything: tuple[Tensor, ...]) -> Array:
    """The log-likelihood with every chance kept as its logarithm, which is slow and sure."""
    D0, D1, start, gaps, is_last = map(jnp.asarray, everything)
    order, leaving = len(D0), -jnp.diagonal(D0)
    stays = np.eye(order + 1, dtype=bool)
    # The last state is that of having seen an arrival.
    routes = jnp.column_stack([D0 * (1 - np.eye(order)), D1.sum(1)]) / leaving[:, None]

    def square(logs: Tensor, _: Tensor) -> tuple[Tensor, None]:
        product = log_sum_exp(logs[:, :, None] + logs, axis=1)
        return product - stop_gradient(log_sum_exp(product))[:, None], None

    @jax.checkpoint
    def after_gap(before: Array, item: tuple[Array, Array]) -> tuple[Array, Tensor]:
        gap, ends_trace = item
        # In a piece this short, the process moves at most once.
        exposure = leaving * gap * 2.0**-_GAP_HALVINGS
        moved = jnp.vstack([routes * -jnp.expm1(-exposure)[:, None], np.zeros(order + 1)])
        logs: Tensor = jnp.where(stays, -jnp.append(exposure, 0.0), safe_log(moved))
        logs = scan(jnp, square, logs, np.zeros(_GAP_HALVINGS))[0][:order, :order]
        after = log_sum_exp(log_sum_exp(before[:, None] + logs, 0)[:, None] + safe_log(D1), 0)
        total = log_sum_exp(after)
        return jnp.where(ends_trace, safe_log(start), after - total), total

    return lax.scan(after_gap, jnp.asarray(safe_log(start)), (gaps, is_last))[1].sum()
