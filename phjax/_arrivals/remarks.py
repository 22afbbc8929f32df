"""Warnings about arrivals that no stationary process describes, and about fits that miss them."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from phjax._arrivals import empirical, statistics
from phjax._arrivals.data import Arrivals, Counts, Trace
from phjax._arrivals.kernels import ProcessKernel
from phjax._arrivals.queues import comparison
from phjax._engine.data import kept_with_data
from phjax._jobs.warnings import WarningKind, WarningText
from phjax._numerics.padding import rounded

# The chance that each test warns of data that is stationary, if it forgets its past quickly.
_FALSE_ALARMS = 0.003
# With fewer arrivals or intervals than this, a sequence is not tested.
_LEAST_TESTED = 64
# A drift is judged by the rates in this many parts, and matters from this ratio between them.
_PARTS, _NOTABLE_DRIFT = 16, 1.25
# A cycle is sought among this many bins at most, each of which holds so many arrivals on average.
_MOST_BINS, _ARRIVALS_IN_BIN = 16384, 4
# It must repeat this often, stand out among so many other frequencies, and swing the rate this far.
_LEAST_CYCLES, _NEIGHBOURS, _NOTABLE_SWING = 3, 16, 0.1
# Dispersions are compared in windows that fit this often into the data, and may differ this much.
_LEAST_WINDOWS, _NOTABLE_DISPERSION = 50, 2.5
# The queues of a fit and of so many gaps may differ by this factor, or by so many standard errors.
_LEAST_REPLAYED, _NOTABLE_QUEUE, _BEYOND_ERROR = 200, 2.0, 3.0
# A queue settles within about this many times as many arrivals as it holds.
_SETTLING = 200


@kept_with_data
def data_warnings(data: Arrivals) -> list[WarningText]:
    """Why no arrival process may describe this data, whatever its order."""
    if isinstance(data, Trace) and (doubt := _doubt_of_gaps(np.asarray(data.gaps))):
        return [WarningText(doubt)]
    sequences, warnings = _binned(data), []
    for test in (_drift, _cycle):
        found = [test(counts, width, _FALSE_ALARMS / len(sequences)) for counts, width in sequences]
        warnings += [WarningText(text) for text in found if text][:1]
    return warnings


def size_warnings(data: Arrivals, parameters: int) -> Iterator[WarningText]:
    if len(data) < parameters:
        yield WarningText(
            f"The model has {parameters} parameters, and the data only {len(data)} observations, "
            "so it cannot determine them. Take a lower order.",
            WarningKind.MISFIT,
        )


def fit_warnings(kernel: ProcessKernel, data: Arrivals) -> Iterator[WarningText]:
    """Warns of a queue or a dispersion that is far from the data's. A near queue excuses both."""
    text = None
    if isinstance(data, Trace) and len(data) >= _LEAST_REPLAYED:
        ratios = comparison.usual_ratios(kernel, data)
        if abs(np.log(ratios)).max() <= np.log(comparison.NEAR):
            return
        text = _far_queue(ratios, comparison.usual_lengths(data), len(data))
    if text := text or _far_dispersion(kernel, data):
        yield WarningText(text, WarningKind.MISFIT)


def _far_queue(ratios: np.ndarray, seen: comparison.TraceQueue, gaps: int) -> str | None:
    # A short trace's queue has no time to build up, so even the true process has a longer one.
    is_cut_short = (ratios > 1) & (gaps < _SETTLING * seen.lengths)
    allowed = np.log(_NOTABLE_QUEUE) * np.where(is_cut_short, 2, 1)
    misses = abs(np.log(ratios))
    is_far = misses > np.maximum(allowed, _BEYOND_ERROR * seen.errors)
    if not is_far.any():
        return None
    worst = np.argmax(np.where(is_far, misses, 0.0))
    length = seen.lengths[worst]
    fitted = f"{length * ratios[worst]:.3g}" if ratios[worst] < np.inf else "without bound"
    return (
        f"This fit misjudges queues. With one exponential server at load "
        f"{comparison.USUAL_LOADS[worst]:.1f}, the mean number in the system is {length:.3g} for "
        f"the trace but {fitted} for the fit. ph.auto_fit and ph.losses.queueing fit for the "
        "queue too. If they also miss it, use ph.queues.replay."
    )


def _far_dispersion(kernel: ProcessKernel, data: Arrivals) -> str | None:
    windows, seen = _seen_dispersions(data)
    if not len(windows):
        return None
    fitted = statistics.dispersions(kernel, windows)
    worst = int(np.argmax(abs(np.log(seen / fitted))))
    if not max(seen[worst] / fitted[worst], fitted[worst] / seen[worst]) > _NOTABLE_DISPERSION:
        return None
    return (
        f"In windows of {windows[worst]:.3g}, the index of dispersion is {seen[worst]:.3g} for "
        f"the data but {fitted[worst]:.3g} for the fit, which may therefore misjudge a busy queue. "
        "Try a higher order, or add ph.losses.dispersion to the loss."
    )


@kept_with_data
def _seen_dispersions(data: Arrivals) -> tuple[np.ndarray, np.ndarray]:
    """The windows that fit often enough into the data, and its dispersion in each."""
    windows = empirical.usual_windows(data)
    windows = windows[windows * _LEAST_WINDOWS <= empirical.spans(data).sum()]
    return windows, empirical.count_dispersions(data, windows) if len(windows) else windows


def _doubt_of_gaps(gaps: np.ndarray) -> str | None:
    """Why these numbers may be something other than the gaps between arrivals."""
    values, repeats = np.unique(rounded(gaps), return_counts=True)
    if len(gaps) > 2 and repeats.max() > len(gaps) / 2:
        return (
            f"Most gaps are exactly {values[repeats.argmax()]:.6g}, which no process gives. "
            "If each row counts the arrivals in an interval, use Counts. If that is the tick of "
            "the clock, give it as the resolution."
        )
    if len(gaps) >= _PARTS and ((np.diff(gaps) >= 0).all() or (np.diff(gaps) <= 0).all()):
        return (
            "The gaps are sorted, as if they were timestamps. Pass them in the order of arrival, "
            "or use Trace.from_timestamps."
        )
    return None


def _binned(data: Arrivals) -> list[tuple[np.ndarray, float]]:
    """The counts of each sequence that is long enough to test, in equal bins, and their width."""
    if isinstance(data, Counts):
        columns = data._each(np.asarray(data.numbers))
        sequences = [(np.asarray(each), float(data.width)) for each in columns]
        return [
            (each, width)
            for each, width in sequences
            if min(len(each), each.sum()) >= _LEAST_TESTED
        ]
    sequences = []
    for gaps in data._each(np.asarray(data.gaps)):
        if len(gaps) >= _LEAST_TESTED:
            times, bins = np.cumsum(gaps), min(len(gaps) // _ARRIVALS_IN_BIN, _MOST_BINS)
            sequences.append((np.histogram(times, bins, (0, times[-1]))[0], times[-1] / bins))
    return sequences


def _drift(counts: np.ndarray, width: float, false_alarms: float) -> str | None:
    """Tests whether a parabola explains the rates of the parts, by the F test.

    The parts' own scatter is the yardstick, so bursts that are shorter than a part raise no alarm.
    """
    roots = np.sqrt([part.mean() for part in np.array_split(counts, _PARTS)])
    places = np.linspace(-1, 1, _PARTS)
    trend = np.polyval(np.polyfit(places, roots, 2), places).clip(roots.min(), roots.max())
    if not trend.max() ** 2 > _NOTABLE_DRIFT * trend.min() ** 2:
        return None
    unexplained = ((roots - trend) ** 2).mean() / roots.var()
    if unexplained ** ((_PARTS - 3) / 2) > false_alarms:
        return None
    first, middle, last = (part.mean() / width for part in np.array_split(counts, 3))
    return (
        f"The rate drifts: it is {first:.3g}, {middle:.3g} and {last:.3g} in the three thirds of "
        "the data. An arrival process has one long-run rate, and can only take a drift for a very "
        "long burst. Fit a period in which the rate is steady."
    )


def _cycle(counts: np.ndarray, width: float, false_alarms: float) -> str | None:
    """Tests whether one frequency of the periodogram stands out from those beside it.

    Bursts raise whole bands of frequencies, and only a clock raises a single one.
    """
    power = abs(np.fft.rfft(counts - counts.mean())) ** 2
    cycles = np.arange(_LEAST_CYCLES, len(power))
    if len(cycles) < 2 * _NEIGHBOURS:
        return None
    # A cycle that does not fit the span exactly spills into the next frequency, so that is skipped.
    reach = np.arange(2, 2 + _NEIGHBOURS // 2)
    beside = cycles[:, None] + np.concatenate([-reach, reach])
    # At the ends of the spectrum, neighbours are reflected back into it.
    beside = np.where(
        beside < 1, 1 - beside, np.where(beside < len(power), beside, beside - 2 * reach[-1] - 2)
    )
    background = np.where(abs(beside - cycles[:, None]) > 1, power[beside], np.nan)
    neighbours = np.isfinite(background).sum(1)
    chances = (1 + power[cycles] / np.nansum(background, 1)) ** -neighbours.astype(float)
    swings = 2 * np.sqrt(power[cycles]) / counts.sum()
    is_clock = (chances * len(cycles) < false_alarms) & (swings > _NOTABLE_SWING)
    if not is_clock.any():
        return None
    strongest = np.argmax(np.where(is_clock, swings, 0.0))
    return (
        f"The rate follows a clock: it swings by about {swings[strongest]:.0%} with a period of "
        f"about {len(counts) * width / cycles[strongest]:.3g}. An arrival process keeps no fixed "
        "period. Fit the busy part of each cycle, as separate traces."
    )
