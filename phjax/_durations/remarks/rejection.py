"""A chi-squared test of a fit against its sample, for rows of every kind.

On the scale of the fit's cumulative hazard, durations are standard exponential if the fit is true.
In any bin, the ends less the exposure then have mean zero, and a variance of the expected ends
(Akritas 1988, Hjort 1990). An interval adds what it is expected to hold of each, and an entry or a
cutoff takes that away, as in the likelihood.
"""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from phjax._durations.kernels.base import Kernel
from phjax._durations.targets.rows import NO_TALLY, Rows, Tally, Windows
from phjax._durations.targets.sample_view import SampleView
from phjax._numerics.backend import Tensor

# The standard normal quantile for a level of 0.001.
_CRITICAL = 3.09
_MOST_BINS, _LEAST_ENDS_A_BIN = 30, 8
# The cumulative hazard is exact at this many of the longest times of each kind.
_EXACT_LONGEST = 8
# More candidate edges than this are first merged with their neighbours.
_MOST_EDGES_TRIED = 1_000_000


class Rejection(NamedTuple):
    """The outcome of a test that rejected a fit, with the bin that departs most from it.

    That bin lasts from `start` to `stop`, and holds `observed` ends where the fit has `expected`.
    """

    statistic: float
    degrees: int
    start: float
    stop: float
    observed: float
    expected: float


def rejection(view: SampleView, kernel: Kernel, spent: int, resolution: float) -> Rejection | None:
    """Tests the fit at the level 0.001, and gives None unless the sample rejects it.

    The test is that of Akritas (1988) and Hjort (1990): see "The test of fit" in docs/method.md.
    `spent` is the degrees of freedom that the fit used up. Exact times are taken to be rounded to
    the `resolution`, if that is not zero.
    """
    rows = _as_seen_by(kernel, view.rows, resolution)
    edges = _bin_edges(rows)
    if len(edges) < 2:
        return None
    hazard = _CumulativeHazard(kernel, rows, edges)
    observed, expected = _ends(rows, hazard, edges)

    # With sampling weights, each bin has an effective size of its own.
    inflation = np.ones(len(observed))
    if view.design.squared is not None:
        squared = _as_seen_by(kernel, view.design.squared(), resolution)
        observed_squares, _ = _ends(squared, hazard, edges)
        inflation = observed_squares / observed

    # The statistic is the Poisson deviance, over the bins that have ends and expect some.
    known = (observed > 0) & (expected > 0)
    deviances = 2 * (observed * np.log(observed / expected) - observed + expected) / inflation
    deviances = np.where(known, deviances, 0.0)
    statistic, bins = float(deviances.sum()), int(known.sum())

    # Parameters that are many for the bins cannot all be spent on them.
    degrees = max(bins - spent, math.ceil(bins / 2), 1)
    # Wilson and Hilferty's approximation to the chi-squared quantile.
    spread = 2 / (9 * degrees)
    if not statistic > degrees * (1 - spread + _CRITICAL * math.sqrt(spread)) ** 3:
        return None
    worst, limits = int(deviances.argmax()), [0.0, *edges, math.inf]
    start, stop = limits[worst : worst + 2]
    return Rejection(statistic, degrees, start, stop, observed[worst], expected[worst])


def _as_seen_by(kernel: Kernel, rows: Rows, resolution: float) -> Rows:
    """The rows, with each count of steps or rounded time made the interval that it stands for."""
    times, weights = rows.exact
    if kernel.step is not None:
        spread = Windows(times - kernel.step, times, weights)
    elif resolution:
        spread = Windows(np.maximum(times - resolution / 2, 0), times + resolution / 2, weights)
    else:
        return rows
    windows = Windows(*map(np.concatenate, zip(rows.windows, spread, strict=True)))
    return rows._replace(exact=NO_TALLY, windows=windows)


def _bin_edges(rows: Rows) -> Float[np.ndarray, " edges"]:
    """Edges that put about equally many ends in each bin. No edge parts equal times."""
    # An edge may lie halfway between exact times, or at the upper end of an interval.
    exact, weights = rows.exact
    times = np.array(exact)
    times[:-1] += exact[1:]
    times[:-1] /= 2
    if len(rows.windows.upper):
        times = np.append(times, rows.windows.upper)
        order = np.argsort(times)
        times, weights = times[order], np.append(weights, rows.windows.weights)[order]
    if len(times) > _MOST_EDGES_TRIED:
        # Neighbours among so many times are merged, to save memory.
        firsts = np.arange(0, len(times), len(times) // _MOST_EDGES_TRIED + 1)
        times = times[np.append(firsts[1:], len(times)) - 1]
        weights = np.add.reduceat(weights, firsts)
    reached = np.cumsum(weights)
    total = float(reached[-1])
    count = int(min(2 * total**0.4, total / _LEAST_ENDS_A_BIN, _MOST_BINS))
    edges = np.unique(times[np.searchsorted(reached, total * np.arange(1, count) / max(count, 1))])

    # Edges that leave too few ends beyond them are dropped, unless censored rows reach that far.
    beyond = total - reached[np.searchsorted(times, edges, "right") - 1]
    if len(rows.censored.values) and rows.censored.values[-1] >= times[-1]:
        return edges
    return edges[beyond >= _LEAST_ENDS_A_BIN / 2]


class _CumulativeHazard:
    """A fit's cumulative hazard, interpolated so that a large sample needs few evaluations.

    It is exact at the bins' edges and at a grid of the rows' times, and straight between them.
    """

    def __init__(self, kernel: Kernel, rows: Rows, edges: np.ndarray) -> None:
        size = int(np.clip(3 * math.sqrt(rows.total), 32, 4096))
        sorted_times = [rows.exact.values, rows.censored.values, rows.entries.values]
        sorted_times += [
            np.unique(ends) for ends in (*rows.windows[:2], *rows.truncations[:2]) if len(ends)
        ]
        grid: list[Tensor] = [np.zeros(1), edges]
        for times in sorted_times:
            stride = len(times) // size + 1
            grid += [times[::stride], times[-_EXACT_LONGEST:]]
        self._times = np.unique(np.concatenate(grid))
        hazards = -kernel.logsf(self._times)
        self._hazards = hazards - hazards[0]

    def __call__(self, times: Tensor) -> np.ndarray:
        return np.asarray(np.interp(times, self._times, self._hazards))


def _ends(
    rows: Rows, hazard: _CumulativeHazard, edges: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The number of ends that each bin holds, and the number that the fit expects there."""
    levels = np.append(hazard(edges), np.inf)
    # Exact and censored rows are exposed up to their times, but not before their entries.
    ended, exposure = _of_points(rows.exact, hazard, levels)
    exposure += _of_points(rows.censored, hazard, levels)[1]
    exposure -= _of_points(rows.entries, hazard, levels)[1]
    # An interval adds what it is expected to hold, and a truncation takes that away.
    within, exposed = _of_windows(rows.windows, hazard, levels)
    bound_to_end, not_at_risk = _of_windows(rows.truncations, hazard, levels)
    expected = exposure + exposed - not_at_risk + bound_to_end
    return np.diff(ended + within, prepend=0.0), np.diff(expected, prepend=0.0)


def _of_points(rows: Tally, hazard: _CumulativeHazard, levels: np.ndarray) -> np.ndarray:
    """The weight of the rows up to each level of the hazard, and their exposure up to it."""
    if len(rows.values) == 0:
        return np.zeros((2, len(levels)))
    reached = hazard(rows.values)
    passed = np.searchsorted(reached, levels, "right")
    bins = [slice(first, end) for first, end in itertools.pairwise([0, *passed])]
    weight = np.cumsum([rows.weights[each].sum() for each in bins])
    exposure = np.cumsum([rows.weights[each] @ reached[each] for each in bins])
    # The rows that outlast a level are exposed all the way up to it.
    return np.array([weight, exposure + (weight[-1] - weight) * np.minimum(levels, reached[-1])])


def _of_windows(rows: Windows, hazard: _CumulativeHazard, levels: np.ndarray) -> np.ndarray:
    """The expectation of `_of_points`, for exponential times known only to lie in windows."""
    totals = np.zeros((2, len(levels)))
    if len(rows.weights):
        start = hazard(rows.lower)
        width = np.maximum(hazard(rows.upper) - start, 1e-9)
        chance, passing = -np.expm1(-width), np.exp(-width)
        for i, level in enumerate(levels):
            inside = np.clip(level - start, 0, width)
            ended = -np.expm1(-inside) / chance
            exposure = np.minimum(level, start) + ended - inside * passing / chance
            totals[:, i] = ended @ rows.weights, exposure @ rows.weights
    return totals
