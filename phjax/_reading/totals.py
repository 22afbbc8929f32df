"""Rows that sum up others."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence

import numpy as np

from phjax._errors import InputError
from phjax._jobs.warnings import announce
from phjax._reading.cells.codes import code_of
from phjax._reading.table import SourceTable

_SURE = re.compile(r"\W*((grand ?|sub ?)?totals?|sum)\W*", re.IGNORECASE)
_TOTAL = re.compile(r"\b((sub)?total[es]?|totaal|sum|summe|somme|suma|gesamt|all)\b", re.IGNORECASE)
_AVERAGE = re.compile(r"\W*(mean|average|avg|median)\W*", re.IGNORECASE)
# With fewer rows, one may well equal the sum of the rest by chance.
_TELLING_ROWS = 8
# A printed total or average is rounded, so it may differ from the true one by this share.
_SUM_TOLERANCE, _AVERAGE_TOLERANCE = 1e-4, 0.02


def refuse_totals(table: SourceTable, columns: Sequence[np.ndarray]) -> None:
    """Refuses a table in which a row is a total or an average of other rows.

    `columns` are the numbers that were read. A word such as "Average" may also be a rating, so the
    numbers must bear it out. Only the first and the last rows are searched for such words.
    """
    size = len(columns[0])
    rows = dict(enumerate(table.head[:size]))
    rows |= zip(range(size - 1, -1, -1), reversed(table.tail), strict=False)

    # A row with a word such as "total" is refused if it sums other rows.
    marked = {row: cells for row, cells in rows.items() if _TOTAL.search(" ".join(cells))}
    for row in _totals(marked, columns, size):
        raise _refusal(table, row)

    # One of the last rows is refused if it alone is called an average, and is one.
    for row in range(max(size - len(table.tail), 0), size):
        word = next(filter(_AVERAGE.fullmatch, rows[row]), None)
        alone = word and sum(word in cells for cells in rows.values()) == 1
        if alone and any(_is_average(values, row, str(word)) for values in columns):
            raise _refusal(table, row)

    # An unlabelled first or last row that sums the rest may be chance. It is refused only if it
    # also has more blank cells than any other row.
    for row in (0, size - 1):
        if size > 3 and any(_is_sum_of_rest(values, row) for values in columns):
            if rows[row].count("") > max(cells.count("") for r, cells in rows.items() if r != row):
                raise _refusal(table, row)
            if size >= _TELLING_ROWS:
                announce(
                    [f"{table.place(row)} is the sum of the rest. If it is a total, remove it."]
                )


def _refusal(table: SourceTable, row: int) -> InputError:
    return InputError(f"{table.place(row)} looks like a total, not an observation. Remove it.")


def _totals(
    marked: dict[int, Sequence[str]], columns: Sequence[np.ndarray], size: int
) -> Iterator[int]:
    """Yields the marked rows that sum all other rows, or all rows since the last marked one."""
    after = 0
    for row in sorted(marked):
        label = next(cell for cell in marked[row] if code_of(cell) is not None)
        is_last = row == size - 1 and len(marked) == 1
        if (is_last and _SURE.fullmatch(label)) or any(
            (row - after > 1 and _is_sum(values[row], np.nansum(values[after:row])))
            or (row in (0, size - 1) and size > 2 and _is_sum_of_rest(values, row))
            for values in columns
        ):
            yield row
        after = row + 1


def _is_sum_of_rest(values: np.ndarray, row: int) -> bool:
    if not np.isfinite(values[row]) or np.any(values[:_TELLING_ROWS] > values[row]):
        return False
    return _is_sum(values[row], np.nansum(values) - values[row])


def _is_sum(value: float, total: float) -> bool:
    return bool(0 < value < np.inf and abs(value - total) <= _SUM_TOLERANCE * total)


def _is_average(values: np.ndarray, row: int, word: str) -> bool:
    """Whether this row's value is the mean, or the median if `word` says so, of the rows above."""
    # The row just above may be a summary too.
    for above in (values[:row], values[: max(row - 1, 0)]):
        above = above[np.isfinite(above)]
        if len(above) > 1:
            figure = np.median(above) if "median" in word.lower() else above.mean()
            rounding = 0.5 if values[row] == np.round(values[row]) else 0.0
            if abs(values[row] - figure) <= max(_AVERAGE_TOLERANCE * figure, rounding):
                return True
    return False
