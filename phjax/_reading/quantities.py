"""A whole column as numbers with bounds, all in one unit."""

from __future__ import annotations

import collections
import datetime
import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from phjax._durations.targets.columns import SECONDS, float_of, seconds_of
from phjax._jobs.warnings import announce
from phjax._reading.cells.dates import resembles_date
from phjax._reading.cells.durations import ClockError, may_count_months, nanoseconds_in, unit_word
from phjax._reading.cells.measures import (
    MISSING_MEASURE,
    NANOSECONDS,
    NO_UNIT,
    Form,
    Measure,
    Notation,
    has_currency,
    numbers_in,
    parse_measure,
)
from phjax._reading.cells.numbers import CellError, decimal_mark, grouping_mark
from phjax._reading.faults import Faults, cell_error
from phjax._reading.options import Options
from phjax._reading.table import NUMBER_TYPES, Merged, SourceColumn, text_of

MERGED = "part of a merged cell. Unmerge it, and give each row its own value."
_LONE_M = re.compile(r"m(?<![a-z]m)(?![a-z])")


class Quantities(NamedTuple):
    """A column of values in one `unit`, each with a lower and an upper bound.

    The bounds are equal for an exact value, and NaN where a cell is missing or at fault. `forms`
    holds each row's `Form`, or is None if every cell is exact.
    """

    lower: np.ndarray
    upper: np.ndarray
    forms: np.ndarray | None = None
    unit: str = NO_UNIT


def notation_of(columns: Mapping[str, SourceColumn], options: Options) -> Notation:
    """Returns the notation of these columns, which share one decimal mark.

    It refuses the file if the mark could be either a point or a comma.
    """
    if options.decimal is not None:
        return Notation(options.decimal, options.clock)
    written = {
        role: [cell for cell in column.values if isinstance(cell, str)]
        for role, column in columns.items()
        if column.values.dtype == object
    }
    whole = "\n".join("\n".join(cells) for cells in written.values())
    # In much of Europe, 1.250 is a thousand and more. No price has three decimals.
    shapes = {shape for role in written for shape in columns[role].shapes.distinct}
    priced = [shape for shape in shapes if has_currency(shape)]
    point_may_group = bool(priced) or any(c.table.delimiter == ";" for c in columns.values())
    if "," not in whole and not (point_may_group and "." in whole):
        return Notation(".", options.clock)
    marked = {
        cell: numbers
        for cells in written.values()
        for cell in dict.fromkeys(cells)
        if ("," in cell or "." in cell) and (numbers := numbers_in(cell.strip()))
    }
    decimal = decimal_mark([n for numbers in marked.values() for n in numbers], point_may_group)
    points = [cell for cell, numbers in marked.items() if "." in "".join(numbers)]
    commas = [cell for cell, numbers in marked.items() if "," in "".join(numbers)]
    if decimal is None and not (points and commas) and priced:
        # Prices in dollars or pounds are taken to have a decimal point.
        decimal = "." if all(shape.lstrip("<>")[0] in "$£" for shape in priced) else None
    if decimal is not None:
        return Notation(decimal, options.clock)

    # The mark is in doubt, so the error quotes a cell that could be read both ways.
    cell = (commas or points)[0]
    role = next(role for role, cells in written.items() if cell in cells)
    doubt = (
        "and other numbers have a point"
        if commas and points
        else "which could have decimals or thousands"
    )
    raise cell_error(
        columns[role].values.tolist().index(cell),
        role,
        columns[role],
        f"{doubt}. Name the decimal mark: --decimal , or --decimal .",
    )


def read_quantities(
    column: SourceColumn, role: str, notation: Notation, faults: Faults
) -> Quantities:
    """Returns the column's values, and adds each cell that cannot be read to `faults`."""
    values = column.values
    if column.is_numeric:
        numbers = np.asarray(values, float)
        return Quantities(numbers, numbers)
    if values.dtype.kind == "m":
        lengths = _nanoseconds(values)
        return Quantities(lengths, lengths, unit=NANOSECONDS)
    numbers, others = _plain_numbers(values, notation.decimal)
    if not others:
        return Quantities(numbers, numbers)
    measures, problems = [], {}
    # Each distinct cell is parsed once.
    indices = np.full(len(values), len(others))
    for index, (cell, rows) in enumerate(others.items()):
        indices[rows] = index
        try:
            measures.append(_measure(cell, notation))
        except ClockError as error:
            raise cell_error(rows[0], role, column, str(error)) from None
        except CellError as error:
            measures.append(MISSING_MEASURE)
            problems[index] = str(error)
    faults.add(np.isin(indices, list(problems)), role, column, lambda row: problems[indices[row]])
    lower, upper, units, forms = (
        np.array(part)[indices] for part in zip(*measures, MISSING_MEASURE, strict=True)
    )
    plain = indices == len(others)
    lower[plain] = upper[plain] = numbers[plain]
    unit = _common_unit(units, lower, upper, role, column, faults)
    if unit == NANOSECONDS:
        texts = " ".join(cell for cell in others if isinstance(cell, str))
        if ":" not in texts and _LONE_M.search(texts):
            _warn_of_months(set(re.findall(r"[^\W\d]+", texts)), column)
    return Quantities(lower, upper, forms if np.any(forms != Form.EXACT) else None, unit)


def in_own_units(quantities: Quantities, units: SourceColumn, faults: Faults) -> Quantities:
    """Converts plain numbers to nanoseconds, by a column that gives each row's unit."""
    words = {text: unit_word(text) for text in set(units.texts)}
    if "M" in words and not {"hours", "seconds"} & set(words.values()):
        problem = "which could be months or minutes. Write it out."
        faults.add(np.array([text == "M" for text in units.texts]), "unit", units, problem)
    else:
        _warn_of_months(set(words), units)
    sizes = {text: nanoseconds_in(word) for text, word in words.items() if word in SECONDS}
    factors = np.array([sizes.get(text, np.nan) for text in units.texts], float)
    unknown = np.isnan(factors) & ~np.isnan(quantities.lower)
    faults.add(unknown, "unit", units, "which is no unit of time, or has no fixed length. Mend it.")
    lower, upper, forms, _ = quantities
    return Quantities(lower * factors, upper * factors, forms, NANOSECONDS)


def _warn_of_months(words: set[str], column: SourceColumn) -> None:
    if may_count_months(words):
        announce(
            [
                f"In {column.label}, m was taken for minutes, though the other rows count days or "
                "weeks. If it is months, write those rows in days; if not, write min."
            ]
        )


def _nanoseconds(lengths: np.ndarray | np.timedelta64 | datetime.timedelta) -> np.ndarray:
    seconds = seconds_of(lengths)
    # Rounding undoes the division's error, unless the lengths are finer still.
    return np.where(abs(seconds) >= 1e-9, np.round(seconds * 1e9, 3), seconds * 1e9)


def _plain_numbers(cells: np.ndarray, decimal: str) -> tuple[np.ndarray, dict[object, list[int]]]:
    """Returns the cells that `float` can read, with NaN elsewhere, and each other cell's rows."""
    grouping, numbers = grouping_mark(decimal), np.full(len(cells), np.nan)
    others: dict[object, list[int]] = collections.defaultdict(list)
    for row, cell in enumerate(cells):
        if isinstance(cell, str):
            try:
                if grouping not in cell and "_" not in cell:
                    numbers[row] = float(cell.replace(decimal, "."))
                    continue
            except ValueError:
                pass
        elif isinstance(cell, NUMBER_TYPES) and not isinstance(cell, np.timedelta64):
            numbers[row] = float_of(cell)
            continue
        others[cell].append(row)
    return numbers, others


def _measure(cell: object, notation: Notation) -> Measure:
    if isinstance(cell, Merged):
        raise CellError(MERGED)
    if isinstance(cell, datetime.timedelta | np.timedelta64):
        length = float(_nanoseconds(cell))
        return Measure(length, length, NANOSECONDS)
    text = text_of(cell)
    if text[:1].isdigit() and resembles_date(text):
        raise CellError("a date and not a duration. Mend it, or give --start and --end.")
    return parse_measure(text, notation)


def _common_unit(
    units: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    role: str,
    column: SourceColumn,
    faults: Faults,
) -> str:
    """Returns the column's commonest unit, and records a fault for each row that is not in it."""
    stated = collections.Counter(units[units != NO_UNIT].tolist())
    if not stated:
        return NO_UNIT
    unit = stated.most_common(1)[0][0]
    kind = "durations" if unit == NANOSECONDS else f"amounts in {unit}"
    other = (units != unit) & (units != NO_UNIT)
    faults.add(other, role, column, f"among {kind}. Convert them all to one unit.")
    if unit == NANOSECONDS:
        # Zero and infinity are the same in every unit.
        finite = ((lower != 0) & np.isfinite(lower)) | ((upper != 0) & np.isfinite(upper))
        problem = "with no unit, though other rows have one. Give it its unit."
        faults.add(finite & (units == NO_UNIT), role, column, problem)
    return unit
