import datetime

import numpy as np
import pandas as pd
import pytest
from processes import BURSTY, walked_gaps

import phjax as ph
from phjax._arrivals import remarks
from phjax.arrivals import Counts, Trace

START = pd.Timestamp("2024-03-31 00:30", tz="Europe/Paris")
MOMENTS = pd.Series([START, START + pd.Timedelta(hours=3), START + pd.Timedelta(hours=1)])


@pytest.mark.parametrize(
    "timestamps",
    [
        MOMENTS,
        list(MOMENTS),
        [each.to_pydatetime() for each in MOMENTS],
        MOMENTS.to_numpy("datetime64[s]"),
        np.array([0, 3, 1]) + 2**60,
    ],
)
def test_timestamps_of_any_kind_are_sorted_with_a_note(timestamps):
    trace = Trace.from_timestamps(timestamps, unit="hours")
    assert trace.gaps.tolist() == [1, 2] and trace.unit == "hours"
    assert "sorted: 1 came before" in trace.notes[0]
    assert ph.fit(trace, order=1).notes[0] == trace.notes[0]


def test_ties_are_parted_within_their_ticks_and_leave_a_poisson_process_as_it_is():
    times = np.floor(np.random.default_rng(0).exponential(0.3, 2000).cumsum())
    with pytest.raises(ph.InputError, match="share a timestamp.*resolution"):
        Trace.from_timestamps(times)
    trace = Trace.from_timestamps(times, resolution=1.0)
    assert trace.gaps.min() > 0 and abs(trace.gaps.cumsum() - (times - times[0])[1:]).max() < 1
    np.testing.assert_array_equal(trace.gaps, Trace(np.diff(times), 1.0).gaps)
    result = ph.sweep(trace, [1, 2]).best()
    assert result.order == 1 and result.dist.rate() == pytest.approx(1 / 0.3, rel=0.05)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Trace([1.0, -2.0]), r"gaps\[1\] is -2"),
        (lambda: Trace([1.0, np.nan]), r"gaps\[1\] is nan"),
        (lambda: Trace([[1.0], []]), "empty"),
        (lambda: Trace(np.ones((3, 2))), "one column"),
        (lambda: Trace([0.0, 0.5], resolution=1.0), "less than the resolution"),
        (lambda: Trace([[1.0], [datetime.timedelta(1)]]), "mixes timedeltas"),
        (lambda: Trace.from_timestamps([1.0]), "at least two"),
        (lambda: Trace.from_timestamps(np.array([0, "NaT"], "M8[s]")), r"timestamps\[1\]"),
        (lambda: Trace.from_timestamps(["2024-01-01", "2024-01-02"]), "are text"),
        (lambda: Counts([1, 0.5], 1.0), r"numbers\[1\] is 0.5"),
        (lambda: Counts([5000], 1.0), "shorter intervals"),
        (lambda: Counts([1, 2], 0.0), "width must be a positive"),
        (lambda: ph.fit(Counts([0, 0], 1.0), order=1), "no arrivals"),
    ],
)
def test_bad_data_is_named(make, message):
    with pytest.raises(ph.InputError, match=message):
        make()


def thinned_by(share, seed):
    """Bursty arrivals, each of which is kept with a chance that depends on its time from 0 to 1."""
    times = walked_gaps(BURSTY, 20_000, seed).cumsum()
    kept = np.random.default_rng(seed).random(len(times)) < share(times / times[-1])
    return Trace.from_timestamps(times[kept])


@pytest.mark.parametrize(
    ("share", "message"),
    [
        (lambda t: 0.3 + 0.6 * t, "The rate drifts"),
        (lambda t: np.where(t < 0.5, 1.0, 0.4), "The rate drifts"),
        (lambda t: 0.6 + 0.4 * np.sin(2 * np.pi * 7.4 * t), "follows a clock"),
        (lambda t: (t * 60 % 1 < 0.4) * 0.8 + 0.2, "follows a clock"),
    ],
)
def test_a_drift_or_a_clock_is_named_in_gaps_and_in_counts(share, message):
    trace = thinned_by(share, 0)
    counts = np.histogram(trace.gaps.cumsum(), 1000)[0]
    for data in (trace, Counts(counts, 1.0)):
        (warning,) = remarks.data_warnings(data)
        assert message in warning


def test_steady_bursts_are_seldom_taken_for_either():
    traces = [Trace(walked_gaps(BURSTY, 1500, seed)) for seed in range(100)]
    assert sum(any(remarks.data_warnings(trace)) for trace in traces) <= 3


def test_timestamps_that_were_given_as_gaps_are_doubted():
    assert "as if they were timestamps" in remarks.data_warnings(Trace(np.arange(1, 50.0)))[0]
    assert "use Counts" in remarks.data_warnings(Trace([1.0, 1.0, 1.0, 1.0, 3.0]))[0]


def test_a_resolution_far_below_the_evident_tick_is_doubted():
    with pytest.warns(ph.FitWarning, match="none of the others is under 3600"):
        Trace([0.0, 0.0, 3600.0] * 10, resolution=1.0)
