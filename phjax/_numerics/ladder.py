"""State probabilities of an absorbing Markov chain at many times, from one ladder of squarings.

A time is k steps of length h and a remainder. The remainder is a Poisson-weighted series, and
each set bit j of k multiplies by the transition matrix over 2^j steps. Every term is
non-negative, so small probabilities keep their relative accuracy down to `SMALLEST`.
"""

from __future__ import annotations

import math
from types import ModuleType
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from phjax._numerics.backend import (
    Tensor,
    binary_floor,
    namespace,
    stop_gradient,
)
from phjax._numerics.powers import MOST_RUNGS, square, times_powers

MAX_STEPS = 2.0 ** (MOST_RUNGS - 2)
# Underflow on the way cannot have touched a result above this.
SMALLEST = 1e-270
# A derivative this much larger than its neighbours would cancel their digits away.
_SWAMPING_RATIO = 1e7
# The length of the series for the first rung.
MATRIX_TERMS = 16
# The series for a remainder has a term for each state, to reach them all, and this many more.
EXTRA_TERMS = 18
# Factorials overflow soon after these.
_INVERSE_FACTORIALS = np.array([1 / math.factorial(m) for m in range(170)])


class Walk(NamedTuple):
    """A Markov chain that moves in steps, with its absorbing state last.

    A continuous chain is uniformised (Jensen 1953): its steps come as a Poisson process.
    `transient` also takes a stack of walks, with leading axes on the fields and on its times.

    Attributes:
        start: The starting probabilities.
        jumps: The transition matrix of one step.
        rate: The steps in a unit of time, or None in discrete time.
    """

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
        fastest = xp.asarray(stop_gradient(-matrix).max())
        rate = 2 * binary_floor(fastest)
        matrix, exits = np.eye(order) + matrix / rate, exits / rate
    transient = xp.concatenate([matrix, exits[:, None]], axis=1)
    jumps = xp.concatenate([transient, np.eye(1, order + 1, order)])
    return Walk(xp.concatenate([start, np.zeros(1)]), jumps, rate)


def diagonal(matrix: Float[Tensor, "n n"]) -> Float[Tensor, " n"]:
    """The diagonal, by a slice, which compiles to less than the gather in `jnp.diagonal`."""
    return matrix.ravel()[:: len(matrix) + 1]


def split_steps(walk: Walk, times: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Whole steps, the remaining fraction of a step, and which times are out of range."""
    xp = namespace(walk, times)
    steps = times if walk.rate is None else times * walk.rate[..., None]
    too_far = steps > MAX_STEPS
    steps = xp.where(too_far, MAX_STEPS, steps)
    whole = xp.floor(stop_gradient(steps))
    return whole, steps - whole, too_far


def pace(jumps: Float[Tensor, "states states"], steps: Tensor) -> Float[Tensor, "... states"]:
    """The factor, for each state, that tells when a derivative in a zero exit must be left out.

    Early on, a density's derivative in a zero exit can dwarf all others. It is left out for a phase
    whose probability times this factor exceeds the density per step.
    """
    leaving = 1 - diagonal(jumps)
    return stop_gradient(leaving / (1 + leaving * steps)) / _SWAMPING_RATIO


def halvings(states: int) -> int:
    """How often to halve a step so that `MATRIX_TERMS` terms serve even the longest path."""
    return max(2, math.ceil(math.log2(states - 1)))


def transient(
    walk: Walk, times: Float[Tensor, " t"], spans: Float[Tensor, " s"]
) -> tuple[Float[Tensor, "t states"], Float[Tensor, "s states"]]:
    """The state probabilities at each time, and from each state the chance to end within each span.

    Beyond `MAX_STEPS` they are NaN, unless the chain has ended by then to working precision.
    """
    xp = namespace(walk, times, spans)
    states, count = walk.start.shape[-1], times.shape[-1]
    steps, rest, too_far = split_steps(walk, xp.concatenate([times, spans], -1))

    # Rows go forwards from the start, and columns backwards from the absorbing state. In continuous
    # time, a series first takes each over its fraction of a step.
    start, ended = walk.start[..., None, :], np.eye(1, states, states - 1)
    if walk.rate is None:
        matrix = walk.jumps
        rows = xp.broadcast_to(start, (*times.shape, states))
        columns: Tensor = np.broadcast_to(ended, (*spans.shape, states))
    else:
        matrix = _one_step(walk.jumps)
        rows = _series(xp, start, walk.jumps, rest[..., :count])
        columns = _series(xp, np.broadcast_to(ended, start.shape), walk.jumps.mT, rest[..., count:])

    # The whole steps follow, with one rung of the ladder for each binary digit.
    rows = times_powers(rows, matrix, steps[..., :count])
    columns = times_powers(columns, matrix.mT, steps[..., count:], axis=-2)
    unknown_rows = too_far[..., :count] & (rows[..., :-1].sum(-1) > 0)
    unknown_columns = too_far[..., count:] & (columns.min(-1) < 1 - 1e-14)
    return (
        xp.where(unknown_rows[..., None], np.nan, rows),
        xp.where(unknown_columns[..., None], np.nan, columns),
    )


def _one_step(jumps: Tensor) -> Tensor:
    """The ladder's first rung, exp(jumps - I): by Horner's rule for a short time, then squaring."""
    states = jumps.shape[-1]
    short = 0.5 ** halvings(states)
    weights = np.exp(-short) * short ** np.arange(MATRIX_TERMS) * _INVERSE_FACTORIALS[:MATRIX_TERMS]
    matrix = weights[-1] * jumps + weights[-2] * np.eye(states)
    for weight in weights[-3::-1]:
        matrix = matrix @ jumps + weight * np.eye(states)
    for _ in range(halvings(states)):
        matrix = square(matrix)
    return matrix


def _series(xp: ModuleType, start: Tensor, jumps: Tensor, fractions: Tensor) -> Tensor:
    """The sum over m of start P^m, with the Poisson weights of each fraction."""
    if fractions.size == 0:
        return np.zeros((*fractions.shape, start.shape[-1]))
    terms = min(start.shape[-1] + EXTRA_TERMS, len(_INVERSE_FACTORIALS))
    orbit, power = start * _INVERSE_FACTORIALS[:terms, None], fractions[..., None, :]
    weights = xp.exp(-power)
    # Row m of the orbit needs P^m, and its weight the fraction's m-th power. Both are built from
    # the binary digits of m, for all m at once.
    for bit in range((terms - 1).bit_length()):
        taken = (np.arange(terms) >> bit & 1 == 1)[:, None]
        orbit, jumps = xp.where(taken, orbit @ jumps, orbit), jumps @ jumps
        weights, power = weights * xp.where(taken, power, 1.0), power * power
    return weights.mT @ orbit
