"""The nearest point on a function's graph, for many points at once."""

from __future__ import annotations

import numpy as np
from jaxtyping import Float

from phjax._numerics.backend import Tensor, namespace, scan

_NEWTON_STEPS = 6
# Points are taken this many at a time, to keep the table of their distances to chords small.
_BLOCK_SIZE = 256


def cubic_at(
    grid: Tensor, values: Tensor, slopes: Tensor, cell: Tensor, t: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The height, slope and bend at t of the cubic through the ends of a cell of the grid."""
    width, first, last = grid[cell + 1] - grid[cell], slopes[cell], slopes[cell + 1]
    u, chord = (t - grid[cell]) / width, (values[cell + 1] - values[cell]) / width
    square, cube = 3 * chord - 2 * first - last, first + last - 2 * chord
    height = values[cell] + width * u * (first + u * (square + u * cube))
    return height, first + u * (2 * square + 3 * u * cube), (2 * square + 6 * u * cube) / width


def nearest_points(
    x: Float[Tensor, " p"],
    y: Float[Tensor, " p"],
    grid: Float[Tensor, " g"],
    values: Float[Tensor, " g"],
    slopes: Float[Tensor, " g"],
) -> tuple[Float[Tensor, " p"], Float[Tensor, " p"], Float[Tensor, " p"]]:
    """Each point's foot on the graph, and the unit vector along which its distance is measured.

    A foot is the time of the nearest point on the graph, which is the cubic through the values and
    slopes on the grid. Every chord is tried. The two best local minima of the distance are then
    refined, in case the cubic ranks them differently from the chords.
    """
    xp = namespace(x, y, grid, values, slopes)
    x, y, grid = map(xp.asarray, (x, y, grid))
    run, rise = xp.diff(grid), xp.diff(values)

    def to_chords(x: Tensor, y: Tensor, chords: Tensor | slice) -> tuple[Tensor, Tensor]:
        """How far along each chord its nearest point lies, and the squared distance to that."""
        right, up = x - grid[:-1][chords], y - values[:-1][chords]
        along = (right * run[chords] + up * rise[chords]) / (run**2 + rise**2)[chords]
        along = xp.clip(along, 0, 1)
        return along, (right - along * run[chords]) ** 2 + (up - along * rise[chords]) ** 2

    def two_nearest(_: None, block: Tensor) -> tuple[None, Tensor]:
        """For each point, the nearest chord and the nearest other local minimum."""
        squares = to_chords(block[0][:, None], block[1][:, None], slice(None))[1]
        best = squares.argmin(1)
        walls = xp.full((len(best), 1), np.inf)
        beside = xp.minimum(
            xp.concatenate([walls, squares[:, :-1]], 1), xp.concatenate([squares[:, 1:], walls], 1)
        )
        rival = (squares <= beside) & (abs(np.arange(len(run)) - best[:, None]) > 1)
        return None, xp.stack([best, xp.where(rival, squares, np.inf).argmin(1)], 1)

    # The chords give each point two candidates.
    size = min(len(x), _BLOCK_SIZE)
    index = np.minimum(np.arange(-(-len(x) // size) * size), len(x) - 1).reshape(-1, size)
    chords = scan(xp, two_nearest, None, xp.stack([x[index], y[index]], 1))[1]
    chords = chords.reshape(-1, 2)[: len(x)]

    # Newton's method then minimises the distance to the cubic, within a cell of each candidate.
    x, y = x[:, None], y[:, None]
    low, high = grid[xp.maximum(chords - 1, 0)], grid[xp.minimum(chords + 2, len(run))]

    def graph(t: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        cell = xp.clip(chords - (t < grid[chords]) + (t > grid[chords + 1]), 0, len(run) - 1)
        return cubic_at(grid, values, slopes, cell, t)

    def refine(t: Tensor, _: Tensor) -> tuple[Tensor, None]:
        height, slope, bend = graph(t)
        straight = 1 + slope**2
        # The floor keeps the step going downhill where the distance is not convex.
        curvature = xp.maximum(straight + (height - y) * bend, 0.1 * straight)
        return xp.clip(t - (t - x + (height - y) * slope) / curvature, low, high), None

    feet = grid[chords] + to_chords(x, y, chords)[0] * run[chords]
    feet, _ = scan(xp, refine, feet, np.arange(_NEWTON_STEPS))
    heights, tangents, _ = graph(feet)
    right, up = x - feet, y - heights
    # At an end of the graph, the way to the point need not be at right angles to it.
    at_end = ((feet == 0) | (feet == grid[-1])) & (xp.hypot(right, up) > 1e-9)
    across, upward = xp.where(at_end, right, -tangents), xp.where(at_end, up, 1.0)
    length = xp.hypot(across, upward)

    # The nearer of the two candidates wins.
    second = (xp.diff(xp.hypot(right, up), axis=1) < 0)[:, 0]
    feet, across, upward = (
        xp.where(second, part[:, 1], part[:, 0])
        for part in (feet, across / length, upward / length)
    )
    return feet, across, upward
