"""Excel workbooks. A cell that has a type keeps it."""

from __future__ import annotations

import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import TYPE_CHECKING

from phjax._errors import InputError
from phjax._files.disk import printable
from phjax._reading.formats.grid import Grid
from phjax._reading.table import Merged, text_of

if TYPE_CHECKING:
    from openpyxl import Workbook
    from openpyxl.cell.read_only import ReadOnlyCell
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet

_MOST_SHEET_ROWS = 2**20
_MOST_UNPACKED_BYTES = 512 << 20
_FORMULA = re.compile(rb"<(\w+:)?f[ >/]")
_MERGED = re.compile(rb"""mergeCell\s[^>]*?ref=["']([A-Z]+\d+:[A-Z]+\d+)""")

# The cells of each line that has any.
Sheet = dict[int, list[object]]


def workbook_grid(content: bytes, sheet: str | None, known: set[str]) -> Grid:
    try:
        import openpyxl  # noqa: F401
    except ImportError:
        raise ImportError(
            "Reading .xlsx needs openpyxl: install phjax with its xlsx extra."
        ) from None
    try:
        # openpyxl warns about styles and extensions, which do not touch the values.
        with warnings.catch_warnings(action="ignore"):
            titles, sheets = _sheets(content, sheet)
    except Exception as error:
        # A damaged workbook can fail anywhere in the zip and XML readers.
        raise InputError(
            f"The file is not a readable .xlsx workbook ({printable(error)})."
        ) from None
    filled = [rows for rows in sheets if rows]
    if len(filled) > 1 or not sheets:
        raise InputError(
            f"Pick one of the sheets with --sheet: {', '.join(map(printable, titles))}."
        )
    rows = filled[0] if filled else {}
    width = max(map(len, rows.values()), default=0)
    return Grid(lambda: ((n, row + [""] * (width - len(row))) for n, row in rows.items()), known)


def _sheets(content: bytes, title: str | None) -> tuple[list[str], list[Sheet]]:
    """The titles of the visible sheets, and the cells of those or of the one that is named."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if sum(member.file_size for member in archive.infolist()) > _MOST_UNPACKED_BYTES:
            raise InputError(f"it unpacks to more than {_MOST_UNPACKED_BYTES >> 20} MiB")
    book = _open(content, formulas=False)
    visible = [page.title for page in book.worksheets if page.sheet_state == "visible"]
    sheets = []
    for page in book.worksheets:
        if page.title == title or (title is None and page.title in visible):
            sheets.append(rows := _cells(page))
            # openpyxl's streaming reader tells of neither formulas nor merged cells.
            with page._get_source() as source:
                markup = source.read()
            if _FORMULA.search(markup):
                _restore_unsaved(rows, _open(content, formulas=True)[page.title])
            for cells in _MERGED.findall(markup):
                _mark_merged(rows, cells.decode())
            for line in [line for line, row in rows.items() if not any(map(text_of, row))]:
                del rows[line]
    return visible, sheets


def _open(content: bytes, formulas: bool) -> Workbook:
    import openpyxl

    return openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=not formulas)


def _lines(page: ReadOnlyWorksheet) -> Iterator[tuple[int, tuple[ReadOnlyCell, ...]]]:
    page.reset_dimensions()
    for line, cells in enumerate(page.iter_rows(), 1):
        if line > _MOST_SHEET_ROWS:
            raise InputError("a sheet has more rows than Excel allows")
        yield line, cells


def _cells(page: ReadOnlyWorksheet) -> Sheet:
    rows = {}
    for line, cells in _lines(page):
        values = [_value(cell, page.parent.epoch) for cell in cells]
        while values and values[-1] is None:
            values.pop()
        if values:
            rows[line] = values
    return rows


def _value(cell: ReadOnlyCell, epoch: datetime.datetime) -> object:
    """None for a cell with nothing saved, and "" for a formula that gave nothing."""
    from openpyxl.utils.datetime import to_excel

    value = cell.value
    if value is None or (isinstance(value, str) and not value.strip()):
        return "" if cell.data_type == "str" else None
    if isinstance(value, datetime.time):
        return datetime.datetime.combine(epoch, value) - epoch
    # A day or more, shown as a time of day, comes back as a date just after the epoch.
    early = isinstance(value, datetime.datetime) and value.year < epoch.year + 5
    if early and "y" not in cell.number_format.lower():
        return datetime.timedelta(days=to_excel(value, epoch))
    return value


def _restore_unsaved(rows: Sheet, page: ReadOnlyWorksheet) -> None:
    """Puts each formula that has no saved value in its cell, for whoever uses it to refuse."""
    formulas = {
        (line, position): cell.value
        for line, cells in _lines(page)
        for position, cell in enumerate(cells)
        if cell.data_type == "f"
    }
    for line, position in formulas:
        row = rows.setdefault(line, [])
        row += [None] * (position + 1 - len(row))
    saved = {place: rows[place[0]][place[1]] for place in formulas}
    # Some writers store 0 for every formula, and ask for all to be calculated on opening.
    settings = page.parent.calculation
    stale = settings and settings.fullCalcOnLoad
    stale = stale and all(value in (0, datetime.timedelta(0)) for value in saved.values())
    for (line, position), formula in formulas.items():
        if stale or saved[line, position] is None:
            rows[line][position] = formula if isinstance(formula, str) else "=..."
    for line in sorted(rows):
        rows[line] = rows.pop(line)


def _mark_merged(rows: Sheet, cells: str) -> None:
    """A merged cell's value stands in each row that it covers, in its first column."""
    from openpyxl.utils import range_boundaries

    left, top, right, bottom = range_boundaries(cells)
    first = rows.get(top, [])[left - 1 : left]
    for line in range(top, min(bottom, next(reversed(rows), 0)) + 1):
        if line in rows and any(map(text_of, row := rows[line])):
            row += [None] * (left - len(row))
            row[left:right] = [Merged(None)] * len(row[left:right])
            if line > top:
                row[left - 1] = Merged(first[0] if first else None)
