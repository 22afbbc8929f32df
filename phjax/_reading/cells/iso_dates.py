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
    """For a column that starts with such cells or blanks. A spare byte shows any longer cell."""
    filled = list(filter(None, head))
    lengths = set(map(len, filled))
    return (
        f"S{lengths.pop() + 1}" if len(lengths) == 1 and all(map(_ISO.fullmatch, filled)) else None
    )


def parsed(cells: np.ndarray) -> np.ndarray:
    """NaT for a blank. A ValueError if any other cell differs in shape, or is no real date."""
    shapes = np.frombuffer(cells.tobytes().translate(ONE_DIGIT), cells.dtype)
    shapes = shapes[shapes != b""]
    if not (_ISO.fullmatch(shapes[0].decode()) and (shapes == shapes[0]).all()):
        raise InputError("The dates are not all written alike.")
    return cells.astype("M8[us]")
