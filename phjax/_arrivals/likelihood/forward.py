"""The forward algorithm of a hidden Markov chain, with the backward pass as its derivative.

The chance of a sequence is a row vector times one matrix for each step, summed at the end. The
vector is scaled to a sum of 1 after every step, so nothing underflows (Rabiner 1989, section V.A).
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from phjax._engine.programs.program import Program
from phjax._numerics.backend import Scalar, Tensor, absolute, is_traced, on_host, stop_gradient
from phjax._numerics.padding import bucket, padded_size
from phjax._numerics.promotion import promoting
from phjax._numerics.sealing import sealed

# This is far above anything that underflow can lose, and far below any chance that matters.
FLOOR = 1e-270
# Two logarithms that differ by less than this share are the same but for rounding.
_ROUNDING = 1e-12
_SHORTEST_PADDED, _LONGEST_BUCKET = 8192, 32768
# Up to this many states, an elementwise product is quicker than a library's.
_MOST_ELEMENTWISE = 16
# A table of at most this many matrices gets its slopes from one matrix product for each.
_FEW_SYMBOLS = 2


class Steps(NamedTuple):
    """A sequence of matrices to multiply, each of which is an entry of a table.

    Attributes:
        symbols: Each step's index in the table.
        emissions: If given, each step first multiplies the vector by its row of these.
        taken: If given, only this many steps are taken. The others must change nothing.
    """

    table: Float[Tensor, "symbols n n"]
    symbols: Int[Tensor, " steps"]
    emissions: Float[Tensor, "steps n"] | None = None
    taken: Int[Tensor, ""] | None = None

    def floored(self) -> Steps:
        """The steps with a trace of every move added, so that no state's chance can underflow."""
        return self._replace(table=self.table + FLOOR)


def padded_length(steps: int) -> int:
    """The length to which a sequence is padded, so that many sequences share a program."""
    if steps > _LONGEST_BUCKET:
        return padded_size(steps)
    return _SHORTEST_PADDED if steps <= _SHORTEST_PADDED else _LONGEST_BUCKET


def log_chance(start: Float[Tensor, " n"], steps: Steps) -> Scalar:
    """The logarithm of the sum of `start` times all the steps' matrices."""
    if is_traced(start, steps):
        return _traced_log_chance(start, steps)
    return on_host(Program(_log_chance_of_pair, (start, _padded(steps)))())


def is_free_of_underflow(start: Float[Tensor, " n"], steps: Steps) -> Tensor:
    """Whether the upper bound that the floor gives meets the lower bound without it."""
    start, steps = stop_gradient((start, steps))
    high, low = log_chance(start, steps.floored()), log_chance(start, steps)
    return absolute(high - low) <= _ROUNDING * (1 + absolute(high))


def state_chances(start: Float[Tensor, " n"], steps: Steps) -> Float[np.ndarray, "steps n"]:
    """The chance of each state before each of some concrete steps, given the whole sequence."""
    return np.asarray(Program(_state_chances, (start, _padded(steps)))())[: len(steps.symbols)]


def _padded(steps: Steps) -> Steps:
    """Concrete steps in one of a few shapes, since a loop over them must be compiled."""
    table, symbols, emissions, taken = steps

    def longer(array: Tensor, size: int) -> np.ndarray:
        return np.pad(array, [(0, size - len(array))] + [(0, 0)] * (array.ndim - 1))

    length = bucket(len(symbols), _LONGEST_BUCKET)
    return Steps(
        longer(table, bucket(len(table), 1024)),
        longer(np.asarray(symbols, np.int32), length),
        None if emissions is None else longer(emissions, length),
        np.asarray(len(symbols) if taken is None else taken),
    )


def _log_chance_of_pair(pair: tuple[Array, Steps]) -> Array:
    """`log_chance` in a loop that keeps no vectors, and so needs no memory."""
    start, steps = pair

    def advance(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        vector, total = carry
        return _after_step(vector, steps, index), total + jnp.log(vector.sum())

    vector, total = lax.fori_loop(0, _count(steps), advance, (start, jnp.zeros(())))
    return total + jnp.log(vector.sum())


def _state_chances(pair: tuple[Array, Steps]) -> Array:
    vectors = _forward(*pair)
    chances = vectors * _backward(pair[1], vectors)
    return chances / chances.sum(1, keepdims=True)


@sealed
def _traced_log_chance(start: Tensor, steps: Steps) -> Array:
    return _log_chance(*jax.tree.map(jnp.asarray, (start, steps)))


@jax.custom_jvp
def _log_chance(start: Array, steps: Steps) -> Array:
    return _log_chance_of_pair((start, steps))


@_log_chance.defjvp
@promoting
def _log_chance_jvp(
    primals: tuple[Array, Steps], tangents: tuple[Array, Steps]
) -> tuple[Array, Array]:
    """The slope in a step's matrix is the vector before it times the worths after it."""
    (start, steps), (start_tangent, tangent) = primals, tangents
    vectors = _forward(start, steps)
    worths = _backward(steps, vectors)
    change = (
        worths[0] @ start_tangent + (_table_slopes(steps, vectors, worths) * tangent.table).sum()
    )
    if steps.emissions is not None and tangent.emissions is not None:
        # The slope in an emission's logarithm is the chance of its state.
        shares = tangent.emissions / jnp.where(steps.emissions > 0, steps.emissions, 1.0)
        is_taken = jnp.arange(len(steps.symbols)) < _count(steps)
        change += jnp.where(is_taken[:, None], (vectors * worths)[:-1] * shares, 0.0).sum()
    return jnp.log(vectors.sum(1)).sum(), change


# XLA compiles a loop into one kernel only if a turn touches under 1,024 bytes, and it then runs
# four times faster. The next two carry only their answers, which keeps them so small up to order 8.


def _forward(start: Array, steps: Steps) -> Float[Array, "steps+1 n"]:
    """The vector before each step and after the last. Each one's sum is the chance of a step."""

    def advance(index: Array, vectors: Array) -> Array:
        return _put(vectors, index + 1, _after_step(_at(vectors, index), steps, index))

    blank = jnp.broadcast_to(jnp.eye(len(start))[0], (len(steps.symbols) + 1, len(start)))
    return lax.fori_loop(0, _count(steps), advance, _put(blank, 0, start))


def _backward(steps: Steps, vectors: Array) -> Float[Array, "steps+1 n"]:
    """The slope of the whole logarithm in each of the vectors, which is called its worth."""
    count, transposed, factors = _count(steps), steps.table.mT, _factors(steps, vectors)

    def retreat(turn: Array, worths: Array) -> Array:
        index = count - 1 - turn
        worth = _times(_at(worths, index + 1), _at(transposed, _at(steps.symbols, index)))
        return _put(worths, index, worth * _at(factors, index))

    return lax.fori_loop(0, count, retreat, jnp.full(vectors.shape, 1 / _at(vectors, count).sum()))


def _table_slopes(steps: Steps, vectors: Array, worths: Array) -> Float[Array, "symbols n n"]:
    """The slope in each matrix of the table, summed over the steps that use it."""
    befores, (symbols, order, _) = vectors[:-1] * _factors(steps, vectors), steps.table.shape
    if symbols <= _FEW_SYMBOLS:
        is_taken = jnp.arange(len(steps.symbols)) < _count(steps)
        uses = [(is_taken & (steps.symbols == symbol))[:, None] for symbol in range(symbols)]
        return jnp.stack([jnp.where(own, befores, 0.0).T @ worths[1:] for own in uses])

    # A matrix of 6 or 8 rows is updated two rows at a time, so that a turn stays small enough.
    pieces = order // 2 if order in (6, 8) else 1
    befores = befores.reshape(-1, order // pieces)

    def add(turn: Array, slopes: Array) -> Array:
        index, piece = lax.div(turn, pieces), lax.rem(turn, pieces)
        place = _at(steps.symbols, index) * pieces + piece
        own = _at(befores, turn)[:, None] * _at(worths, index + 1)
        return _put(slopes, place, _at(slopes, place) + own)

    blank = jnp.zeros((symbols * pieces, order // pieces, order))
    return lax.fori_loop(0, _count(steps) * pieces, add, blank).reshape(steps.table.shape)


def _factors(steps: Steps, vectors: Array) -> Float[Tensor, " steps #n"]:
    """What each step multiplies its vector by, before the matrix."""
    return (1.0 if steps.emissions is None else steps.emissions) / vectors[:-1].sum(
        1, keepdims=True
    )


def _after_step(vector: Array, steps: Steps, index: Array) -> Array:
    emitted = vector if steps.emissions is None else vector * _at(steps.emissions, index)
    return _times(emitted / vector.sum(), _at(steps.table, _at(steps.symbols, index)))


def _count(steps: Steps) -> Tensor | int:
    return len(steps.symbols) if steps.taken is None else steps.taken


def _times(vector: Array, matrix: Array) -> Array:
    return vector @ matrix if len(vector) > _MOST_ELEMENTWISE else (vector[:, None] * matrix).sum(0)


def _at(array: Tensor, index: Tensor | int) -> Array:
    # Plain indexing would add a test for negative indices to every step.
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def _put(array: Array, index: Tensor | int, value: Array) -> Array:
    return lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)
