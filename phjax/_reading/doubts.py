"""Columns that are not used, but might change the answer."""

from __future__ import annotations

import re
from collections.abc import Container, Iterator, Mapping, Sequence

import numpy as np

from phjax._jobs.warnings import announce
from phjax._reading import names
from phjax._reading.candidates import may_hold_counts
from phjax._reading.cells.codes import code_of, listed
from phjax._reading.cells.durations import unit_word
from phjax._reading.cells.kinds import Kind
from phjax._reading.options import is_covariate
from phjax._reading.table import SourceColumn

# With this many codes a column may mark censoring, whatever it and they are called.
MOST_CODES = 3
_MOST_TELLING_CODES = 12
_MOST_NAMED = 6
# A table of values and counts has at most this many columns more: the counts, and an event.
_TALLY_COLUMNS = 2
# Counts tend to reach down to 1, and to vary more than this. The weights of bodies do neither.
_WIDEST_BODY_RATIO = 20


def ignored_warning(
    roles: Mapping[str, SourceColumn], settled: Container[str], others: Sequence[SourceColumn]
) -> list[str]:
    """Returns one warning, or none, about unused columns that may be cutoffs, events or counts.

    `settled` holds the roles for which the user gave a column or "none".
    """
    marks, counts = [], []
    if "weights" not in roles and "weights" not in settled:
        durations = roles.get("time") or roles.get("lower")
        counts = [c for c in others if _may_count(c, durations, others)]
    if not roles.keys() & {"event", "cause"} and "event" not in settled:
        marks = [column for column in others if _may_mark_censoring(column)]
        marks = [column for column in marks if not _repeats_open_ends(column, roles)]
        marks.sort(key=lambda column: not names.suggests_event(column.name))
    sentences = []
    if "cutoff" not in settled and (cutoffs := [c for c in others if c.key == "cutoff"]):
        sentences.append(
            f"{_ignored(cutoffs)}. If it holds the longest that each row could have lasted and "
            "been seen, name it with --cutoff; if not, say --cutoff none."
        )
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


def named_role_warnings(
    roles: Mapping[str, SourceColumn], settled: Container[str]
) -> Iterator[str]:
    """Yields warnings about used columns that may have been meant for another role."""
    weights = roles.get("weights")
    if weights and "weights" not in settled and _may_weigh_bodies(weights):
        yield (
            f"Each row was counted as many times as {weights.label} says. If that is right, say "
            f"--weights {weights.argument}; if it is a measurement such as a body weight, say "
            "--weights none."
        )
    covariates = [column for role, column in roles.items() if is_covariate(role)]
    for role in ("event", "entry", "weights"):
        if role in roles or role in settled or (role == "event" and "cause" in roles):
            continue
        keys = {*names.ROLE_NAMES[role], *(names.CENSORING_NAMES if role == "event" else ())}
        for column in (c for c in covariates if c.key in keys - {"weight", "weights"}):
            instead = "in place of that" if role == "event" else "too"
            yield (
                f"{column.label} is used only as a covariate. If it is the {role} {instead}, say "
                f"--{role} {column.argument}; if not, say --{role} none."
            )


def _may_weigh_bodies(column: SourceColumn) -> bool:
    """Whether a column that was taken for weights, by its name, looks like body weights."""
    if column.key not in names.DOUBTFUL_NAMES or column.table.has_fixed_roles:
        return False
    least, most = np.fmin.reduce(column.rough_numbers), np.fmax.reduce(column.rough_numbers)
    return bool(1 < least < most < _WIDEST_BODY_RATIO * least)


def units_column(
    times: SourceColumn, others: Sequence[SourceColumn], asked: str | None
) -> SourceColumn | None:
    """Returns the column that gives each row's unit, if one is needed, and otherwise None.

    One is needed if the rows differ in their unit, or differ from the `asked` unit.
    """
    for column in others:
        named = names.suggests_unit(column.name)
        if (
            not (named or column.position == times.position + 1)
            or column.head_kind is not Kind.TEXT
        ):
            continue
        # Single letters are as likely to be codes: D for dead, S for suspended, or a ward's name.
        spelled = any(len(text) > 1 and unit_word(text) for text in set(column.head))
        if not (spelled or (named and all(map(unit_word, filter(None, column.head))))):
            continue
        units = {unit_word(text) for text in set(column.texts) if text}
        if named and len(units | {asked or next(iter(units))}) > 1:
            return column
        if len(units) > 1 and None not in units:
            announce(
                [
                    f"{column.label} was ignored. If it holds the units of {times.label}, which "
                    "then differ from row to row, rename it to unit."
                ]
            )
    return None


def layout_warnings(
    roles: Mapping[str, SourceColumn], others: Sequence[SourceColumn]
) -> Iterator[str]:
    """Yields warnings about layouts that may have been misread.

    These are mixed currencies, dates and times of day in separate columns, and a year as a heading.
    """
    for column in others:
        if names.suggests_currency(column.name) and column.spellings(1) is None:
            yield (
                f"{column.label} was ignored, and differs from row to row. Convert the amounts to "
                f"one currency, or fit each by itself with --by {column.argument}."
            )
    if "start" in roles:
        yield from _split_timestamps(roles["start"], roles["end"], others)
    elif "time" in roles and roles["time"].table.names is None:
        first, *rest = roles["time"].head
        if (
            re.fullmatch(r"(19|20)\d\d", first)
            and rest
            and all(len(x.split(".")[0]) < 4 for x in rest)
        ):
            yield f"The first value, {first}, was taken for a time. If it is a heading, rename it."


def _split_timestamps(
    start: SourceColumn, end: SourceColumn, others: Sequence[SourceColumn]
) -> Iterator[str]:
    """Yields a warning if both the start and the end seem to be split into a date and a time."""

    def shows_time(column: SourceColumn) -> bool:
        return any(":" in text and not text.endswith(" 00:00:00") for text in column.head)

    def halves(column: SourceColumn) -> tuple[SourceColumn, SourceColumn] | None:
        is_date = column.head_kind is Kind.DATE
        position = column.position + (1 if is_date else -1)
        for other in (other for other in others if other.position == position):
            date, time = (column, other) if is_date else (other, column)
            if date.head_kind is Kind.DATE and time.head_kind is Kind.DURATION:
                return None if shows_time(date) else (date, time)
        return None

    if (first := halves(start)) and (last := halves(end)):
        flags = [f"{date.argument}+{time.argument}" for date, time in (first, last)]
        yield (
            "Dates and times of day seem to be in separate columns. To use both, say "
            f"--start {flags[0]} --end {flags[1]}."
        )


def _ignored(columns: Sequence[SourceColumn]) -> str:
    labels = [column.label.removeprefix("column ") for column in columns[:_MOST_NAMED]]
    if len(columns) == 1:
        return f"Column {labels[0]} was ignored"
    more = len(columns) - len(labels)
    return f"Columns {', '.join(labels)}{f' and {more} more' if more else ''} were ignored"


def _may_mark_censoring(column: SourceColumn) -> bool:
    """Whether the column's name or its few codes suggest that it says which rows ended."""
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


def _repeats_open_ends(column: SourceColumn, roles: Mapping[str, SourceColumn]) -> bool:
    """Whether the column's codes only say again which rows have no upper bound or no end."""
    ends = roles.get("upper") or roles.get("end")
    if ends is None:
        return False
    is_open = {text: code_of(text) in (None, np.inf) for text in set(ends.texts)}
    pairs = set(zip(column.texts, map(is_open.get, ends.texts), strict=True))
    # The column must have two codes, which match the open and the closed rows one to one.
    return len(pairs) == len({text for text, _ in pairs}) == len({each for _, each in pairs}) == 2


def _may_count(
    column: SourceColumn, durations: SourceColumn | None, others: Sequence[SourceColumn]
) -> bool:
    """Whether the column may hold counts, by its name or because the table looks like a tally."""
    if names.suggests_count(column.name):
        return may_hold_counts(column) and column.spellings(1) not in (["1"], ["1.0"])
    if durations is None or len(others) > _TALLY_COLUMNS or len(column.head) < 3:
        return False
    if names.suggests_attribute(column.name) or column.head_kind is not Kind.NUMBER:
        return False
    if names.suggests_event(column.name) and column.may_have_few_codes(MOST_CODES):
        return False
    # A tally gives a value once, or once for each event or group.
    repeats = max(map(durations.head.count, durations.head))
    if repeats <= 2:
        laid_out = _starts_as_tally(durations, column)
    else:
        groups = (c.head for c in others if c is not column and 2 * len(set(c.head)) <= len(c.head))
        laid_out = any(len(set(zip(g, durations.head, strict=False))) == len(g) for g in groups)
    return laid_out and may_hold_counts(column) and bool(np.any(column.rough_numbers > 1))


def _starts_as_tally(durations: SourceColumn, column: SourceColumn) -> bool:
    """Whether the rows are in the order of the values or the counts, or most counts are 1."""

    def numbers(texts: Sequence[str]) -> np.ndarray:
        return np.array([code for code in map(code_of, texts) if isinstance(code, float)])

    values, counts = numbers(durations.head), numbers(column.head)
    falls = np.count_nonzero(np.diff(values) < 0)
    ordered = falls == 0 or (falls == 1 and len(values) > 4) or np.all(np.diff(counts) <= 0)
    return bool(ordered or 2 * np.count_nonzero(counts == 1) >= len(counts))
