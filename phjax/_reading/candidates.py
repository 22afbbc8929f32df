"""Which columns could be meant as the durations."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from phjax._jobs.warnings import announce
from phjax._reading import names
from phjax._reading.cells.kinds import Kind
from phjax._reading.episodes import entry_hint
from phjax._reading.instants import unix_ticks
from phjax._reading.table import SourceColumn, SourceTable

_TIME_OF_DAY = re.compile(r"([01]?\d|2[0-3]):[0-5]\d(:[0-5]\d([.,]\d+)?)?")
_MOST_LISTED = 12
# Fewer rows than this are in order by chance.
_ORDERED_ROWS = 5


def choose_durations(
    table: SourceTable, columns: Sequence[SourceColumn], counted: bool
) -> dict[str, SourceColumn]:
    """Returns the column of durations, or a start and an end, by role.

    It refuses the table if other columns could as well be meant. `counted` says that the table has
    counts, so that a column of 1, 2, 3 is not taken for a row number.
    """
    dates = [column for column in columns if column.kind is Kind.DATE]
    found = [column for column in columns if _could_be_meant(column)]
    if table.width > 1:
        found = [
            column
            for column in found
            if not is_label(column) or (counted and not names.suggests_label(column.name))
        ]
    # Text under a name such as "wait" is only a rival to a column whose name promises less.
    if any(c.kind is not Kind.TEXT and names.suggests_duration(c.name) for c in found):
        found = [column for column in found if column.kind is not Kind.TEXT]
    spans = sorted(dates, key=lambda column: _first_word(column) == "end") if len(dates) > 1 else []

    # The choice is clear if there is one candidate, or only a pair of dates named start and end.
    if len(found) == 1 and not spans:
        return {"time": found[0]}
    if not found and [_first_word(column) for column in spans] == ["start", "end"]:
        return {"start": spans[0], "end": spans[1]}

    # Otherwise a lone column of numbers wins, with a warning, if only its name suggests a duration.
    plain = [column for column in found if column.kind is Kind.NUMBER]
    rivals = [column for column in (*found, *spans) if column not in plain]
    declared = [column for column in (*plain, *rivals) if names.suggests_duration(column.name)]
    if len(plain) == 1 and [c for c in declared if c not in spans] == plain:
        announce([_choice_warning(plain[0], rivals)])
        return {"time": plain[0]}
    raise table.refusal(_why_undecided(found, dates, columns) + entry_hint(columns))


def rivals_warning(chosen: SourceColumn, others: Sequence[SourceColumn]) -> list[str]:
    """Returns a warning if `chosen` was taken for its name while other columns hold durations too.

    A column named "time" that seems to hold timestamps is refused, if another could be meant.
    """
    rivals = [
        column
        for column in others
        if column.head_kind is Kind.DURATION
        or (names.suggests_duration(column.name) and column.head_kind in (Kind.NUMBER, Kind.BOUNDS))
    ]
    if chosen.key.startswith("time") and _holds_timestamps(chosen, bool(rivals)):
        measures = [c for c in others if _could_be_meant(c) and not is_label(c)]
        if measures:
            raise chosen.table.refusal(
                f"{chosen.label} seems to say when, not how long. Pick the durations with --time: "
                f"{_listed([*measures, chosen])}."
            )
    return [_choice_warning(chosen, rivals)] if rivals else []


def is_label(column: SourceColumn) -> bool:
    """Whether the column only tells the rows apart, as a row number or a policy number does."""
    if column.table.names is None:
        return False
    if names.suggests_label(column.name):
        # Whatever its name, a column with fractions holds measurements.
        return not any(re.fullmatch(r"\d+\.\d*[1-9]\d*", text) for text in column.head)
    # Without a telling name, only the first column can be a row number.
    if column.position > 0:
        return False
    others = column.table.columns[1:]
    if any(names.suggests_count(other.name) and may_hold_counts(other) for other in others):
        # In a table of values and counts, the values may well run 1, 2, 3.
        return names.suggests_counter(column.name) and _counts_rows(column) and len(others) > 1
    if not column.key:
        return True
    if not _counts_rows(column):
        return False
    if names.suggests_duration(column.name):
        return False
    declared = any(names.suggests_duration(other.name) for other in others)
    return names.suggests_counter(column.name) or declared or not any(map(may_hold_counts, others))


def may_hold_counts(column: SourceColumn) -> bool:
    """Whether the column is named like a count, or holds only whole numbers from 0 up."""
    if column.head_kind is not Kind.NUMBER or names.suggests_duration(column.name):
        return False
    if names.suggests_count(column.name):
        return True
    if not all(re.fullmatch(r"\d{1,3}([,. ']\d{3})*|\d+(\.0+)?", text) for text in column.head):
        return False
    numbers = column.rough_numbers
    return not column.is_numeric or bool(np.all((numbers >= 0) & (numbers == np.round(numbers))))


def _could_be_meant(column: SourceColumn) -> bool:
    if column.kind is Kind.TEXT:
        return names.suggests_duration(column.name)
    return column.kind is not Kind.DATE and column.key not in names.CENSORING_NAMES


def _counts_rows(column: SourceColumn) -> bool:
    """Whether the column starts at 0 or 1 and rises by 1 in each row."""
    if column.head[0].removesuffix(".0") not in ("0", "1"):
        return False
    return bool(np.all(np.diff(column.rough_numbers) == 1))


def _holds_timestamps(column: SourceColumn, has_rivals: bool) -> bool:
    """Whether the column holds Unix times, or what may be the times of day in a log."""
    if column.head_kind is Kind.NUMBER:
        return len(column.head[0]) > 8 and unix_ticks(column.rough_numbers) is not None
    if not all(map(_TIME_OF_DAY.fullmatch, column.head)):
        return False
    ordered = sorted(column.head, key=lambda text: (text.index(":"), text)) == column.head
    return has_rivals or (ordered and len(column.head) >= _ORDERED_ROWS)


def _first_word(column: SourceColumn) -> str:
    """Returns the first word of the column's name without "ed", so "started_at" gives "start"."""
    return "".join(names.words_of(column.name)[:1]).removesuffix("ed")


def _listed(columns: Sequence[SourceColumn]) -> str:
    return ", ".join(column.label for column in columns[:_MOST_LISTED])


def _choice_warning(chosen: SourceColumn, rivals: Sequence[SourceColumn]) -> str:
    dated = any(column.head_kind is Kind.DATE for column in rivals)
    return (
        f"The durations were taken from {chosen.label}, and not from {_listed(rivals)}. "
        f"Confirm or change that with --time{', or --start and --end' if dated else ''}."
    )


def _why_undecided(
    found: Sequence[SourceColumn], dates: Sequence[SourceColumn], columns: Sequence[SourceColumn]
) -> str:
    """Returns the message that says why no column was chosen, and how to choose one."""
    described = [f"{column.label} holds {column.kind.value}" for column in (found or columns)]
    if not columns:
        return "no column is left for the durations. Add one, or name it with --time."
    if found and all(column.kind is Kind.NUMBER for column in found) and len(dates) < 2:
        problem = f"there are several numeric columns ({_listed(found)}), and none is named time"
    elif found:
        dated = [f"{_listed(dates)} hold dates"] if len(dates) > 1 else []
        problem = f"several columns could be meant: {'; '.join(described[:_MOST_LISTED] + dated)}"
    else:
        problem = f"no column is clearly the durations: {'; '.join(described[:_MOST_LISTED])}"
    advice = "Pick the durations by name or position, with --time, or --lower and --upper"
    if len(dates) > 1:
        example = f"--start {dates[0].argument} --end {dates[1].argument}"
        advice += f", or --start and --end (such as {example})"
    else:
        advice += ", or --start and --end"
    counts = len(found) > 1 and any(map(may_hold_counts, found))
    return f"{problem}. {advice}." + (
        " Name any column of counts with --weights." if counts else ""
    )
