"""The ladder with a separate exponent for every entry, for results that would underflow.

Far slower than the plain ladder, so it runs only where that one comes out too small to trust.
"""

from __future__ import annotations

from types import ModuleType
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from phjax._numerics import ladder
from phjax._numerics.backend import Tensor, log_sum_exp, namespace, scan, stop_gradient

# The logarithm of zero: finite, so that no infinity ever meets another.
NOTHING = -1e100


class Wide(NamedTuple):
    """The number unit * exp(log). `unit` is always 1, and carries all derivatives."""

    unit: Tensor
    log: Tensor


def lift(values: Tensor, fill: Tensor = 0.0) -> Wide:
    """Zeros become `fill`; derivatives pass through them only if that is positive."""
    xp = namespace(values, fill)
    values = values + xp.where(values == 0, fill, 0.0)
    size = stop_gradient(xp.where(values == 0, 1.0, values))
    return Wide(
        xp.where(values == 0, 1.0, values / size), xp.where(values == 0, NOTHING, xp.log(size))
    )


def logarithm(number: Wide) -> Tensor:
    xp = namespace(number)
    return xp.where(number.log < NOTHING / 2, -np.inf, xp.log(number.unit) + number.log)


def inner(left: Wide, right: Wide) -> Wide:
    """The sum of products over the last axis, with broadcasting."""
    xp = namespace(left, right)
    logs = left.log + right.log
    top = logs.max(-1)
    shares = xp.exp(logs - top[..., None])
    total = (shares if xp is np else left.unit * right.unit * shares).sum(-1)
    size = stop_gradient(total)
    return Wide(total / size, xp.maximum(top + xp.log(size), NOTHING))


def transient(
    walk: ladder.Walk, times: Float[Tensor, " t"], fill: Tensor, backwards: bool = False
) -> Wide:
    """The first result of `ladder.transient`, or with `backwards` the second."""
    xp = namespace(walk, times, fill)
    states, count = len(walk.start), len(times)
    steps, rest, too_far = ladder.split_steps(walk, times)
    ended = np.eye(1, states, states - 1)
    start = lift(ended) if backwards else lift(walk.start[None], fill)
    jumps = lift(walk.jumps, fill * (1 - ended.T))
    if backwards:
        jumps = Wide(jumps.unit.T, jumps.log.T)

    def conserve(matrix: Wide) -> Wide:
        axis = 0 if backwards else 1
        return Wide(matrix.unit, matrix.log - xp.expand_dims(log_sum_exp(matrix.log, axis), axis))

    if walk.rate is None:
        matrix = jumps
        rows = jax.tree.map(lambda part: xp.broadcast_to(part, (count, states)), start)
    else:
        rows = _series(xp, start, jumps, rest, fill, states + ladder.EXTRA_TERMS)
        halvings = ladder.halvings(states)
        short = np.array([0.5**halvings])
        matrix = _series(xp, lift(np.eye(states)), jumps, short, fill, ladder.MATRIX_TERMS)
        matrix, _ = scan(
            xp, lambda m, _: (conserve(_product(m, m)), None), matrix, np.arange(halvings)
        )

    def level(carry: tuple[Wide, Wide], bit: Tensor) -> tuple[Wide, Wide]:
        rows, matrix = carry
        both = _product(jax.tree.map(lambda *parts: xp.concatenate(parts), rows, matrix), matrix)
        rows = jax.tree.map(lambda new, old: xp.where(bit, new[:count], old), both, rows)
        return rows, conserve(jax.tree.map(lambda part: part[count:], both))

    rows, _ = ladder.climb(xp, level, (rows, matrix), steps)
    return Wide(rows.unit, xp.where(too_far[:, None], np.nan, rows.log))


def _product(left: Wide, right: Wide) -> Wide:
    return inner(
        jax.tree.map(lambda part: part[:, None, :], left),
        jax.tree.map(lambda part: part.T[None], right),
    )


def _series(
    xp: ModuleType, start: Wide, jumps: Wide, fractions: Tensor, fill: Tensor, terms: int
) -> Wide:
    """Poisson-weighted sums of start P^m, for one row and many fractions or the reverse."""
    fraction = lift(fractions, fill)
    decay = lift(xp.exp(-fractions))

    def advance(carry: tuple[Wide, Wide], m: Tensor) -> tuple[tuple[Wide, Wide], tuple[Wide, Wide]]:
        weight, rows = carry
        following = Wide(weight.unit * fraction.unit, weight.log + fraction.log - xp.log(m))
        return (following, _product(rows, jumps)), carry

    _, (weights, orbit) = scan(xp, advance, (decay, start), np.arange(1.0, terms + 1))
    sums = _product(
        jax.tree.map(lambda part: part.T, weights),
        jax.tree.map(lambda part: part.reshape(terms, -1), orbit),
    )
    return jax.tree.map(lambda part: part.reshape(-1, len(jumps.log)), sums)
