"""Rows of cells, among which the header and the data have yet to be found."""

from __future__ import annotations

import collections
import itertools
import re
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property
from typing import TypeAlias

import numpy as np

from phjax._errors import InputError
from phjax._reading.cells.kinds import is_quantity
from phjax._reading.formats.headers import locate_data
from phjax._reading.names import normalised
from phjax._reading.table import HEAD_ROWS, TAIL_ROWS, SourceTable, check_row_count, text_of
from phjax._text import printable

Row: TypeAlias = tuple[int, Sequence[object]]

# What a database's console, or Markdown, prints around a table.
_BORDER = re.compile(r"\+?(-+\+)+-*|\(\d+ rows?( affected)?\)|```\w*")
_RULE = re.compile(r":?-{3,}:?|")


class CellGrid(SourceTable):
    """A table that comes as raw rows of cells, as a text file or a sheet does.

    It finds the header and the data among the titles, comments and rules. Each call of `rows`
    starts a new pass, which gives each line's number and cells. A row that holds one of the `known`
    names may be the header.
    """

    def __init__(
        self, rows: Callable[[], Iterable[Row]], known: set[str], delimiter: str | None = None
    ) -> None:
        self._rows, self.delimiter, self.first_line = rows, delimiter, sys.maxsize
        start = list(itertools.islice(self._filled(rows(), known), HEAD_ROWS))
        texts = [list(map(text_of, cells)) for _, cells in start]
        header, first = locate_data(texts, known)
        if first == len(start):
            raise InputError("The file has no rows of data: it is empty, or holds no numbers.")
        self.first_line, self.head = start[first][0], texts[first:]
        self.header_line = self.first_line if header is None else start[header][0]
        self.names = None if header is None else texts[header]
        if self.names and all(len(row) == len(self.names) + 1 and row[-1] for row in self.head):
            # R's write.table gives its row names no heading.
            self.names = ["", *self.names]
        self.width = len(self.names or self.head[0])

    @cached_property
    def tail(self) -> list[list[str]]:  # type: ignore[override]
        last = collections.deque(self._last_rows(), TAIL_ROWS)
        return [list(map(text_of, cells)) for _, cells in last]

    def values(self, positions: Sequence[int], verbatim: bool = False) -> list[np.ndarray]:
        columns: list[list[object]] = [[] for _ in positions]
        for count, (line, row) in enumerate(self._body(), 1):
            if len(row) != self.width:
                self._check_width(line, row)
            check_row_count(count)
            for column, position in zip(columns, positions, strict=True):
                column.append(row[position] if position < len(row) else "")
        return [np.fromiter(column, object, len(column)) for column in columns]

    def place(self, row: int) -> str:
        return f"Line {self._lines[row]}"

    @cached_property
    def _lines(self) -> list[int]:
        return [line for line, _ in self._body()]

    def _body(self) -> Iterator[Row]:
        return itertools.dropwhile(lambda row: row[0] < self.first_line, self._filled(self._rows()))

    def _last_rows(self) -> Iterator[Row]:
        return self._body()

    def _check_width(self, line: int, row: Sequence[object]) -> None:
        short = len(row) < self.width and self.delimiter is not None
        if short or any(map(text_of, row[self.width :])):
            shown = printable((self.delimiter or " ").join(map(text_of, row)))
            raise InputError(
                f"Line {line} has {len(row)} values, not {self.width}: '{shown}'. Mend it, or name "
                "the layout with --delimiter and --decimal, or with --widths."
            )

    def _filled(self, rows: Iterable[Row], known: set[str] | None = None) -> Iterator[Row]:
        """Yields the rows that are not blank, comments, or lines drawn around the table.

        With `known`, a comment above the data that names such a column is kept, because NumPy
        writes its headers as comments.
        """
        for line, row in rows:
            # A lone "" is how a missing value is written in a file of one column.
            if not (any(map(text_of, row)) or row == [""]):
                continue
            if _is_border(row, above_data=line < self.first_line):
                continue
            if not self._is_comment(row):
                if known and any(is_quantity(text_of(cell)) for cell in row):
                    known = None
                yield line, row
            elif known and any(normalised(text_of(cell)) in known for cell in row):
                yield line, row[1:] if row[0] == "#" else row

    def _is_comment(self, row: Sequence[object]) -> bool:
        """Whether the row is a comment. A spreadsheet's #N/A is not, nor is a name like "# 7"."""
        if self.delimiter == " ":
            return row[0] == "#"
        marked = isinstance(row[0], str) and row[0].startswith(("# ", "##"))
        return marked and not any(is_quantity(text_of(cell)) for cell in row[1:])


def _is_border(row: Sequence[object], above_data: bool) -> bool:
    """Whether the row is only decoration, such as a rule under the header.

    Dashes in every cell count only above the data, since among it they may be missing values.
    """
    if len(row) == 1 and isinstance(row[0], str) and _BORDER.fullmatch(row[0].strip()):
        return True
    return above_data and len(row) > 1 and all(_RULE.fullmatch(text_of(cell)) for cell in row)
