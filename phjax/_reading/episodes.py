"""Rows in the form of R's Surv(start, stop, event), whose start is an entry and not a beginning."""

from __future__ import annotations

from collections.abc import Container, Mapping, Sequence

import numpy as np

from phjax._jobs.warnings import announce
from phjax._reading.cells.kinds import Kind
from phjax._reading.table import SourceColumn

_START_NAMES = ("start", "tstart", "starttime", "timestart", "time1", "t0", "enter")
_STOP_NAMES = ("stop", "tstop", "stoptime", "timestop", "time2", "exit")
_END_NAMES = (*_STOP_NAMES, "end", "endtime")


def check_episodes(
    start: SourceColumn, end: SourceColumn, lengths: np.ndarray, events: np.ndarray | None
) -> None:
    """Refuses or warns if a numeric start and end may be the ages at entry and at exit.

    Subtracting such ages would give durations that ignore the left truncation.
    """
    advice = (
        f"{_advice(start, end)} If each row's duration is its end less its start, say --entry none."
    )
    if events is not None and _continue_each_other(start, end, (events == 0) & (lengths > 0)):
        raise start.table.refusal(f"rows start where censored rows end. {advice}")
    if events is not None or end.key in _STOP_NAMES:
        announce([f"{start.label} was subtracted from {end.label}. {advice}"])


def entry_hint(columns: Sequence[SourceColumn]) -> str:
    """Returns advice to use --entry if the table has a start and a stop, and otherwise ""."""
    start, stop = _named(columns, _START_NAMES), _named(columns, _END_NAMES)
    return f" {_advice(start, stop)}" if start and stop else ""


def ignored_start_warning(
    roles: Mapping[str, SourceColumn], settled: Container[str], others: Sequence[SourceColumn]
) -> list[str]:
    """Returns a warning if a stop is used as the time while its start is left out."""
    time, start = roles.get("time"), _named(others, _START_NAMES)
    if not (time and start) or "entry" in roles or "entry" in settled:
        return []
    is_stop = time.key in _END_NAMES or (
        "event" in roles and _continue_each_other(start, time, roles["event"].rough_numbers == 0)
    )
    if not is_stop:
        return []
    return [f"Column {start.label} was ignored. {_advice(start, time)} If not, say --entry none."]


def _advice(start: SourceColumn, stop: SourceColumn) -> str:
    return (
        "If each row is a stretch of a longer duration, as in R's Surv(start, stop, event), say "
        f"--entry {start.argument} --time {stop.argument}."
    )


def _named(columns: Sequence[SourceColumn], keys: Sequence[str]) -> SourceColumn | None:
    return next((c for c in columns if c.key in keys and c.head_kind is Kind.NUMBER), None)


def _continue_each_other(start: SourceColumn, end: SourceColumn, censored: np.ndarray) -> bool:
    """Whether most rows that start after 0 can be paired with a censored row that ends there."""
    starts = start.rough_numbers[start.rough_numbers > 0]
    ends = np.sort(end.rough_numbers[censored])
    times, counts = np.unique(starts, return_counts=True)
    endings = np.searchsorted(ends, times, "right") - np.searchsorted(ends, times)
    return bool(2 * np.minimum(counts, endings).sum() > len(starts))
