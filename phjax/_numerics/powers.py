"""Rows times powers of a transition matrix, by repeated squaring, with a power for each row.

Rung j of the ladder is the matrix to the power 2^j. A row is multiplied by the rungs of the binary
digits that are set in its power.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from phjax._numerics.backend import Scalar, Tensor, batch_max, namespace, stop_gradient
from phjax._numerics.open_loops import Axes, OpenLoop, pull_back_of

Carry = TypeVar("Carry")

# A traced ladder has room for a fixed number of rungs. `climb` skips unneeded blocks of them.
_BLOCKS, _RUNGS_PER_BLOCK = 16, 5
MOST_RUNGS = _BLOCKS * _RUNGS_PER_BLOCK
# The reverse mode keeps every row at every rung, so it takes only this many rows at a time.
_ROWS_AT_ONCE = 256
# Up to this many states, an elementwise product is quicker than a library's.
_MOST_ELEMENTWISE = 9


def climb(
    xp: ModuleType, use_rung: Callable[[Carry, Tensor], Carry], carry: Carry, steps: Tensor
) -> Carry:
    """Call `use_rung` with each bit of `steps`, lowest first, until all bits are used."""

    def use_bit(carry: Carry, worth: Scalar) -> tuple[Carry, None]:
        return use_rung(carry, _bits(steps, worth)[..., None]), None

    if xp is np:
        for bit in range(int(np.nanmax(steps, initial=0)).bit_length()):
            carry, _ = use_bit(carry, 2.0**bit)
        return carry

    # Reverse mode needs a fixed trip count, so unused blocks of rungs are skipped instead.
    @jax.checkpoint
    def block(carry: Carry, worths: Tensor) -> Carry:
        return lax.scan(jax.checkpoint(use_bit, prevent_cse=False), carry, worths)[0]

    def if_needed(carry: Carry, worths: Tensor) -> tuple[Carry, None]:
        return lax.cond(most >= worths[0], block, lambda carry, _: carry, carry, worths), None

    most = _largest(steps)
    worths = 2.0 ** np.arange(MOST_RUNGS).reshape(_BLOCKS, -1)
    return lax.scan(jax.checkpoint(if_needed, prevent_cse=False), carry, worths)[0]


def square(matrix: Tensor, axis: int = -1) -> Tensor:
    """The square of a matrix whose entries add up to 1 along this axis."""
    # Holding the sums to 1 keeps a slow phase's 1 - rate h from doubling its rounding error at
    # every rung.
    product = matrix @ matrix
    return product / stop_gradient(product.sum(axis, keepdims=True))


def times_powers(
    rows: Float[Tensor, "*stack t n"],
    matrix: Float[Tensor, "*stack n n"],
    steps: Float[Tensor, "*stack t"],
    axis: int = -1,
) -> Float[Tensor, "*stack t n"]:
    """Each row times the matrix to the power of its steps. Only concrete ones may be stacked.

    The matrix's entries must add up to 1 along `axis`.
    """
    if steps.size == 0:
        return rows
    if namespace(rows, matrix, steps) is np:
        return _climbed(axis, np, rows, matrix, steps)
    # Compiled loops are quicker with the many rows along the last axis.
    columns = jnp.asarray(rows.T)
    return _loop(axis)((columns.shape,), columns, jnp.asarray(matrix), jnp.asarray(steps))[0].T


def _climbed(axis: int, xp: ModuleType, rows: Tensor, matrix: Tensor, steps: Tensor) -> Tensor:
    def use_rung(carry: tuple[Tensor, Tensor], bits: Tensor) -> tuple[Tensor, Tensor]:
        rows, rung = carry
        return xp.where(bits, rows @ rung, rows), square(rung, axis)

    return climb(xp, use_rung, (rows, matrix), steps)[0]


@functools.cache
def _loop(axis: int) -> OpenLoop:
    """`times_powers` for traced rows, which are given and returned as columns."""

    def fixed(columns: Array, matrix: Array, steps: Array) -> list[Array]:
        return [jnp.asarray(_climbed(axis, jnp, columns.T, matrix, stop_gradient(steps))).T]

    def fixed_backward(*operands: Array) -> list[Array]:
        return pull_back_of(fixed, 3)(*operands)[:2]

    backward = OpenLoop(
        functools.partial(_backward, axis), fixed_backward, pull_back_of(fixed_backward, 4), 4
    )

    def pull_back(columns: Array, matrix: Array, steps: Array, weights: Array) -> list[Array]:
        slopes = backward((columns.shape, matrix.shape), columns, matrix, steps, weights)
        return [*slopes, jnp.zeros_like(steps)]

    def without_vmap(operands: Sequence[Array], axes: Axes) -> list[Array] | None:
        """Members that share a matrix are just more rows, which then share its cotangent too."""
        if axes[1] is not None:
            return None
        columns, matrix, steps = operands
        rows, steps = jnp.broadcast_arrays(columns.mT, steps[..., None])
        flat = times_powers(rows.reshape(-1, len(matrix)), matrix, steps[..., 0].ravel(), axis)
        return [jnp.reshape(flat, rows.shape).mT]

    return OpenLoop(functools.partial(_forward, axis), fixed, pull_back, 3, without_vmap)


def _forward(
    axis: int, columns: Float[Array, "n t"], matrix: Float[Array, "n n"], steps: Float[Array, " t"]
) -> list[Array]:
    def go_up(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        return _above(axis, *carry, _bits(steps, _worth(index)))

    return [lax.fori_loop(0, _rungs_for(steps), go_up, (columns, matrix))[0]]


def _backward(
    axis: int,
    columns: Float[Array, "n t"],
    matrix: Float[Array, "n n"],
    steps: Float[Array, " t"],
    weights: Float[Array, "n t"],
) -> list[Array]:
    """The slopes, in the columns and in the matrix, of the weighted sum of `_forward`'s answer."""
    (states, count), size = columns.shape, max(_ROWS_AT_ONCE, 2 * len(matrix))
    if count <= size:
        return _up_and_down(axis, columns, matrix, steps, weights)

    def chunks(values: Array) -> Array:
        padded = jnp.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, -count % size)])
        return jnp.moveaxis(padded.reshape(*values.shape[:-1], -1, size), -2, 0)

    def add_chunk(total: Array, chunk: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        in_columns, in_matrix = _up_and_down(axis, chunk[0], matrix, *chunk[1:])
        return total + in_matrix, in_columns

    parts = (chunks(columns), chunks(steps), chunks(weights))
    in_matrix, in_columns = lax.scan(add_chunk, jnp.zeros_like(matrix), parts)
    return [jnp.moveaxis(in_columns, 0, 1).reshape(states, -1)[:, :count], in_matrix]


def _up_and_down(
    axis: int, columns: Array, matrix: Array, steps: Array, weights: Array
) -> list[Array]:
    """`_backward` for a few rows: up the ladder to record each rung, and then down it again."""
    rungs, (states, count) = _rungs_for(steps), columns.shape

    def go_up(index: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        columns, rung, record = carry
        record = lax.dynamic_update_index_in_dim(record, jnp.hstack([columns, rung]), index, 0)
        return *_above(axis, columns, rung, _bits(steps, _worth(index))), record

    blank = jnp.zeros((MOST_RUNGS, states, count + states))
    record = lax.fori_loop(0, rungs, go_up, (columns, matrix, blank))[2]

    def go_down(turn: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        (weights, in_square), index = carry, rungs - 1 - turn
        recorded = lax.dynamic_index_in_dim(record, index, keepdims=False)
        columns, rung = recorded[:, :count], recorded[:, count:]
        bits = _bits(steps, _worth(index))
        # A rung acts on the rows that have its bit, and on all higher rungs through its square.
        in_rung = columns @ jnp.where(bits, weights, 0.0).T
        in_rung += _product(in_square, rung.T) + _product(rung.T, in_square)
        return jnp.where(bits, _product(rung, weights), weights), in_rung

    return list(lax.fori_loop(0, rungs, go_down, (weights, jnp.zeros_like(matrix))))


def _above(axis: int, columns: Array, rung: Array, bits: Tensor) -> tuple[Array, Array]:
    """The columns after this rung, and the next rung."""
    return jnp.where(bits, _product(rung.T, columns), columns), jnp.asarray(square(rung, axis))


def _product(left: Array, right: Array) -> Array:
    if len(left) > _MOST_ELEMENTWISE:
        return left @ right
    return functools.reduce(jnp.add, (left[:, k, None] * right[k] for k in range(len(right))))


def _bits(steps: Tensor, worth: Scalar) -> Bool[Tensor, "..."]:
    """Whether the binary digit of this worth is set, in each of these whole numbers."""
    xp = namespace(steps, worth)
    return xp.floor(steps / worth) > 2 * xp.floor(steps / worth / 2)


def _worth(index: Array) -> Array:
    return lax.dynamic_index_in_dim(2.0 ** np.arange(MOST_RUNGS), index, keepdims=False)


def _largest(steps: Tensor) -> Tensor:
    return batch_max(stop_gradient(jnp.where(jnp.isnan(steps), 0, steps).max(initial=0)))


def _rungs_for(steps: Array) -> Array:
    return (_largest(steps) >= 2.0 ** np.arange(MOST_RUNGS)).sum()
