"""NumPy's .npy files and Excel workbooks."""

from __future__ import annotations

import io
import itertools
import math
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from phjax._files.disk import printable
from phjax._files.grid import Grid, Row, check_row_count

if TYPE_CHECKING:
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet

NPY_MAGIC, ZIP_MAGIC = b"\x93NUMPY", b"PK\x03\x04"
_MOST_SHEET_ROWS = 2**20
_MOST_UNPACKED_BYTES = 512 << 20
_MOST_COLUMNS = 2**14


def npy_array(content: bytes) -> np.ndarray:
    """Never unpickles, and never allocates more than the file holds."""
    stream, layout = io.BytesIO(content), np.lib.format
    try:
        first_version = layout.read_magic(stream) == (1, 0)
        read_header = (
            layout.read_array_header_1_0 if first_version else layout.read_array_header_2_0
        )
        shape, fortran, dtype = read_header(stream)
        array = np.frombuffer(content, dtype, math.prod(shape), stream.tell())
        array = array.reshape(shape, order="F" if fortran else "C")
    except Exception as error:
        # NumPy's header parser raises several kinds of error on a damaged file.
        raise ValueError(
            f"The .npy file is damaged, or holds Python objects ({printable(error)}). "
            "Save a plain numeric array."
        ) from None
    if array.ndim not in ((1,) if dtype.names else (1, 2)) or math.prod(shape[1:]) > _MOST_COLUMNS:
        raise ValueError(f"The .npy file has shape {shape}; it needs one row for each observation.")
    check_row_count(len(array))
    return array


def array_grid(array: np.ndarray, wanted: set[str]) -> Grid:
    names = array.dtype.names
    columns = [array[name] for name in names] if names else list(np.atleast_2d(array.T))

    def rows() -> Iterator[Row]:
        body = enumerate(([str(cell) for cell in row] for row in zip(*columns, strict=True)), 1)
        return itertools.chain([(0, list(names))] if names else [], body)

    def bulk(grid: Grid, chosen: Sequence[int]) -> list[np.ndarray] | None:
        plain = all(columns[i].dtype.kind in "biuf" and columns[i].ndim == 1 for i in chosen)
        return [columns[i].astype(float) for i in chosen] if plain else None

    return Grid(rows, wanted, bulk)


def workbook_grid(content: bytes, sheet: str | None, wanted: set[str]) -> Grid:
    try:
        import openpyxl
    except ImportError:
        raise ImportError(
            "Reading .xlsx needs openpyxl: install phjax with its xlsx extra."
        ) from None
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if sum(member.file_size for member in archive.infolist()) > _MOST_UNPACKED_BYTES:
                raise ValueError(f"it unpacks to more than {_MOST_UNPACKED_BYTES >> 20} MiB")
        # openpyxl warns about styles and extensions, which do not touch the values.
        with warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            titles = [page.title for page in book.worksheets]
            sheets = {
                page.title: _sheet_rows(page)
                for page in book.worksheets
                if sheet in (None, page.title)
            }
    except Exception as error:
        # A damaged workbook can fail anywhere in the zip and XML readers.
        raise ValueError(
            f"The file is not a readable .xlsx workbook ({printable(error)})."
        ) from None
    filled = [rows for rows in sheets.values() if rows]
    if len(filled) > 1 or not sheets:
        raise ValueError(
            f"Pick one of the sheets with --sheet: {', '.join(map(printable, titles))}."
        )
    rows = filled[0] if filled else []
    width = max((len(cells) for _, cells in rows), default=0)
    return Grid(
        lambda: ((line, cells + [""] * (width - len(cells))) for line, cells in rows), wanted
    )


def _sheet_rows(page: ReadOnlyWorksheet) -> list[Row]:
    page.reset_dimensions()
    rows = []
    for line, values in enumerate(page.iter_rows(values_only=True), 1):
        if line > _MOST_SHEET_ROWS:
            raise ValueError("a sheet has more rows than Excel allows")
        filled = [i for i, value in enumerate(values) if value is not None and str(value).strip()]
        if filled:
            texts = ("" if value is None else str(value) for value in values)
            rows.append((line, list(itertools.islice(texts, filled[-1] + 1))))
    return rows
