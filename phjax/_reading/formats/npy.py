"""NumPy's arrays, and its .npy files."""

from __future__ import annotations

import io
import math
import sys

import numpy as np

from phjax._errors import InputError
from phjax._reading.table import ArrayTable, check_row_count, hashable_cells
from phjax._text import printable

MAGIC = b"\x93NUMPY"
_MOST_COLUMNS = 2**14


def npy_table(content: bytes) -> ArrayTable:
    return array_table(_array(content))


def array_table(array: np.ndarray) -> ArrayTable:
    """Returns the table of a vector, a matrix, or an array with named fields."""
    names = array.dtype.names
    if array.ndim not in ((1,) if names else (1, 2)) or math.prod(array.shape[1:]) > _MOST_COLUMNS:
        raise InputError(
            f"The array has shape {array.shape}; it needs one row for each observation."
        )
    check_row_count(len(array))
    columns = [array[name] for name in names] if names else list(np.atleast_2d(array.T))
    return ArrayTable(names, [_as_cells(column) for column in columns])


def _as_cells(column: np.ndarray) -> np.ndarray:
    if np.ma.is_masked(column) and column.ndim == 1:
        cells = np.fromiter(_as_cells(np.ma.getdata(column)), object, len(column))
        cells[np.ma.getmaskarray(column)] = None
        return cells
    column = np.asarray(column)
    if column.dtype.kind in "mM" and np.datetime_data(column.dtype)[0] in ("fs", "as"):
        raise InputError("The array counts time in less than picoseconds. Give plain numbers.")
    if column.dtype.kind == "U" and column.size:
        # NumPy does not check its letters, and Python fails on one that does not exist.
        letters = np.frombuffer(column.tobytes(), f"{column.dtype.str[0]}u4")
        if letters.max(initial=0) > sys.maxunicode:
            raise InputError("The array's text is damaged. Save it again.")
    if column.dtype.kind in "biufmM" and column.ndim == 1:
        return column
    if column.dtype == object and column.ndim == 1:
        return hashable_cells(column)
    texts = (
        cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell) for cell in column
    )
    return np.fromiter(texts, object, len(column))


def _array(content: bytes) -> np.ndarray:
    """Returns the array in a .npy file.

    It never unpickles, and never allocates more than the file holds.
    """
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
        raise InputError(
            f"The .npy file is damaged, or holds Python objects ({printable(error)}). "
            "Save a plain numeric array."
        ) from None
    return array
