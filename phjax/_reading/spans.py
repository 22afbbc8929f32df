"""Lengths of time between timestamps: from a start to an end, or within one column."""

from __future__ import annotations

import dataclasses
import decimal
import math
import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from phjax._errors import InputError
from phjax._jobs.warnings import announce
from phjax._reading.cells.kinds import Kind
from phjax._reading.cells.measures import NANOSECONDS, Form, Notation
from phjax._reading.cells.numbers import LONGEST_VALUE, is_missing
from phjax._reading.faults import Faults
from phjax._reading.instants import FOREVER, Instants, read_instants, unix_ticks
from phjax._reading.options import Options
from phjax._reading.quantities import MERGED, Quantities, notation_of, read_quantities
from phjax._reading.table import ArrayTable, Merged, SourceColumn, text_of
from phjax._text import printable

_COMPACT_DATE = re.compile(r"(19|20|99)\d\d(0[1-9]|1[0-2])[0-3]\d(\d{4}|\d{6})?(\.0)?")
# Such as 01132024 or 0930, which are no plain numbers but could be several things.
_PACKED = (re.compile(r"[0-3]?\d[0-3]\d(19|20)\d\d"), re.compile(r"[0-2]\d[0-5]\d([0-5]\d)?"))


class _Offsets(NamedTuple):
    """The time from each row's start to its other instants, in `unit`.

    `after_start` has the key "end", which is infinite for a row with no end, and may have "entry",
    "cutoff" and "until".
    """

    after_start: dict[str, np.ndarray]
    unit: str


def read_spans(
    roles: Mapping[str, SourceColumn], options: Options, faults: Faults
) -> dict[str, Quantities]:
    """Returns each row's time from start to end, and its entry and cutoff if those are dates."""
    columns = {role: roles[role] for role in ("start", "end")}
    for role, column in columns.items():
        if column.values.dtype == object and Merged in set(map(type, column.values)):
            faults.add(np.array([type(x) is Merged for x in column.values]), role, column, MERGED)
    if options.date_format is not None or any(map(_holds_dates, columns.values())):
        ages = {role: roles[role] for role in ("entry", "cutoff") if role in roles}
        columns |= {role: column for role, column in ages.items() if _holds_dates(column)}
        after, unit = _between_dates(columns, options, faults)
    else:
        after, unit = _between_numbers(columns, options, faults)
    start, end = columns["start"], columns["end"]
    lengths, is_open = after["end"], np.isinf(after["end"])

    def reversed_row(row: int) -> str:
        began = printable(start.texts[row].removesuffix(".0"))
        return (
            f"which is before its start, '{began}'. Mend or remove the row, or check --start, "
            "--end and --date-format."
        )

    faults.add(lengths < 0, "end", end, reversed_row)

    # A row with no end is censored when the data was taken, so that moment must be known.
    if options.until is None:
        problem = (
            "so the row has no end. If it was still open when the data was taken, say when that "
            "was, with --until, and it is censored then."
        )
        faults.add(is_open, "end", end, problem)
    else:
        late = is_open & (after["until"] < 0)
        faults.add(late, "start", start, "which is after --until. Give a later one.")
        if count := np.count_nonzero(~is_open & (lengths > after["until"])):
            announce([f"Rows that end after --until were kept as they are: {count:,}."])
        lengths = np.where(is_open, after["until"], lengths)
    forms = np.where(is_open, Form.ABOVE, Form.EXACT) if is_open.any() else None
    spans = {"time": Quantities(lengths, np.where(is_open, np.inf, lengths), forms, unit)}
    if "entry" in after:
        # One who was watched from before the start was watched throughout.
        ages = np.maximum(after["entry"], 0)
        spans["entry"] = Quantities(ages, ages, unit=unit)
    if (cutoff := after.get("until" if options.cuts_off_at_until else "cutoff")) is not None:
        spans["cutoff"] = Quantities(cutoff, cutoff, unit=unit)
    return spans


def read_offsets(column: SourceColumn, role: str, options: Options, faults: Faults) -> Quantities:
    """Returns the time from the earliest of a column's timestamps to each, or else NaN."""
    if options.date_format is not None or _holds_dates(column):
        instants = read_instants({role: column}, options, faults)[0][role]
        is_known = ~np.isnan(instants.seconds)
        first = int(np.argmin(np.where(is_known, instants.seconds, np.inf)))
        problem = (
            "and only some rows have a time zone. Name the zone of the others with --timezone."
        )
        faults.add(is_known & (instants.zoned != instants.zoned[first]), role, column, problem)
        offsets = instants.nanoseconds_since(Instants(*(part[first] for part in instants)))
        return Quantities(offsets, offsets, unit=NANOSECONDS)

    read = read_quantities(column, role, notation_of({role: column}, options), faults)
    ticks = None if read.unit else unix_ticks(read.lower)
    if ticks is None:
        return read
    offsets = read.lower - np.nanmin(read.lower)
    if ticks == 10**9 or any(map(_outruns_floats, column.head)):
        offsets += _lost_digits(column, read.lower)
    return Quantities(offsets * (1e9 / ticks), offsets * (1e9 / ticks), read.forms, NANOSECONDS)


def _holds_dates(column: SourceColumn) -> bool:
    filled = [text for text in column.head if not is_missing(text)]
    compact = bool(filled) and all(map(_COMPACT_DATE.fullmatch, filled))
    return compact or column.kind in (Kind.DATE, Kind.TEXT)


def _until_column(options: Options) -> SourceColumn:
    """Returns --until as a column of one row, so that it is read as the file's cells are."""
    return ArrayTable(["until"], [np.array([text_of(options.until)], object)]).columns[0]


def _refuse_until(options: Options, like: SourceColumn) -> InputError:
    example = next((text for text in like.texts if not is_missing(text)), "")
    return InputError(
        f"--until is '{printable(options.until)}', which cannot be read beside starts such as "
        f"'{printable(example)}'. Write it as they are written."
    )


def _between_dates(
    columns: Mapping[str, SourceColumn], options: Options, faults: Faults
) -> _Offsets:
    """Returns the offsets between columns of dates or timestamps, in nanoseconds."""
    instants, order = read_instants(columns, options, faults)
    if options.until is not None:
        instants["until"] = _until_date(options, order, columns["start"])
    start, end = instants["start"], instants["end"]
    end_column = columns["end"]
    after = {}
    for role, other in instants.items():
        after[role] = other.nanoseconds_since(start)
        mixed = (other.zoned != start.zoned) & ~np.isnan(after[role]) & (other.seconds < FOREVER)
        if role == "until" and mixed.any():
            raise InputError(
                "Only one of --until and the starts has a time zone. Write --until as they are "
                "written, or name the zone of the other with --timezone."
            )
        problem = (
            "and only one of it and the start has a time zone. Name the zone of the other with "
            "--timezone."
        )
        faults.add(mixed, role, columns.get(role, end_column), problem)
    has_no_end = _blank(end_column, end) | (end.seconds >= FOREVER)
    after["end"][has_no_end & ~np.isnan(start.seconds)] = np.inf
    return _Offsets(after, NANOSECONDS)


def _blank(column: SourceColumn, instants: Instants) -> np.ndarray:
    """Returns a mask of the cells that are missing, as against those that could not be read."""
    blank = np.isnan(instants.seconds)
    blank[blank] = [is_missing(text_of(cell)) for cell in column.values[blank]]
    return blank


def _until_date(options: Options, order: str | None, like: SourceColumn) -> Instants:
    """Returns --until as an instant, read in the file's order of day and month if that is known."""
    date_format = options.date_format or order
    faults = Faults()
    try:
        settings = dataclasses.replace(options, date_format=date_format)
        instants = read_instants({"until": _until_column(options)}, settings, faults)[0]["until"]
        faults.raise_first()
    except InputError:
        raise _refuse_until(options, like) from None
    if np.isnan(instants.seconds[0]):
        raise _refuse_until(options, like)
    return instants


def _between_numbers(
    columns: Mapping[str, SourceColumn], options: Options, faults: Faults
) -> _Offsets:
    """Returns the offsets between columns of plain numbers, clock readings or Unix times."""
    written = [text for c in columns.values() for text in c.head if not is_missing(text)]
    padded = any(text.startswith("0") for text in written)
    patterns = _PACKED if padded else _PACKED[:1]
    if written and any(all(map(pattern.fullmatch, written)) for pattern in patterns):
        raise columns["start"].table.refusal(
            f"starts such as '{printable(columns['start'].head[0])}' look like dates or times with "
            "no marks. Give their --date-format, such as %d%m%Y or %H%M."
        )
    notation = notation_of(columns, options)
    read = {role: read_quantities(c, role, notation, faults) for role, c in columns.items()}
    for role, quantities in read.items():
        if quantities.forms is not None:
            problem = "which is not one point in time. Mend it."
            faults.add(quantities.forms != Form.EXACT, role, columns[role], problem)
    start, end, unit = read["start"].lower, read["end"].lower, read["start"].unit
    if read["end"].unit != unit and not np.isnan(end).all() and start.any():
        raise InputError("--start and --end must be columns of one kind: numbers, times or dates.")
    unit = unit or read["end"].unit
    points = {"end": end}
    ticks = None if unit else unix_ticks(np.append(start, end))
    if options.until is not None:
        points["until"] = _until_number(options, notation, unit, ticks, columns["start"])
    after = {role: point - start for role, point in points.items()}
    # A float rounds a long Unix time, so the digits that it lost are added to the differences.
    if ticks is not None and (ticks == 10**9 or any(map(_outruns_floats, written))):
        exact = {"end": columns["end"], "until": _until_column(options)}
        lost = _lost_digits(columns["start"], start)
        for role, point in points.items():
            is_date = role == "until" and exact[role].kind is Kind.DATE
            after[role] += (0 if is_date else _lost_digits(exact[role], point)) - lost
    if ticks is not None:
        after, unit = {role: ticked * (1e9 / ticks) for role, ticked in after.items()}, NANOSECONDS
    after["end"][np.isnan(end) & ~np.isnan(start)] = np.inf
    return _Offsets(after, unit)


def _outruns_floats(text: str) -> bool:
    """Whether the text has more digits than any float is written with."""
    return sum(map(str.isdigit, text)) > 17


def _lost_digits(column: SourceColumn, rounded: np.ndarray) -> np.ndarray:
    """Returns what each cell lost by becoming a float: up to 128 of a Unix time's nanoseconds."""
    cells = column.values
    if cells.dtype.kind == "f":
        cells = column.table.values([column.position], verbatim=True)[0]
    if cells.dtype.kind == "f":
        return np.zeros(len(cells))
    if cells.dtype.kind in "iu":
        return cells.astype(np.int64) - rounded.astype(np.int64)

    def lost(cell: object, number: float) -> float:
        if isinstance(cell, float) or not math.isfinite(number):
            return 0.0
        if (text := str(cell)).isdecimal() and len(text) < LONGEST_VALUE:
            return int(text) - int(number)
        # The float tells how many digits are whole, whichever marks the file uses.
        digits = re.sub(r"[.,'’\s]", "", text)
        if not digits.isdecimal():
            return 0.0
        whole = len(str(int(number)))
        return float(
            decimal.Decimal(f"{digits[:whole]}.{digits[whole:]}") - decimal.Decimal(number)
        )

    return np.fromiter(map(lost, cells, rounded.tolist()), float, len(cells))


def _until_number(
    options: Options, notation: Notation, unit: str, ticks: int | None, like: SourceColumn
) -> np.ndarray:
    """Returns --until as a number in the same unit as the starts."""
    column, faults = _until_column(options), Faults()
    if ticks is not None and column.kind is Kind.DATE:
        instant = _until_date(options, None, like)
        return (instant.seconds + instant.fractions) * ticks
    if not isinstance(options.until, str):
        notation = notation._replace(decimal=".")
    until = read_quantities(column, "until", notation, faults)
    if until.unit != unit or until.forms is not None or np.isnan(until.lower[0]):
        raise _refuse_until(options, like)
    return until.lower
