"""A chi-squared test of a fit against its sample, for rows of every kind.

On the scale of the fit's cumulative hazard, durations are standard exponential if the fit is true.
In any bin, the ends less the exposure then have mean zero, and a variance of the expected ends
(Akritas 1988, Hjort 1990). An interval adds what it is expected to hold of each, and an entry or a
cutoff takes that away, as in the likelihood.
"""

from __future__ import annotations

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


class Rejection(NamedTuple):
    """With the bin that departs most: its times, and its observed and expected ends."""

    statistic: float
    degrees: int
    start: float
    stop: float
    observed: float
    expected: float


def rejection(view: SampleView, kernel: Kernel, spent: int, resolution: float) -> Rejection | None:
    """`spent` is the degrees of freedom that the fit used up. Exact times are taken to be rounded
    to the `resolution`, if it is not zero."""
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
        inflation = np.divide(*(_ends(each, hazard, edges)[0] for each in (squared, rows)))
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
    """A count of steps, or a rounded time, is an interval of the cumulative hazard."""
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
    """For about equally many ends in each bin. No edge parts equal times."""
    exact, weights = rows.exact
    times = np.append(exact[:-1] / 2 + exact[1:] / 2, exact[-1:])
    if len(rows.windows.upper):
        times = np.append(times, rows.windows.upper)
        order = np.argsort(times)
        times, weights = times[order], np.append(weights, rows.windows.weights)[order]
    reached = np.cumsum(weights)
    total = float(reached[-1])
    count = int(min(2 * total**0.4, total / _LEAST_ENDS_A_BIN, _MOST_BINS))
    edges = np.unique(times[np.searchsorted(reached, total * np.arange(1, count) / max(count, 1))])
    beyond = total - reached[np.searchsorted(times, edges, "right") - 1]
    if len(rows.censored.values) and rows.censored.values[-1] >= times[-1]:
        return edges
    return edges[beyond >= _LEAST_ENDS_A_BIN / 2]


class _CumulativeHazard:
    """Exact at the edges and at a grid of the rows' times, and straight between them."""

    def __init__(self, kernel: Kernel, rows: Rows, edges: np.ndarray) -> None:
        size = int(np.clip(3 * math.sqrt(rows.total), 32, 4096))
        sorted_times = [rows.exact.values, rows.censored.values, rows.entries.values]
        sorted_times += [
            np.unique(ends) for ends in (*rows.windows[:2], *rows.truncations[:2]) if len(ends)
        ]
        picks = [[times[:: len(times) // size + 1], times[-8:]] for times in sorted_times]
        self._times = np.unique(
            np.concatenate([[0.0], edges, *(p for each in picks for p in each)])
        )
        hazards = -kernel.logsf(self._times)
        self._hazards = hazards - hazards[0]

    def __call__(self, times: Tensor) -> np.ndarray:
        return np.asarray(np.interp(times, self._times, self._hazards))


def _ends(
    rows: Rows, hazard: _CumulativeHazard, edges: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """In each bin: those observed, and those expected."""
    levels = np.append(hazard(edges), np.inf)
    ended, exposure = _of_points(rows.exact, hazard, levels)
    exposure += _of_points(rows.censored, hazard, levels)[1]
    exposure -= _of_points(rows.entries, hazard, levels)[1]
    within, exposed = _of_windows(rows.windows, hazard, levels)
    bound_to_end, not_at_risk = _of_windows(rows.truncations, hazard, levels)
    expected = exposure + exposed - not_at_risk + bound_to_end
    return np.diff(ended + within, prepend=0.0), np.diff(expected, prepend=0.0)


def _of_points(rows: Tally, hazard: _CumulativeHazard, levels: np.ndarray) -> np.ndarray:
    """Up to each level: the weight of the rows, and their exposure."""
    if len(rows.values) == 0:
        return np.zeros((2, len(levels)))
    reached = hazard(rows.values)
    passed = np.searchsorted(reached, levels, "right")
    weight, exposure = (
        np.append(0.0, np.cumsum(x))[passed] for x in (rows.weights, rows.weights * reached)
    )
    return np.array([weight, exposure + (weight[-1] - weight) * np.minimum(levels, reached[-1])])


def _of_windows(rows: Windows, hazard: _CumulativeHazard, levels: np.ndarray) -> np.ndarray:
    """The same in expectation, for an exponential that is known to lie in each window."""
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
