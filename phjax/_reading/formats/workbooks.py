"""Excel workbooks. A cell that has a type keeps it."""

from __future__ import annotations

import bisect
import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

from phjax._errors import InputError
from phjax._reading.formats.grid import CellGrid
from phjax._reading.table import Merged, text_of
from phjax._text import printable

if TYPE_CHECKING:
    from openpyxl import Workbook
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet

_MOST_SHEET_ROWS = 2**20
_MOST_UNPACKED_BYTES = 512 << 20
# An empty cell takes no room in the file, but does in a table.
_MOST_EMPTY_CELLS = 2**25
_FORMULA = re.compile(rb"<(\w+:)?f[ >/]")
_MERGED = re.compile(rb"""<(?:\w+:)?mergeCell\s[^<>]*?ref=["']([A-Z]+\d+:[A-Z]+\d+)""")

# The cells that are not empty, by their line and then by their column, both counted from 1.
Cells = dict[int, dict[int, object]]


class _Sheet(NamedTuple):
    """The content of one sheet.

    Each of the `merged` ranges is given by its left, top, right and bottom.
    """

    cells: Cells
    merged: list[tuple[int, int, int, int]]


class _SheetGrid(CellGrid):
    """A sheet as a grid, in which each run of empty columns has shrunk to one.

    A stray cell far to the right then costs no more than one beside the data.
    """

    def __init__(self, sheet: _Sheet, known: set[str]) -> None:
        filled = {number for row in sheet.cells.values() for number in row}
        if len(sheet.cells) * len(filled) - sum(map(len, sheet.cells.values())) > _MOST_EMPTY_CELLS:
            raise InputError(
                f"The sheet's cells are scattered over {len(sheet.cells):,} rows and "
                f"{len(filled):,} columns, which leaves more than {_MOST_EMPTY_CELLS:,} empty, the "
                "limit. Delete the stray cells, or copy the table to a sheet of its own."
            )
        numbers = sorted(filled | {number - 1 for number in filled} - {0})
        self._numbers = numbers
        rows = {line: list(map(sheet.cells[line].get, numbers)) for line in sorted(sheet.cells)}
        _mark_merged(rows, numbers, sheet)
        super().__init__(rows.items, known)

    def number(self, position: int) -> int:
        return self._numbers[position]


def workbook_grid(content: bytes, sheet: str | None, known: set[str]) -> CellGrid:
    """Returns the table in the named sheet, or in the only visible sheet that is not empty."""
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
    except InputError:
        raise
    except Exception as error:
        # A damaged workbook can fail anywhere in the zip and XML readers.
        raise InputError(
            f"The file is not a readable .xlsx workbook ({printable(error)})."
        ) from None
    filled = [each for each in sheets if each.cells]
    if len(filled) > 1 or not sheets:
        raise InputError(
            f"Pick one of the sheets with --sheet: {', '.join(map(printable, titles))}."
        )
    return _SheetGrid((filled or sheets)[0], known)


def _sheets(content: bytes, title: str | None) -> tuple[list[str], list[_Sheet]]:
    """Returns the visible sheets' titles, and the content of those sheets or of the one named."""
    from openpyxl.utils import range_boundaries

    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if sum(member.file_size for member in archive.infolist()) > _MOST_UNPACKED_BYTES:
            raise _too_large()
    book = _open(content, formulas=False)
    visible = [page.title for page in book.worksheets if page.sheet_state == "visible"]
    sheets = []
    for page in book.worksheets:
        if page.title == title or (title is None and page.title in visible):
            rows = _cells(page)
            # openpyxl's streaming reader tells of neither formulas nor merged cells.
            with page._get_source() as source:
                markup = source.read()
            if _FORMULA.search(markup):
                _restore_unsaved(rows, _open(content, formulas=True)[page.title])
            cells = {line: row for line, row in rows.items() if any(map(text_of, row.values()))}
            merged = [range_boundaries(each.decode()) for each in _MERGED.findall(markup)]
            sheets.append(_Sheet(cells, merged))
    return visible, sheets


def _too_large() -> InputError:
    return InputError(
        f"The workbook unpacks to more than {_MOST_UNPACKED_BYTES >> 20} MiB. Save it as CSV."
    )


def _open(content: bytes, formulas: bool) -> Workbook:
    import openpyxl

    return openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=not formulas)


def _stored_cells(page: ReadOnlyWorksheet) -> Iterator[dict[str, Any]]:
    """The cells that the file stores, whatever size it declares for the sheet.

    openpyxl's public readers make up every empty cell before a far one, and pass over rows that
    are stored out of order. This is the parser that they are built on.
    """
    from openpyxl.worksheet._reader import WorkSheetParser

    book, letters = page.parent, 0
    with page._get_source() as source:
        parser = WorkSheetParser(
            source,
            page._shared_strings,
            data_only=book.data_only,
            epoch=book.epoch,
            date_formats=book._date_formats,
            timedelta_formats=book._timedelta_formats,
        )
        for line, cells in parser.parse():
            if line > _MOST_SHEET_ROWS:
                raise InputError("A sheet has more rows than Excel allows. Save it as CSV.")
            # A text is stored once, however many cells hold it.
            letters += sum(len(cell["value"]) for cell in cells if isinstance(cell["value"], str))
            if letters > _MOST_UNPACKED_BYTES:
                raise _too_large()
            yield from cells


def _cells(page: ReadOnlyWorksheet) -> Cells:
    rows: Cells = {}
    for cell in _stored_cells(page):
        if (value := _value(cell, page)) is not None:
            row = rows.setdefault(cell["row"], {})
            if cell["column"] in row:
                raise InputError(
                    f"Line {cell['row']} has two values for one cell. Save the workbook again."
                )
            row[cell["column"]] = value
    return rows


def _value(cell: dict[str, Any], page: ReadOnlyWorksheet) -> object:
    """Returns a cell's value: None if nothing is saved, and "" for a formula that gave nothing."""
    value, epoch = cell["value"], page.parent.epoch
    if value is None or (isinstance(value, str) and not value.strip()):
        return "" if cell["data_type"] == "str" else None
    if isinstance(value, datetime.time):
        return datetime.datetime.combine(epoch, value) - epoch
    # A day or more, shown as a time of day, comes back as a date just after the epoch.
    if isinstance(value, datetime.datetime) and value.year < epoch.year + 5:
        from openpyxl.cell.read_only import ReadOnlyCell
        from openpyxl.utils.datetime import to_excel

        if "y" not in ReadOnlyCell(page, **cell).number_format.lower():
            return datetime.timedelta(days=to_excel(value, epoch))
    return value


def _restore_unsaved(rows: Cells, page: ReadOnlyWorksheet) -> None:
    """Puts each formula that has no saved value in its cell, so that using the cell is refused."""
    formulas = {
        (cell["row"], cell["column"]): cell["value"]
        for cell in _stored_cells(page)
        if cell["data_type"] == "f"
    }
    saved = {(line, number): rows.get(line, {}).get(number) for line, number in formulas}
    # Some writers store 0 for every formula, and ask for all to be calculated on opening.
    settings = page.parent.calculation
    stale = settings and settings.fullCalcOnLoad
    stale = stale and all(value in (0, datetime.timedelta(0)) for value in saved.values())
    for (line, number), formula in formulas.items():
        if stale or saved[line, number] is None:
            rows.setdefault(line, {})[number] = formula if isinstance(formula, str) else "=..."


def _mark_merged(rows: dict[int, list[object]], numbers: list[int], sheet: _Sheet) -> None:
    """Marks the cells that merged ranges cover as `Merged`, in place.

    A range's value stands in its first column, in each row that it covers. `numbers` are the
    sheet's columns that the rows hold. Only those rows and columns are visited, so a range may be
    of any size.
    """
    lines, uncovered = list(rows), len(rows) * len(numbers)
    for left, top, right, bottom in dict.fromkeys(sheet.merged):
        first, after = bisect.bisect_left(numbers, left), bisect.bisect_right(numbers, right)
        if first >= after:
            continue
        covered = lines[bisect.bisect_left(lines, top) : bisect.bisect_right(lines, bottom)]
        uncovered -= len(covered) * (after - first)
        if uncovered < 0:
            raise InputError("The sheet's merged cells overlap. Unmerge them, and save it again.")
        value = sheet.cells.get(top, {}).get(left)
        for line in covered:
            rows[line][first:after] = [Merged(None)] * (after - first)
            if numbers[first] == left:
                rows[line][first] = value if line == top else Merged(value)
