"""A quick way to read a column of ISO dates or timestamps that are all written alike."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from phjax._errors import InputError
from phjax._reading.cells.shapes import ONE_DIGIT

# Nanoseconds are left out, since NumPy wraps them around beyond the year 2262.
_ISO = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d{1,6})?)?)?", re.ASCII)


def bytes_type(head: Sequence[str]) -> str | None:
    """Returns the NumPy type to load a column as, if it starts with ISO dates of one length.

    The type has one spare byte, so that a longer cell further down is noticed.
    """
    filled = list(filter(None, head))
    lengths = set(map(len, filled))
    if len(lengths) == 1 and all(map(_ISO.fullmatch, filled)):
        return f"S{lengths.pop() + 1}"
    return None


def parsed(cells: np.ndarray) -> np.ndarray:
    """Returns the cells, which are bytes, as datetimes, with NaT for a blank.

    It raises a ValueError if a cell differs from the others in shape, or is not a real date.
    """
    shapes = np.frombuffer(cells.tobytes().translate(ONE_DIGIT), cells.dtype)
    shapes = shapes[shapes != b""]
    if not (_ISO.fullmatch(shapes[0].decode()) and (shapes == shapes[0]).all()):
        raise InputError("The dates are not all written alike.")
    return cells.astype("M8[us]")
