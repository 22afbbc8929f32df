"""State probabilities of an absorbing Markov chain at many times, from one ladder of squarings.

A time is k steps of length h and a remainder. The remainder is a Poisson-weighted series, and
each set bit j of k multiplies by the transition matrix over 2^j steps. Every term is
non-negative, so small probabilities keep their relative accuracy down to `SMALLEST`.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from phjax._numerics.backend import Tensor, batch_max, namespace, stop_gradient

Carry = TypeVar("Carry")

_BLOCKS, _LEVELS_PER_BLOCK = 16, 5
MAX_STEPS = 2.0 ** (_BLOCKS * _LEVELS_PER_BLOCK - 2)
# Underflow on the way cannot have touched a result above this.
SMALLEST = 1e-270
# A derivative this much larger than its neighbours would cancel their digits away.
_SWAMPING_RATIO = 1e7
MATRIX_TERMS = 16
EXTRA_TERMS = 18
_INVERSE_FACTORIALS = np.array([1 / math.factorial(m) for m in range(170)])


class Walk(NamedTuple):
    """A chain with its absorbing state last. `rate` is None in discrete time."""

    start: Float[Tensor, " states"]
    jumps: Float[Tensor, "states states"]
    rate: Float[Tensor, ""] | None


def make_walk(
    start: Float[Tensor, " n"],
    matrix: Float[Tensor, "n n"],
    exits: Float[Tensor, " n"],
    discrete: bool,
) -> Walk:
    xp = namespace(start, matrix, exits)
    order = len(start)
    rate = None
    if not discrete:
        # A power of two divides times and rates without rounding.
        fastest = xp.asarray(stop_gradient(-xp.diagonal(matrix)).max())
        rate = 2 * (fastest.view(np.int64) & np.int64(0x7FF << 52)).view(np.float64)
        matrix, exits = np.eye(order) + matrix / rate, exits / rate
    transient = xp.concatenate([matrix, exits[:, None]], axis=1)
    jumps = xp.concatenate([transient, np.eye(1, order + 1, order)])
    return Walk(xp.concatenate([start, np.zeros(1)]), jumps, rate)


def split_steps(walk: Walk, times: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Whole steps, the remaining fraction of a step, and which times are out of range."""
    xp = namespace(walk, times)
    steps = times if walk.rate is None else times * walk.rate
    too_far = steps > MAX_STEPS
    steps = xp.where(too_far, MAX_STEPS, steps)
    whole = xp.floor(stop_gradient(steps))
    return whole, steps - whole, too_far


def pace(jumps: Float[Tensor, "states states"], steps: Tensor) -> Float[Tensor, "... states"]:
    """Early on, a density's derivative in a zero exit can dwarf all others. It is left out for a
    phase whose probability times this exceeds the density per step."""
    leaving = 1 - namespace(jumps).diagonal(jumps)
    return stop_gradient(leaving / (1 + leaving * steps)) / _SWAMPING_RATIO


def halvings(states: int) -> int:
    """Sub-steps so short that `MATRIX_TERMS` terms serve even the longest path."""
    return max(2, math.ceil(math.log2(states - 1)))


def climb(
    xp: ModuleType, level: Callable[[Carry, Tensor], Carry], carry: Carry, steps: Tensor
) -> Carry:
    """Call `level` with each bit of `steps`, lowest first, until all bits are used."""

    def use_bit(state: tuple[Carry, Tensor], _: None = None) -> tuple[tuple[Carry, Tensor], None]:
        carry, steps = state
        higher = xp.floor(steps / 2)
        return (level(carry, (steps > 2 * higher)[:, None]), higher), None

    state = (carry, steps)
    if xp is np:
        for _ in range(int(np.nanmax(steps, initial=0)).bit_length()):
            state, _ = use_bit(state)
        return state[0]

    # Reverse mode needs a fixed trip count, so unused blocks of levels are skipped instead.
    @jax.checkpoint
    def block(state: tuple[Carry, Tensor]) -> tuple[Carry, Tensor]:
        return lax.scan(use_bit, state, length=_LEVELS_PER_BLOCK)[0]

    most = batch_max(jnp.where(jnp.isnan(steps), 0, steps).max(initial=0))
    needed = most >= 2.0 ** (_LEVELS_PER_BLOCK * np.arange(_BLOCKS))
    state, _ = lax.scan(lambda s, on: (lax.cond(on, block, lambda s: s, s), None), state, needed)
    return state[0]


def transient(
    walk: Walk, times: Float[Tensor, " t"], spans: Float[Tensor, " s"]
) -> tuple[Float[Tensor, "t states"], Float[Tensor, "s states"]]:
    """The state probabilities at each time, and from each state the chance to end within each span.

    Beyond `MAX_STEPS` they are NaN, unless the chain has ended by then to working precision.
    """
    xp = namespace(walk, times, spans)
    states, count = len(walk.start), len(times)
    steps, rest, too_far = split_steps(walk, xp.concatenate([times, spans]))
    ended = np.eye(1, states, states - 1)[0]
    if walk.rate is None:
        matrix = walk.jumps
        rows = xp.broadcast_to(walk.start, (count, states))
        columns: Tensor = np.broadcast_to(ended, (len(spans), states))
    else:
        matrix = _one_step(xp, walk.jumps)
        rows = _series(xp, walk.start, walk.jumps, rest[:count])
        columns = _series(xp, ended, walk.jumps.T, rest[count:])

    def level(carry: tuple[Tensor, Tensor, Tensor], bit: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        rows, columns, matrix = carry
        rows = xp.where(bit[:count], rows @ matrix, rows)
        if len(spans):
            columns = xp.where(bit[count:], columns @ matrix.T, columns)
        return rows, columns, _square(matrix)

    rows, columns, _ = climb(xp, level, (rows, columns, matrix), steps)
    unknown_rows = too_far[:count] & (rows[:, :-1].sum(1) > 0)
    unknown_columns = too_far[count:] & (columns.min(1) < 1 - 1e-14)
    return (
        xp.where(unknown_rows[:, None], np.nan, rows),
        xp.where(unknown_columns[:, None], np.nan, columns),
    )


def _square(matrix: Tensor) -> Tensor:
    # Rows sum to one in theory. Holding them to it keeps a slow phase's 1 - rate h from
    # doubling its rounding error at every level.
    square = matrix @ matrix
    return square / stop_gradient(square.sum(1, keepdims=True))


def _orbit(xp: ModuleType, rows: Tensor, jumps: Tensor, terms: int) -> Tensor:
    """rows, rows P, rows P^2, ... stacked, by doubling."""
    wanted = terms * len(rows)
    while len(rows) < wanted:
        rows = xp.concatenate([rows, rows[: wanted - len(rows)] @ jumps])
        jumps = jumps @ jumps
    return rows


def _one_step(xp: ModuleType, jumps: Tensor) -> Tensor:
    states = len(jumps)
    short = 0.5 ** halvings(states)
    weights = np.exp(-short) * short ** np.arange(MATRIX_TERMS) * _INVERSE_FACTORIALS[:MATRIX_TERMS]
    powers = _orbit(xp, xp.concatenate([np.eye(states), jumps]), jumps @ jumps, MATRIX_TERMS // 2)
    matrix = (weights @ powers.reshape(MATRIX_TERMS, -1)).reshape(states, states)
    for _ in range(halvings(states)):
        matrix = _square(matrix)
    return matrix


def _series(xp: ModuleType, start: Tensor, jumps: Tensor, fractions: Tensor) -> Tensor:
    if len(fractions) == 0:
        return np.zeros((0, len(start)))
    terms = min(len(start) + EXTRA_TERMS, len(_INVERSE_FACTORIALS))
    orbit = _orbit(xp, start[None], jumps, terms) * _INVERSE_FACTORIALS[:terms, None]
    weights, power = xp.exp(-fractions)[None], fractions
    while len(weights) < terms:
        weights = xp.concatenate([weights, weights[: terms - len(weights)] * power])
        power = power * power
    return weights.T @ orbit
