"""NumPy's .npy files."""

from __future__ import annotations

import io
import math

import numpy as np

from phjax._errors import InputError
from phjax._files.disk import printable
from phjax._reading.table import ArrayTable

MAGIC = b"\x93NUMPY"
_MOST_COLUMNS = 2**14


def npy_table(content: bytes) -> ArrayTable:
    array = _array(content)
    names = array.dtype.names
    columns = [array[name] for name in names] if names else list(np.atleast_2d(array.T))
    return ArrayTable(names, [_as_cells(column) for column in columns])


def _as_cells(column: np.ndarray) -> np.ndarray:
    if column.dtype.kind in "biufmM" and column.ndim == 1:
        return column
    texts = (
        cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell) for cell in column
    )
    return np.fromiter(texts, object, len(column))


def _array(content: bytes) -> np.ndarray:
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
        raise InputError(
            f"The .npy file is damaged, or holds Python objects ({printable(error)}). "
            "Save a plain numeric array."
        ) from None
    if array.ndim not in ((1,) if dtype.names else (1, 2)) or math.prod(shape[1:]) > _MOST_COLUMNS:
        raise InputError(f"The .npy file has shape {shape}; it needs one row for each observation.")
    return array
