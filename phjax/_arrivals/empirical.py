"""What the data itself shows: the correlation of its gaps, and how its counts vary."""

from __future__ import annotations

import functools

import numpy as np
from jaxtyping import Float, Int

from phjax._arrivals.data import Arrivals, Counts, Trace
from phjax._errors import InputError
from phjax._numerics.backend import Tensor, namespace

# A usual lag or window fits at least this often into the longest sequence.
_LEAST_REPEATS = 20
# Windows overlap, and so many of them start within the length of one.
_OVERLAPS = 4
_MOST_WINDOWS = 2_000_000


def usual_lags(trace: Trace) -> Int[np.ndarray, " lags"]:
    """1, 2, 3, 4, 6, 8, 11, ..., as far as the trace can tell, and at most 1,024."""
    lags = np.unique(np.round(2 ** np.arange(0, 10.1, 0.5))).astype(int)
    return lags[lags <= max(max(trace.lengths) / _LEAST_REPEATS, 1)]


def gap_correlations(trace: Trace, lags: np.ndarray) -> Float[Tensor, " lags"]:
    """The sample autocorrelation at each lag, from the pairs of gaps within each trace."""
    if lags.max() >= max(trace.lengths):
        raise InputError(
            f"A lag of {lags.max():g} needs a longer trace than {max(trace.lengths):,} gaps."
        )
    xp, centred = namespace(trace), trace.gaps / trace.gaps.mean() - 1
    sequence = np.repeat(np.arange(len(trace.lengths)), trace.lengths)

    def covariance(lag: int) -> Tensor:
        is_pair = sequence[lag:] == sequence[:-lag]
        return (centred[lag:] * is_pair) @ centred[:-lag] / is_pair.sum()

    return xp.stack([covariance(int(lag)) for lag in lags]) / (centred**2).mean()


def spans(data: Arrivals) -> Float[np.ndarray, " sequences"]:
    """The time that each sequence covers."""
    if isinstance(data, Counts):
        return np.array(data.lengths) * float(data.width)
    return np.array([gaps.sum() for gaps in data._each(np.asarray(data.gaps))])


def mean_gap(data: Arrivals) -> float:
    arrivals = np.sum(data.numbers) if isinstance(data, Counts) else len(data)
    return float(spans(data).sum() / arrivals)


def usual_span(data: Arrivals) -> float:
    """The time that the sequence of a typical observation covers.

    A trace ends at an arrival, so a slow one is longer than a fast one. Windows that only the slow
    ones can hold would see too few arrivals. So a trace's span is judged by its number of gaps.
    """
    step = float(data.width) if isinstance(data, Counts) else mean_gap(data)
    return step * float(np.average(data.lengths, weights=data.lengths))


def usual_windows(data: Arrivals) -> Float[np.ndarray, " windows"]:
    """The mean gap or the width of an interval, doubled for as long as the data can tell."""
    shortest = float(data.width) if isinstance(data, Counts) else mean_gap(data)
    windows = shortest * 2.0 ** np.arange(20)
    return windows[windows <= usual_span(data) / _LEAST_REPEATS]


def count_dispersions(data: Arrivals, windows: np.ndarray) -> Float[np.ndarray, " windows"]:
    """The variance over the mean of the number of arrivals in a window of each length."""
    times, gap, span = spans(data), mean_gap(data), usual_span(data)
    if not len(windows):
        raise InputError(
            f"To show a dispersion, a sequence needs at least {_LEAST_REPEATS} observations, or "
            "windows that you choose."
        )
    if not (windows.min() > 0 and windows.max() <= span / 2):
        raise InputError(
            f"A window must be longer than 0, and at most half of the {span:.6g} that a sequence "
            "of the data spans."
        )

    def dispersion(window: float) -> float:
        counts, mean = np.concatenate(counts_in_windows(data, window, _OVERLAPS)), window / gap
        # The mean came from these same counts, which makes their spread a little too small.
        return float(np.mean((counts - mean) ** 2) / mean / (1 - window / times.sum()))

    return np.array([dispersion(window) for window in windows])


@functools.singledispatch
def counts_in_windows(data: Arrivals, window: float, overlaps: int) -> list[np.ndarray]:
    """For each sequence, the number of arrivals in each whole window of this length.

    About `overlaps` windows start within the length of one.
    """
    raise NotImplementedError


@counts_in_windows.register
def _in_trace(trace: Trace, window: float, overlaps: int) -> list[np.ndarray]:
    stride, counts = max(window / overlaps, spans(trace).sum() / _MOST_WINDOWS), []
    for gaps in trace._each(np.asarray(trace.gaps)):
        times = np.cumsum(gaps)
        starts = np.arange(0.0, times[-1] - window, stride)
        counts.append(np.searchsorted(times, starts + window) - np.searchsorted(times, starts))
    return counts


@counts_in_windows.register
def _in_counts(counts: Counts, window: float, overlaps: int) -> list[np.ndarray]:
    intervals = round(window / float(counts.width))
    if not np.isclose(intervals * float(counts.width), window, rtol=1e-9, atol=0):
        raise InputError(
            f"A window must be a whole number of the counts' intervals, which are "
            f"{float(counts.width):.6g} wide, not {window:.6g}."
        )
    totals = (np.append(0, np.cumsum(each)) for each in counts._each(np.asarray(counts.numbers)))
    stride = max(intervals // overlaps, 1)
    return [(total[intervals:] - total[:-intervals])[::stride] for total in totals]
