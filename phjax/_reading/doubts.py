"""Columns that are not used, but might change the answer."""

from __future__ import annotations

from collections.abc import Container, Mapping, Sequence

import numpy as np

from phjax._reading import names
from phjax._reading.candidates import may_hold_counts
from phjax._reading.cells.codes import code_of, listed
from phjax._reading.cells.durations import UNITS
from phjax._reading.cells.kinds import Kind
from phjax._reading.table import Column
from phjax._results.warnings import announce

# With this many codes a column may mark censoring, whatever it and they are called.
MOST_CODES = 3
_MOST_TELLING_CODES = 12
_MOST_NAMED = 6
# A table of values and counts has at most this many columns more: the counts, and an event.
_TALLY_COLUMNS = 2


def ignored_warning(
    roles: Mapping[str, Column], settled: Container[str], others: Sequence[Column]
) -> list[str]:
    """One warning or none. `settled` holds the roles that the user spoke of."""
    marks, counts = [], []
    if "weights" not in roles and "weights" not in settled:
        durations = roles.get("time") or roles.get("lower")
        counts = [c for c in others if _may_count(c, durations, len(others) <= _TALLY_COLUMNS)]
    if "event" not in roles and "event" not in settled:
        marks = [column for column in others if _may_mark_censoring(column)]
        marks = [column for column in marks if not _repeats_open_ends(column, roles)]
        marks.sort(key=lambda column: not names.suggests_event(column.name))
    sentences = []
    if marks:
        codes = marks[0].spellings(_MOST_TELLING_CODES) if len(marks) == 1 else None
        sentences.append(
            f"{_ignored(marks)}. If {'it' if len(marks) == 1 else 'one'} marks censoring"
            f"{f' ({listed(codes)})' if codes else ''}, name it with --event and --event-value; "
            "if not, say --event none."
        )
    if counts:
        sentences.append(
            f"{_ignored(counts)}. If {'it' if len(counts) == 1 else 'one'} holds counts, name it "
            "with --weights; if not, say --weights none."
        )
    return [" ".join(sentences)] if sentences else []


def units_column(times: Column, others: Sequence[Column]) -> Column | None:
    """The column that gives each row's unit, if the rows differ in that."""
    for column in others:
        beside = column.position == times.position + 1
        if not (beside or names.suggests_unit(column.name)) or column.head[0].lower() not in UNITS:
            continue
        units = {UNITS.get(text.lower()) for text in column.spellings(len(UNITS)) or ["?"] if text}
        if len(units) > 1 and names.suggests_unit(column.name):
            return column
        # Single letters are as likely to be codes: D for dead, S for suspended.
        if len(units) > 1 and None not in units and max(map(len, column.texts)) > 1:
            announce(
                [
                    f"{column.label} was ignored. If it holds the units of {times.label}, which "
                    "then differ from row to row, rename it to unit."
                ]
            )
    return None


def _ignored(columns: Sequence[Column]) -> str:
    labels = [column.label.removeprefix("column ") for column in columns[:_MOST_NAMED]]
    if len(columns) == 1:
        return f"Column {labels[0]} was ignored"
    more = len(columns) - len(labels)
    return f"Columns {', '.join(labels)}{f' and {more} more' if more else ''} were ignored"


def _may_mark_censoring(column: Column) -> bool:
    named = names.suggests_event(column.name) and not names.suggests_duration(column.name)
    worded = column.head_kind is Kind.TEXT and any(map(names.suggests_event, set(column.head)))
    texts = column.spellings(
        _MOST_TELLING_CODES if named or column.head_kind is Kind.TEXT else MOST_CODES
    )
    if texts is None or column.head_kind is Kind.DATE:
        # Such as a date of death, which only some rows have.
        return named and any(code_of(text) is None for text in set(column.texts))
    codes = set(map(code_of, texts))
    if named or worded or any(map(names.suggests_event, texts)):
        return codes != {1.0}
    # A blank is a code too, as where only the censored rows carry a mark.
    few = len(codes) > 1 and len(codes - {None}) <= MOST_CODES
    return few and (len(codes) < len(column.values) or codes <= {0.0, 1.0, None})


def _repeats_open_ends(column: Column, roles: Mapping[str, Column]) -> bool:
    """Whether its codes only say again which rows have no upper bound or no end."""
    ends = roles.get("upper") or roles.get("end")
    if ends is None:
        return False
    is_open = {text: code_of(text) in (None, np.inf) for text in set(ends.texts)}
    pairs = set(zip(column.texts, map(is_open.get, ends.texts), strict=True))
    return len(pairs) == len({text for text, _ in pairs}) == len({each for _, each in pairs}) == 2


def _may_count(column: Column, durations: Column | None, narrow: bool) -> bool:
    if names.suggests_count(column.name):
        return may_hold_counts(column) and column.spellings(1) not in (["1"], ["1.0"])
    if durations is None or not narrow or len(column.head) < 3:
        return False
    if names.suggests_attribute(column.name) or names.suggests_event(column.name):
        return False
    # A tally gives a value once, or once for each event, in the order of the values or the counts.
    repeats = max(map(durations.head.count, durations.head))
    if repeats > 2 or not _starts_as_tally(durations, column) or not may_hold_counts(column):
        return False
    return bool(np.nanmax(column.rough_numbers, initial=0) > 1)


def _starts_as_tally(durations: Column, column: Column) -> bool:
    def numbers(texts: Sequence[str]) -> np.ndarray:
        return np.array([code for code in map(code_of, texts) if isinstance(code, float)])

    values, counts = numbers(durations.head), numbers(column.head)
    falls = np.count_nonzero(np.diff(values) < 0)
    ordered = falls == 0 or (falls == 1 and len(values) > 4) or np.all(np.diff(counts) <= 0)
    return bool(ordered or 2 * np.count_nonzero(counts == 1) >= len(counts))
