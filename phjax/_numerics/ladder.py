"""State probabilities of an absorbing Markov chain at many times, from one ladder of squarings.

A time is k steps of length h and a remainder. The remainder is a Poisson-weighted series, and
each set bit j of k multiplies by the transition matrix over 2^j steps. Every term is
non-negative, so small probabilities keep their relative accuracy down to `SMALLEST`.
"""

from __future__ import annotations

import math
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from phjax._numerics.backend import (
    Tensor,
    binary_floor,
    namespace,
    scan,
    stop_gradient,
)
from phjax._numerics.powers import MOST_RUNGS, square, times_powers
from phjax._numerics.promotion import promoting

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
    xp, states = namespace(jumps), jumps.shape[-1]
    short = 0.5 ** halvings(states)
    weights = np.exp(-short) * short ** np.arange(MATRIX_TERMS) * _INVERSE_FACTORIALS[:MATRIX_TERMS]

    def add_term(matrix: Tensor, weight: Tensor) -> tuple[Tensor, None]:
        return matrix @ jumps + weight * np.eye(states), None

    # A loop compiles in a fraction of the time that its turns would take if written out.
    highest = weights[-1] * jumps + weights[-2] * np.eye(states)
    matrix = scan(xp, add_term, highest, weights[-3::-1])[0]
    return scan(xp, lambda matrix, _: (square(matrix), None), matrix, np.zeros(halvings(states)))[0]


def _series(xp: ModuleType, start: Tensor, jumps: Tensor, fractions: Tensor) -> Tensor:
    """The sum over m of start P^m, with the Poisson weights of each fraction."""
    if fractions.size == 0:
        return np.zeros((*fractions.shape, start.shape[-1]))
    terms = min(start.shape[-1] + EXTRA_TERMS, len(_INVERSE_FACTORIALS))
    orbit = scan(xp, lambda row, _: (row @ jumps, row[..., 0, :]), start, np.zeros(terms))[1]
    orbit = xp.moveaxis(orbit, 0, -2) * _INVERSE_FACTORIALS[:terms, None]
    return (_poisson_powers if xp is np else _traced_poisson_powers)(terms, fractions).mT @ orbit


def _poisson_powers(
    terms: int, fractions: Float[Tensor, "*stack t"]
) -> Float[Tensor, "*stack terms t"]:
    """exp(-f) f^m for each fraction f. The powers are built from the binary digits of m."""
    xp, power = namespace(fractions), fractions[..., None, :]
    weights = xp.exp(-power)
    for bit in range((terms - 1).bit_length()):
        taken = (np.arange(terms) >> bit & 1 == 1)[:, None]
        weights, power = weights * xp.where(taken, power, 1.0), power * power
    return weights


_traced_poisson_powers = jax.custom_jvp(_poisson_powers, nondiff_argnums=(0,))


@_traced_poisson_powers.defjvp
@promoting
def _poisson_powers_jvp(
    terms: int, primals: tuple[Tensor], tangents: tuple[Tensor]
) -> tuple[Tensor, Tensor]:
    # The slope of each power follows from the power before it, which is less code than JAX's.
    # Traced fractions are never a stack, so the powers lie along the first axis.
    weights = _traced_poisson_powers(terms, *primals)
    before = jnp.pad(weights[:-1], [(1, 0), (0, 0)])
    return weights, (np.arange(terms)[:, None] * before - weights) * tangents[0]
