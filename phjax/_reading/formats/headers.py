"""Tells the titles, the header and the data apart at the top of a file."""

from __future__ import annotations

import collections
import re
from collections.abc import Sequence

from phjax._reading.cells.dates import is_date
from phjax._reading.cells.kinds import is_quantity, kind_of
from phjax._reading.cells.numbers import is_missing, is_number
from phjax._reading.names import normalised

_MOST_TITLE_ROWS = 50
_YEAR = re.compile(r"(19|20)\d\d")
# What people write where a value is not known yet. A row that holds one is no header.
_PLACEHOLDERS = {"pending", "unknown", "ongoing", "missing", "tbd", "tba", "nd", "error"}
_SPOILED = re.compile(r"#[A-Z/0]+[!?]|(about|approx\.?|ca\.?|[~≈]) ?\d")

Cells = Sequence[str]


def locate_data(rows: Sequence[Cells], known: set[str]) -> tuple[int | None, int]:
    """Returns the index of the header, or None if there is none, and that of the first data row."""
    body = _DataProfile(rows)
    if rows and body.is_named_beside_numbers(rows[0], known):
        return 0, 1
    data = [i for i, row in enumerate(rows) if body.could_hold(row)]
    if body.width > 1:
        data = [i for i in data if not _is_title(rows, i)]
    # An empty cell above a heading only sets it apart.
    data = [i for i in data if any(rows[i]) or i + 1 in data]
    # A header has no data above it, though a year or a date may stand there as a title.
    sure = (i for i in data if body.is_like(rows[i]) and not _is_lone_date(rows[i]))
    named = [
        i
        for i, row in enumerate(rows[: min(next(sure, len(rows)), _MOST_TITLE_ROWS)])
        if body.could_be_named_by(row, known) and not body.could_hold(row)
    ]
    if named:
        return named[-1], named[-1] + 1

    # No row has a known name, so the header is whatever fits just above the data.
    first = data[0] if data else len(rows)
    while 1 < first < len(rows) and body.lacks_value(rows[first - 1], rows[first - 2]):
        first -= 1
    return (first - 1 if first and body.could_be_headed_by(rows[first - 1]) else None), first


class _DataProfile:
    """A description of the rows of data, against which the rows at the top of a file are judged.

    It is taken from the lower half of the given rows. `width` is their commonest length, `rows` are
    those of that length, and `numeric` lists the columns that mostly hold quantities.
    """

    def __init__(self, rows: Sequence[Cells]) -> None:
        lower = [row for row in rows[len(rows) // 2 :] if any(map(is_quantity, row))] or rows[-1:]
        self.width = collections.Counter(map(len, lower)).most_common(1)[0][0] if lower else 0
        self.rows = [row for row in lower if len(row) == self.width]
        self.numeric = [
            i
            for i in range(self.width)
            if 2 * sum(is_quantity(row[i]) for row in self.rows) >= len(self.rows)
        ]

    def could_hold(self, row: Cells) -> bool:
        """Whether the row could be a row of data."""
        if all(map(is_number, _filled(row))) and not _is_lone_date(row, years=False):
            return True
        # Anything that starts like a number is a mistyped value, to be reported and not skipped.
        return len(row) == self.width and any(
            (cell[0].isdigit() and " " not in cell)
            or cell[0] == "="
            or is_quantity(cell)
            or is_missing(cell)
            for cell in _filled([row[i] for i in self.numeric])
        )

    def is_like(self, row: Cells) -> bool:
        """Whether the row has a number, or a value of the kind that its column holds."""
        kinds = ({kind_of(each[i]) for each in (row, self.rows[0])} for i in self.numeric)
        return any(map(is_number, row)) or (len(row) == self.width and 1 in map(len, kinds))

    def could_be_named_by(self, row: Cells, known: set[str]) -> bool:
        """Whether the row is about as wide as the data, and holds one of the `known` names."""
        fits = len(row) >= self.width - 1 and len(_filled(row)) <= self.width
        return fits and any(normalised(cell) in known for cell in row)

    def is_named_beside_numbers(self, row: Cells, known: set[str]) -> bool:
        """Whether the row is a header such as time,event,2020, in which some names are numbers."""
        if len(row) != self.width or not any(map(str.isdecimal, row)):
            return False
        names = [row[i] for i in self.numeric if not row[i].isdecimal()]
        are_words = all(name[:1].isalpha() and not is_missing(name) for name in names)
        return are_words and any(normalised(name) in known for name in names)

    def could_be_headed_by(self, row: Cells) -> bool:
        """Whether the row has the shape of a header for the data, whatever its names are."""
        if not self.width - 1 <= len(row) <= self.width + 1:
            return False
        labelled = all(each[0].isdigit() or not is_number(each[0]) for each in self.rows)
        enough = len(_filled(row)) >= min(max(len(self.numeric) - 1, 1), 2)
        return enough and (len(row) >= self.width or labelled)

    def lacks_value(self, row: Cells, above: Cells) -> bool:
        """Whether the row is data with a blank or a word for its value, under a fuller row."""
        if len(row) != self.width or len(above) != self.width or not all(above[1:]):
            return False
        words = {"", *_PLACEHOLDERS, *(each[i].lower() for each in self.rows for i in self.numeric)}
        return bool(self.numeric) and all(
            row[i].lower() in words or _SPOILED.match(row[i]) for i in self.numeric
        )


def _filled(row: Cells) -> list[str]:
    return [cell for cell in row if cell]


def _is_lone_date(row: Cells, years: bool = True) -> bool:
    cells = _filled(row)
    return len(cells) == 1 and (is_date(cells[0]) or (years and bool(_YEAR.fullmatch(cells[0]))))


def _is_title(rows: Sequence[Cells], index: int) -> bool:
    """Whether this row has only one cell, and the next fuller row is all headings."""
    if len(_filled(rows[index])) != 1 or index > _MOST_TITLE_ROWS:
        return False
    fuller = next((row for row in rows[index:] if len(_filled(row)) > 1), None)
    return fuller is not None and not any(is_quantity(c) or is_missing(c) for c in _filled(fuller))
