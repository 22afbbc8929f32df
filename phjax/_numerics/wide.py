"""The ladder in logarithms, for concrete results that would underflow.

Far slower than the plain ladder, so it runs only where that one comes out too small to trust.
"""

from __future__ import annotations

import numpy as np
from jaxtyping import Float

from phjax._numerics import ladder
from phjax._numerics.backend import Tensor, log_sum_exp, namespace, stop_gradient
from phjax._numerics.powers import climb

# The logarithm of zero: finite, so that no infinity ever meets another.
NOTHING = -1e100


def logarithm(values: Tensor) -> Tensor:
    """The logarithms of the values, with `NOTHING` for that of zero."""
    xp = namespace(values)
    return xp.where(values == 0, NOTHING, xp.log(xp.where(values == 0, 1.0, values)))


def product(
    left: Float[Tensor, "*batch i j"], right: Float[Tensor, "*batch j k"]
) -> Float[Tensor, "*batch i k"]:
    """The logarithm of the product of two matrices that are given by their logarithms."""
    xp = namespace(left, right)
    logs = left[..., :, None, :] + right.swapaxes(-1, -2)[..., None, :, :]
    top = stop_gradient(logs.max(-1))
    return xp.maximum(top + xp.log(xp.exp(logs - top[..., None]).sum(-1)), NOTHING)


def transient(
    walk: ladder.Walk, times: Float[Tensor, " t"], backwards: bool = False
) -> Float[Tensor, "t states"]:
    """The logarithm of the first result of `ladder.transient`, or with `backwards` the second."""
    states, (steps, rest, too_far) = len(walk.start), ladder.split_steps(walk, times)
    start = logarithm(np.eye(1, states, states - 1) if backwards else walk.start[None])
    matrix = jumps = logarithm(walk.jumps.T if backwards else walk.jumps)
    rows: Tensor = np.broadcast_to(start, (len(times), states))

    def square(matrix: Tensor) -> Tensor:
        """The next rung, scaled so that the probabilities from each state sum to 1."""
        matrix, axis = product(matrix, matrix), 0 if backwards else 1
        return matrix - np.expand_dims(log_sum_exp(matrix, axis), axis)

    if walk.rate is not None:
        # Series give the fraction of a step and, over a short time, the seed of the first rung.
        rows = _series(start, jumps, rest, states + ladder.EXTRA_TERMS)
        halvings = ladder.halvings(states)
        matrix = _series(
            logarithm(np.eye(states)), jumps, np.array([0.5**halvings]), ladder.MATRIX_TERMS
        )
        for _ in range(halvings):
            matrix = square(matrix)

    def level(carry: tuple[Tensor, Tensor], bit: Tensor) -> tuple[Tensor, Tensor]:
        rows, matrix = carry
        return np.where(bit, product(rows, matrix), rows), square(matrix)

    rows, _ = climb(np, level, (rows, matrix), steps)
    return np.where(too_far[:, None], np.nan, rows)


def _series(start: Tensor, jumps: Tensor, fractions: Tensor, terms: int) -> Tensor:
    """Poisson-weighted sums of start P^m, for one row and many fractions or the reverse."""
    weights, orbit = [-fractions], [start]
    for m in range(1, terms):
        weights.append(weights[-1] + logarithm(fractions / m))
        orbit.append(product(orbit[-1], jumps))
    return product(np.array(weights).T, np.reshape(orbit, (terms, -1))).reshape(-1, len(jumps))
