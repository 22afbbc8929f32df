"""A small chain's transition matrices on a geometric grid of times, and curves between those.

Each octave of the grid is the square of the one below, so the whole grid costs one matrix product
a point. Log-densities are smooth in log time, and a cubic between the points is good to about
1e-7. Any number of rows, each at a time of its own, then cost the same at any order.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from phjax._numerics.backend import Scalar, Tensor, namespace, scan, stop_gradient
from phjax._numerics.records import Record, static

# The length of the Poisson series. It is doubled for chains of more than half as many phases.
_TERMS = 16
# Above this order, a library's matrix product is quicker than an elementwise one.
_MOST_ELEMENTWISE = 24
# The points beyond each end of a cell that its slopes are taken from.
_REACH = 2


class OctaveGrid(Record):
    """The size of a geometric grid of times: `octaves` doublings, with `density` points in each.

    Both numbers are static, so the grid can follow the times without a new compilation.
    """

    octaves: int = static()
    density: int = static()

    def lowest_octave(self, longest: Scalar) -> Tensor:
        """The base-2 logarithm of the first time, for a grid that reaches beyond `longest`.

        It is a whole number, so that the points stay where they are while the times move.
        """
        xp = namespace(longest)
        return xp.ceil(xp.log2(stop_gradient(longest)) + (_REACH + 2) / self.density) - self.octaves

    def times(self, lowest: Scalar) -> Float[Tensor, "octaves density"]:
        powers = np.arange(self.octaves * self.density).reshape(self.octaves, -1) / self.density
        return namespace(lowest).exp2(lowest) * np.exp2(powers)


class Transitions(NamedTuple):
    """A chain's transition probabilities at every point of a grid, from each starting phase.

    Attributes:
        moved: The chance to be in each phase, divided by exp(`log_scale`) to avoid underflow.
        log_scale: The logarithm of that common factor, at each point.
        ended: The chance to have left by each exit.
    """

    moved: Float[Tensor, "start phase points"]
    log_scale: Float[Tensor, " points"]
    ended: Float[Tensor, "start exits points"]


def transitions(
    matrix: Float[Tensor, "n n"],
    exits: Float[Tensor, "n exits"],
    times: Float[Tensor, "octaves density"],
    terms: int | None = None,
) -> Transitions:
    """The chain's transitions at the grid's times; NaN if a phase is too fast for the grid.

    The first column of `exits`, if it has any, must be all the exits together. `terms` is a power
    of two, for a longer series than usual.
    """
    xp, order = namespace(matrix, exits, times), len(matrix)
    rate = stop_gradient(-matrix).max()
    steps = times * rate
    # The series serves the octaves that lie within one mean of the fastest phase.
    direct = steps[:, -1] <= 1
    terms = terms or _TERMS * (1 + (order > _TERMS // 2))
    series = _series(xp.hstack([matrix, exits]) / rate, xp.minimum(steps, 1.0), terms)

    def octave(
        below: tuple[Tensor, Tensor, Tensor], own: tuple[Tensor, Tensor]
    ) -> tuple[tuple[Tensor, Tensor, Tensor], tuple[Tensor, Tensor, Tensor]]:
        """One octave, from its own series if that serves, and else by squaring the one below."""
        (moved, log_scale, ended), (summed, is_direct) = below, own
        square = _product(moved, moved)
        size = xp.where(is_direct, 1.0, stop_gradient(square).max((0, 1)))
        if ended.size:
            later = ended + xp.exp(log_scale) * _product(moved, ended)
            ended = xp.where(is_direct, summed[:, order:], later)
        moved = xp.where(is_direct, summed[:, :order], square / size)
        log_scale = 2 * log_scale + xp.log(size)
        if ended.size:
            # Holding each row's sum to 1 keeps a slow phase's rounding error from doubling.
            total = stop_gradient(xp.exp(log_scale) * moved.sum(1) + ended[:, 0])[:, None]
            moved, ended = moved / total, ended / total
        return ((moved, log_scale, ended),) * 2

    first = (
        series[0][:, :order],
        xp.where(direct[0], xp.zeros(times.shape[1]), np.nan),
        series[0][:, order:],
    )
    each = scan(xp, octave, first, (series, direct))[1]
    return Transitions(
        *(xp.moveaxis(part, 0, -2).reshape(*part.shape[1:-1], times.size) for part in each)
    )


def _series(
    rates: Float[Tensor, "n states"], steps: Float[Tensor, "octaves density"], count: int
) -> Float[Tensor, "octaves n states density"]:
    """The transitions within one step: the uniformised chain's powers, with Poisson weights.

    No term is negative, so small probabilities keep their digits.
    """
    xp, (order, states) = namespace(rates, steps), rates.shape
    jumps = np.eye(states) + xp.vstack([rates, np.zeros((states - order, states))])
    powers: Tensor = np.eye(order, states)
    for _ in range(count.bit_length() - 1):
        powers, jumps = xp.vstack([powers, powers @ jumps]), jumps @ jumps
    k = np.arange(count)[:, None, None]
    log_factorials = np.vectorize(math.lgamma)(k + 1)
    weights = xp.exp(k * xp.log(steps) - steps - log_factorials)
    return xp.einsum("kij,kod->oijd", powers.reshape(count, order, states), weights)


def _product(left: Tensor, right: Tensor) -> Tensor:
    if len(left) > _MOST_ELEMENTWISE:
        return namespace(left, right).einsum("ikd,kjd->ijd", left, right)
    return (left[:, :, None] * right).sum(1)


def interpolated(
    tables: Float[Tensor, "tables curves points"],
    which: Int[Tensor, " rows"],
    positions: Float[Tensor, " rows"],
    levels_off: bool,
) -> Float[Tensor, "rows curves"]:
    """Each row's curves in its own table, at a position that counts points of the grid.

    It is Hermite's cubic, with slopes by differences. Below the grid, a curve goes on straight or,
    with `levels_off`, stays at its first value.
    """
    xp, values = namespace(tables, which, positions), tables[..., _REACH:-_REACH]
    # Central differences of the fourth order give the slopes, and those give each cell's cubic.
    near, far = tables[..., 3:-1] - tables[..., 1:-3], tables[..., 4:] - tables[..., :-4]
    slopes, rise = (8 * near - far) / 12, xp.diff(values)
    left, right = slopes[..., :-1], slopes[..., 1:]
    cubics = xp.stack(
        [values[..., :-1], left, 3 * rise - 2 * left - right, left + right - 2 * rise], 1
    )
    cells = cubics.shape[-1]
    cubics = xp.moveaxis(cubics, -1, 1).reshape(len(tables) * cells, 4, -1)

    # Each row looks up its cell's four coefficients, and evaluates the cubic.
    cell = xp.clip(xp.floor(stop_gradient(positions)) - _REACH, 0, cells - 1)
    own = xp.take(cubics, which * cells + cell.astype(int), axis=0, mode="clip")
    offset = (positions - _REACH - cell)[:, None]
    inside = xp.where(offset >= 0, offset, 0.0)
    curve = inside * inside * (own[:, 2] + inside * own[:, 3])
    return own[:, 0] + own[:, 1] * (inside if levels_off else offset) + curve
