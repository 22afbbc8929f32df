"""Plots of an arrival process beside its data."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from phjax._arrivals import empirical
from phjax._arrivals.data import Arrivals, Columns, Counts, Trace, as_arrivals
from phjax._arrivals.process import MAP
from phjax._arrivals.queues import comparison
from phjax._arrivals.resampling import split_off_last
from phjax._engine.kernels import kernel_of
from phjax._engine.results.result import Result
from phjax.plots import _curves
from phjax.plots._axes import DATA, FIT, axes, pyplot, with_legend

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The phases are shown for at most this many observations, in at most this many columns.
_MOST_OBSERVATIONS, _COLUMNS = 50_000, 1500


def autocorrelation(
    fit: Result | MAP, trace: Arrivals | Columns | None = None, ax: Axes | None = None
) -> Axes:
    """The correlation between an arrival process's gaps, against the lag.

    Args:
        fit: A result, or one process.
        trace: The trace to set beside it.
        ax: The axes to draw on; by default, those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> ph.plots.autocorrelation(ph.arrivals.MMPP(2).dist()).get_xlabel()
        'lag'
    """
    process, data = process_of(fit), None if trace is None else as_arrivals(trace)
    ax, longest = axes(ax, "Correlation of gaps", "lag", "autocorrelation"), 100
    if isinstance(data, Trace) and max(data.lengths) > 1:
        lags = empirical.usual_lags(data)
        ax.plot(lags, empirical.gap_correlations(data, lags), "o", color=DATA, ms=4, label="data")
        longest = max(lags[-1], 10)
    lags = np.unique(np.geomspace(1, longest, 200).round())
    ax.plot(lags, process.autocorrelation(lags), color=FIT, label="fit")
    ax.axhline(0, color=DATA, linewidth=0.5)
    ax.set_xscale("log")
    return with_legend(ax)


def dispersion(
    fit: Result | MAP, data: Arrivals | Columns | None = None, ax: Axes | None = None
) -> Axes:
    """The variance over the mean of the number of arrivals in a window, against its length.

    Args:
        fit: A result, or one arrival process.
        data: The trace or the counts to set beside it.
        ax: The axes to draw on; by default, those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> ph.plots.dispersion(ph.arrivals.MMPP(2).dist()).get_xlabel()
        'window'
    """
    process, seen = process_of(fit), None if data is None else as_arrivals(data)
    ax = axes(ax, "Dispersion of counts", "window", "variance over mean")
    windows = np.array([1.0, 500.0]) / float(process.rate())
    if seen is not None and len(empirical.usual_windows(seen)):
        windows = empirical.usual_windows(seen)
        ax.plot(
            windows, empirical.count_dispersions(seen, windows), "o", color=DATA, ms=4, label="data"
        )
    windows = np.geomspace(windows[0] / 4, windows[-1] * 2, 100)
    ax.plot(windows, process.dispersion(windows), color=FIT, label="fit")
    ax.set(xscale="log", yscale="log")
    return with_legend(ax)


def queueing(
    fit: Result | MAP, trace: Arrivals | Columns | None = None, ax: Axes | None = None
) -> Axes:
    """The mean number in a queue with one exponential server, against the load.

    Args:
        fit: A result, or one arrival process.
        trace: The trace, whose own queue is drawn with two standard errors on each side.
        ax: The axes to draw on; by default, those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> ph.plots.queueing(ph.arrivals.MMPP(2).dist()).get_xlabel()
        'load'
    """
    kernel, data = kernel_of(process_of(fit)), None if trace is None else as_arrivals(trace)
    ax, loads = (
        axes(ax, "Queue at one server", "load", "mean number in the system"),
        comparison.USUAL_LOADS,
    )
    if isinstance(data, Trace):
        seen, errors = comparison.usual_lengths(data)
        spread = seen * abs(np.expm1(2 * errors * np.array([[-1], [1]])))
        ax.errorbar(loads, seen, spread, fmt="o", color=DATA, ms=4, linewidth=0.8, label="data")
        fitted = seen * comparison.usual_ratios(kernel, data)
    else:
        fitted = comparison.solved_lengths(kernel, comparison.ONE_EXPONENTIAL, loads)
    ax.plot(loads, fitted, color=FIT, label="fit")
    ax.plot(loads, loads / (1 - loads), "--", color=DATA, linewidth=0.8, label="Poisson")
    ax.set_yscale("log")
    return with_legend(ax)


def states(fit: Result | MAP, data: Arrivals | Columns, ax: Axes | None = None) -> Axes:
    """The chance of each phase of an arrival process over time, given the data.

    The phases are sorted by their mean wait for an arrival, the shortest on top. Separate sequences
    are laid end to end, and only the first 50,000 observations are shown.

    Args:
        fit: A result, or one process.
        data: The trace or the counts.
        ax: The axes to draw on; by default, those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> ph.plots.states(ph.arrivals.MMPP(2).dist(), [0.1, 0.2, 5.0]).get_xlabel()
        'time'
    """
    process, shown = process_of(fit), _first_part(as_arrivals(data))
    ax = axes(ax, "The likely phase", _time_label(shown), "mean wait for an arrival")
    waits = np.linalg.solve(-np.asarray(process.D0), np.ones(process.order))
    ranks, (edges, spans) = np.argsort(-waits), _columns(shown)
    chances = np.asarray(process.phase_probabilities(shown))[:, ranks]
    image = np.array([_totals(spans * each, spans, edges) for each in chances.T]) / np.diff(edges)
    extent = (0.0, edges[-1], -0.5, process.order - 0.5)
    ax.imshow(
        image,
        "Oranges",
        vmin=0,
        vmax=1,
        aspect="auto",
        origin="lower",
        extent=extent,
        interpolation="none",
    )
    ticks = np.arange(process.order)[:: -(-process.order // 12)]
    ax.set_yticks(ticks, [f"{wait:.2g}" for wait in waits[ranks][ticks]])
    return ax


def arrival_sheet(fit: Result | MAP, given: Arrivals | Columns | None) -> Figure:
    process, data = process_of(fit), None if given is None else as_arrivals(given)
    figure = pyplot().figure(figsize=(14, 3.5 if data is None else 8.5), layout="constrained")
    grid = figure.add_gridspec(*((1, 4) if data is None else (3, 4)))
    first, second, third, fourth = (figure.add_subplot(grid[0, column]) for column in range(4))
    if isinstance(data, Counts):
        _draw_counts(process, data, first)
    else:
        _curves.survival(process.gap(), None if data is None else data.gaps, ax=first)
        first.set(title="Survival of gaps", xlabel="gap")
    autocorrelation(process, data, second)
    dispersion(process, data, third)
    queueing(process, data, fourth)
    if data is not None:
        above = _draw_rate(_first_part(data), figure.add_subplot(grid[1, :]))
        states(process, data, figure.add_subplot(grid[2, :], sharex=above))
    return figure


def process_of(fit: object) -> MAP:
    process = fit.dist if isinstance(fit, Result) else fit
    if not isinstance(process, MAP):
        raise TypeError(f"This plot is of an arrival process, not of a {type(process).__name__}.")
    return process


def _draw_counts(process: MAP, counts: Counts, ax: Axes) -> Axes:
    ax = axes(ax, "Counts", "arrivals in an interval", "probability")
    shares = np.bincount(counts.numbers) / len(counts)
    ax.stairs(shares, np.arange(len(shares) + 1) - 0.5, color=DATA, label="data")
    chances = process.count_probabilities(counts.width, len(shares) - 1)
    ax.plot(chances, color=FIT, marker="o", markersize=3 * (len(shares) < 50), label="fit")
    return with_legend(ax)


def _draw_rate(data: Arrivals, ax: Axes) -> Axes:
    ax = axes(ax, "Arrivals", _time_label(data), "rate")
    edges, spans = _columns(data, _COLUMNS // 4)
    arrivals = np.asarray(data.numbers) if isinstance(data, Counts) else np.ones(len(data))
    ax.stairs(_totals(arrivals, spans, edges) / np.diff(edges), edges, color=DATA, linewidth=0.8)
    return ax


def _first_part(data: Arrivals) -> Arrivals:
    is_long = len(data) > _MOST_OBSERVATIONS
    return split_off_last(data, 1 - _MOST_OBSERVATIONS / len(data))[0] if is_long else data


def _time_label(data: Arrivals) -> str:
    return "time" if data.unit is None else f"time in {data.unit}"


def _columns(data: Arrivals, count: int = _COLUMNS) -> tuple[np.ndarray, np.ndarray]:
    """The edges of equal columns over the data's time, and the length of each observation."""
    if isinstance(data, Counts):
        spans, count = np.full(len(data), float(data.width)), min(count, len(data))
    else:
        spans = np.asarray(data.gaps)
    return np.linspace(0, spans.sum(), count + 1), spans


def _totals(amounts: np.ndarray, spans: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """The total in each column, if each observation's amount is spread over its length."""
    return np.diff(np.interp(edges, np.append(0, spans.cumsum()), np.append(0, amounts.cumsum())))
