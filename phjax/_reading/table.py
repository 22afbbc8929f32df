"""Named columns, whatever they came from. A column is loaded only when it is looked at."""

from __future__ import annotations

import abc
import datetime
import decimal
import shlex
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from phjax._durations.targets.columns import MAX_ROWS, seconds_of
from phjax._errors import InputError
from phjax._reading.cells.codes import code_of
from phjax._reading.cells.kinds import Kind
from phjax._reading.cells.numbers import LONGEST_VALUE, is_missing
from phjax._reading.cells.shapes import Shapes
from phjax._reading.names import normalised
from phjax._text import printable

HEAD_ROWS, TAIL_ROWS = 200, 3
NUMBER_TYPES = (int, float, decimal.Decimal, np.number, np.bool_)
# From here on a float cannot hold every whole number, such as a Unix time in nanoseconds.
EXACT_WHOLES = 2**53


class Merged(NamedTuple):
    """A cell of a workbook that a merged range covers. `value` is the range's value, or None."""

    value: object


class Categories(NamedTuple):
    """The levels of a column that has a categorical type, in the order of that type."""

    levels: Sequence[object]
    ordered: bool = False


def hashable_cells(objects: np.ndarray) -> np.ndarray:
    """Returns the cells so that they can be hashed: a column that holds lists becomes text."""
    if any(kind.__hash__ is None or kind is tuple for kind in set(map(type, objects))):
        return np.fromiter((None if x is None else str(x) for x in objects), object, len(objects))
    return objects


def text_of(cell: object) -> str:
    """Returns a cell as stripped text, which for a typed cell is text of the same `Kind`.

    Numbers are never read back from this text.
    """
    if isinstance(cell, str):
        return cell.strip()
    if isinstance(cell, Merged):
        return text_of(cell.value)
    if isinstance(cell, datetime.timedelta | np.timedelta64):
        seconds = seconds_of(cell)
        return "" if np.isnan(seconds) else f"{seconds:.15g}s"
    return "" if cell is None else str(cell)


def check_row_count(count: int) -> None:
    if count > MAX_ROWS:
        raise InputError(
            f"The file has more than {MAX_ROWS:,} rows, the limit. Count equal values, "
            "and give the counts in a column named count."
        )


class SourceTable(abc.ABC):
    """The rows and columns of a file or a frame, behind one interface for every format.

    `names` are the headings, or None if there are none. `head` and `tail` are the first and the
    last rows of data as text, which is enough to tell what most columns are without loading them.

    `zoned` holds the positions of the columns of typed timestamps that are in UTC. `whole_names`
    gives the position of each column that a frame names by a whole number. `has_fixed_roles` says
    that the format, and not a heading, tells what each column is.
    """

    names: Sequence[str] | None
    width: int
    head: Sequence[Sequence[str]]
    tail: Sequence[Sequence[str]]
    header_line: int | None = None
    delimiter: str | None = None
    zoned: frozenset[int] = frozenset()
    whole_names: Mapping[int, int] = {}
    has_fixed_roles = False

    @abc.abstractmethod
    def values(self, positions: Sequence[int], verbatim: bool = False) -> list[np.ndarray]:
        """Whole columns: numbers, timedeltas, datetimes, or objects of which most are text.

        With `verbatim`, no text is turned into numbers or datetimes on the way.
        """

    @abc.abstractmethod
    def place(self, row: int) -> str:
        """Returns where the user finds this row, such as "Line 7"."""

    def categories(self, position: int) -> Categories | None:
        """Returns the column's levels, or None unless it has a categorical type."""
        return None

    def holds_nothing(self, position: int) -> bool:
        return self.columns[position].kind is Kind.EMPTY

    def number(self, position: int) -> int:
        """Returns the position as the user counts it."""
        return position + 1

    def texts_of(self, cells: np.ndarray) -> list[str]:
        """Returns the cells of one of the table's columns as text."""
        return list(map(text_of, cells if cells.dtype.kind in "mM" else cells.tolist()))

    @cached_property
    def columns(self) -> list[SourceColumn]:
        return [SourceColumn(self, position) for position in range(self.width)]

    def load(self, columns: Iterable[SourceColumn], verbatim: bool = False) -> None:
        """Loads these columns in one pass over the file, where each alone would take its own."""
        wanted = [column for column in dict.fromkeys(columns) if "values" not in vars(column)]
        if wanted:
            loaded = self.values([column.position for column in wanted], verbatim)
            for column, values in zip(wanted, loaded, strict=True):
                column.values = values

    def refusal(self, problem: str) -> InputError:
        """Returns an error about the columns as a whole, placed at the header's line."""
        if self.header_line is None:
            return InputError(problem[0].upper() + problem[1:])
        return InputError(f"Line {self.header_line}: {problem}")


class ArrayTable(SourceTable):
    """A table whose columns are in memory already. `lines` gives each row's line, if it has one."""

    def __init__(
        self,
        names: Sequence[str] | None,
        arrays: Sequence[np.ndarray],
        lines: Sequence[int] | None = None,
        zoned: Iterable[int] = (),
        categories: Mapping[int, Categories | None] | None = None,
    ) -> None:
        if not arrays or not len(arrays[0]):
            raise InputError("The table has no rows of data.")
        check_row_count(len(arrays[0]))
        self.names, self.width, self.zoned = names, len(arrays), frozenset(zoned)
        self._arrays, self._lines, self._categories = arrays, lines, categories or {}
        self.head, self.tail = (
            list(zip(*(map(text_of, array[rows]) for array in arrays), strict=True))
            for rows in (slice(HEAD_ROWS), slice(-TAIL_ROWS, None))
        )

    def values(self, positions: Sequence[int], verbatim: bool = False) -> list[np.ndarray]:
        return [self._arrays[position] for position in positions]

    def categories(self, position: int) -> Categories | None:
        return self._categories.get(position)

    def place(self, row: int) -> str:
        return f"Row {row + 1}" if self._lines is None else f"Line {self._lines[row]}"


class SourceColumn:
    """One column of a `SourceTable`, whose cells are loaded when they are first needed.

    `position` counts from 0, and `number` is the position as the user counts it. `name` is the
    heading, `key` is its normalised form, and `head` holds the first cells as text.
    """

    def __init__(self, table: SourceTable, position: int) -> None:
        self.table, self.position, self.number = table, position, table.number(position)
        self.name = table.names[position].strip() if table.names else ""
        self.key = normalised(self.name)
        self.head = [row[position].strip() for row in table.head if position < len(row)]

    @property
    def parts(self) -> tuple[SourceColumn, ...]:
        """The table's own columns that this one is made of."""
        return (self,)

    @property
    def title(self) -> str:
        return printable(self.name) or f"column {self.number}"

    @property
    def label(self) -> str:
        """The column's name in a message."""
        return f"'{self.title}'" if self.name else self.title

    @property
    def argument(self) -> str:
        """The column's name as the user would type it after a flag."""
        return shlex.quote(self.title) if self.title == self.name else str(self.number)

    @cached_property
    def values(self) -> np.ndarray:
        return self.table.values([self.position])[0]

    @property
    def is_numeric(self) -> bool:
        return self.values.dtype.kind in "biuf"

    @cached_property
    def texts(self) -> list[str]:
        """The cells as text. Dates are as the file has them, even if loaded as datetimes."""
        if self.values.dtype.kind == "M":
            return self.table.texts_of(self.table.values([self.position], verbatim=True)[0])
        return self.table.texts_of(self.values)

    @cached_property
    def shapes(self) -> Shapes:
        return Shapes.of(self.texts)

    @cached_property
    def kind(self) -> Kind:
        """The kind of most of the column's values."""
        if self.is_long_text:
            return Kind.TEXT
        typed = dict.fromkeys("biuf", Kind.NUMBER) | {"m": Kind.DURATION, "M": Kind.DATE}
        if self.values.dtype.kind in typed:
            empty = (self.values != self.values).all()
            return Kind.EMPTY if empty else typed[self.values.dtype.kind]
        return self.shapes.prevailing_kind()

    @cached_property
    def is_long_text(self) -> bool:
        """Whether the column starts with texts too long to be values, and so needs no loading."""
        return min(map(len, filter(None, self.head)), default=0) >= LONGEST_VALUE

    @property
    def is_empty(self) -> bool:
        return all(map(is_missing, self.head)) and self.table.holds_nothing(self.position)

    def may_have_few_codes(self, most: int) -> bool:
        """Whether the first rows hold at most `most` codes. If not, the rest need no loading."""
        return not self.is_long_text and len(set(map(code_of, self.head)) - {None}) <= most

    def spellings(self, most: int) -> list[str] | None:
        """Returns the column's distinct texts, or None if they make more than `most` codes."""
        if not self.may_have_few_codes(most):
            return None
        if self.is_numeric:
            texts = [str(value) for value in np.unique(self.values)[: most + 2]]
        else:
            texts = list(dict.fromkeys(self.texts))
        return texts if len(set(map(code_of, texts)) - {None}) <= most else None

    @cached_property
    def rough_numbers(self) -> np.ndarray:
        """The cells that are plain numbers, with NaN for others: enough to guess a role by."""
        if self.is_numeric:
            return self.values.astype(float)
        codes = {text: code_of(text) for text in set(self.texts)}
        numbers = {text: code for text, code in codes.items() if isinstance(code, float)}
        return np.array([numbers.get(text, np.nan) for text in self.texts])

    @cached_property
    def head_kind(self) -> Kind:
        """The kind of the column's first values, which is a hint that needs no loading."""
        return Shapes.of(self.head).prevailing_kind()


class DateAndTime(SourceColumn):
    """A column of dates and one of times of day, as one column of timestamps."""

    def __init__(self, dates: SourceColumn, times: SourceColumn) -> None:
        super().__init__(dates.table, dates.position)
        self._parts, self.name = (dates, times), f"{dates.title}+{times.title}"
        dates.table.load(self._parts, verbatim=True)
        stamps = map(_timestamp, dates.values, times.values)
        self.values = np.fromiter(stamps, object, len(dates.values))
        self.head = self.texts[:HEAD_ROWS]

    @property
    def parts(self) -> tuple[SourceColumn, ...]:
        return self._parts


def _timestamp(date: object, time: object) -> str:
    """Joins a date and a time of day. If only one is missing, no parser accepts the result."""
    day, clock = text_of(date), text_of(time)
    if is_missing(day) and is_missing(clock):
        return ""
    if isinstance(date, datetime.date | np.datetime64):
        day = day[:10]
    if isinstance(time, datetime.timedelta | np.timedelta64) and clock:
        clock = str(datetime.timedelta(seconds=float(seconds_of(time))))
    return f"{day} {clock or '?'}"
