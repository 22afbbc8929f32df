"""Whether a vector and a matrix make a phase-type distribution."""

from __future__ import annotations

import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Bool, Float

from phjax._checks import refuse, reject
from phjax._errors import InputError
from phjax._numerics.backend import Tensor, as_floats, is_traced, on_device, stop_gradient
from phjax._numerics.sealing import sealed
from phjax._numerics.stacks import common_shape

# A sum may exceed its limit by this much, relatively, and still be taken for rounding error.
_SLACK = 1e-9
# An exit below this share of its row's largest entry is rounding error.
_FAINTEST_EXIT = 3e-16


def checked_parameters(
    alpha: ArrayLike, matrix: ArrayLike, discrete: bool
) -> tuple[Float[Array, "*batch n"], Float[Array, "*batch n n"]]:
    """Alpha and the matrix as JAX arrays, once they are checked to make a distribution.

    Bad concrete numbers raise an `InputError`. Bad traced ones make alpha NaN.
    """
    name = "B" if discrete else "T"
    try:
        start, moves = as_floats(alpha), as_floats(matrix)
    except (TypeError, ValueError) as error:
        raise InputError(f"alpha and {name} must be rectangular arrays of numbers.") from error
    batch = _batch_shape(start, moves, name)
    if is_traced(start, moves):
        start = start * _validity(stop_gradient(start), stop_gradient(moves), discrete)[..., None]
        return on_device(start), jnp.broadcast_to(moves, batch + moves.shape[-2:])
    start = np.broadcast_to(start, batch + start.shape[-1:]).copy()
    moves = np.broadcast_to(moves, batch + moves.shape[-2:]).copy()
    _check_signs(start, moves, discrete)
    for member in np.ndindex(batch):
        _check_sums(start[member], moves[member], discrete)
    return on_device(start), on_device(moves)


def _batch_shape(alpha: Tensor, matrix: Tensor, name: str) -> tuple[int, ...]:
    if alpha.ndim == 0 or alpha.size == 0:
        raise InputError(f"alpha must be a non-empty vector, but has shape {alpha.shape}.")
    order = alpha.shape[-1]
    if matrix.shape[-2:] != (order, order):
        raise InputError(
            f"alpha has {order} entries, so {name} must have shape {(order, order)}, "
            f"not {matrix.shape}."
        )
    return common_shape(alpha.shape[:-1], matrix.shape[:-2])


def _check_signs(alpha: np.ndarray, matrix: np.ndarray, discrete: bool) -> None:
    name, diagonal = "B" if discrete else "T", np.eye(alpha.shape[-1], dtype=bool)
    reject(~np.isfinite(alpha), alpha, "alpha", "every entry must be finite.")
    reject(~np.isfinite(matrix), matrix, name, "every entry must be finite.")
    reject(alpha < 0, alpha, "alpha", "starting probabilities cannot be negative.")
    if discrete:
        reject(matrix < 0, matrix, name, "probabilities cannot be negative.")
    else:
        reject(diagonal & (matrix >= 0), matrix, name, "the diagonal must be negative.")
        reject(~diagonal & (matrix < 0), matrix, name, "off-diagonal rates cannot be negative.")


def _check_sums(alpha: np.ndarray, matrix: np.ndarray, discrete: bool) -> None:
    name, row_limit = ("B", 1.0) if discrete else ("T", 0.0)
    refuse(alpha.sum() > 1 + _SLACK, f"alpha sums to {alpha.sum():.12g}: the sum can be at most 1.")
    scale, exits = np.abs(matrix).max(1), row_limit - matrix.sum(1)
    for row in np.flatnonzero(exits < -_SLACK * scale)[:1]:
        raise InputError(
            f"Row {row} of {name} sums to {matrix[row].sum():.12g}: "
            f"a row can sum to at most {row_limit:g}."
        )
    jumps = ~np.eye(len(alpha), dtype=bool) & (matrix > 0)
    check_absorbing(jumps, exits > _FAINTEST_EXIT * scale, f"{name} never ends")


@sealed
def _validity(alpha: Tensor, matrix: Tensor, discrete: bool) -> Float[Array, "*batch"]:
    """1 for each member that passes the checks above, and NaN for any other."""
    order = alpha.shape[-1]
    diagonal = np.eye(order, dtype=bool)
    scale, exits = jnp.abs(matrix).max(-1), jnp.where(discrete, 1.0, 0.0) - matrix.sum(-1)
    signs = jnp.where(diagonal & jnp.logical_not(discrete), matrix < 0, matrix >= 0)
    # Every phase must lead to one with an exit. Squaring finds which phases lead to which.
    reach = jnp.asarray(diagonal | (matrix > 0), np.float32)
    for _ in range(math.ceil(math.log2(order))):
        reach = jnp.minimum(reach @ reach, 1)
    ending = ((reach > 0) & (exits > _FAINTEST_EXIT * scale)[..., None, :]).any(-1)
    rows = (signs & jnp.isfinite(matrix)).all(-1) & (exits >= -_SLACK * scale) & ending
    starts = (alpha >= 0).all(-1) & (alpha.sum(-1) <= 1 + _SLACK)
    return jnp.where(rows.all(-1) & starts, 1.0, np.nan)


def steps_to_exit(jumps: Bool[np.ndarray, "n n"], exits: Bool[np.ndarray, " n"]) -> np.ndarray:
    """The fewest transitions from each phase to absorption; 0 where there is no way."""
    steps, frontier, count = exits.astype(int), exits, 1
    while frontier.any():
        frontier, count = jumps[:, frontier].any(1) & (steps == 0), count + 1
        steps[frontier] = count
    return steps


def check_absorbing(
    jumps: Bool[np.ndarray, "n n"], exits: Bool[np.ndarray, " n"], subject: str
) -> None:
    """Raise an `InputError`, which starts with `subject`, if some phase leads to no exit."""
    for phase in np.flatnonzero(steps_to_exit(jumps, exits) == 0)[:1]:
        raise InputError(
            f"{subject}: absorption cannot be reached from phase {phase}. "
            "Give that phase, or one that it leads to, an exit."
        )
