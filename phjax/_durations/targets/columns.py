"""Turns a column, however the user holds it, into plain numbers."""

from __future__ import annotations

import datetime
import math
from collections.abc import Sequence, Sized
from typing import SupportsFloat, TypeAlias, cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from phjax._errors import InputError
from phjax._numerics.backend import Scalar, Tensor, is_traced, namespace

# A list, an array, or a pandas or polars series, of numbers or of timedeltas.
ColumnLike: TypeAlias = ArrayLike | Sequence[Scalar] | Sequence[datetime.timedelta]

Labels: TypeAlias = ArrayLike | Sequence[str | int | None]

MAX_ROWS = 50_000_000
SECONDS = {
    "nanoseconds": 1e-9,
    "microseconds": 1e-6,
    "milliseconds": 1e-3,
    "seconds": 1.0,
    "minutes": 60.0,
    "hours": 3600.0,
    "days": 86400.0,
    "weeks": 604800.0,
}


class ColumnConverter:
    """A converter for the columns of one sample.

    It holds them all to the length of the first, and notes the unit if any held timedeltas.
    """

    def __init__(self, unit: str | None) -> None:
        if unit is not None and unit not in SECONDS:
            raise InputError(f"unit must be one of {', '.join(SECONDS)}, not {unit!r}.")
        self.unit = unit
        self._first: tuple[str, int] | None = None

    def __call__(
        self, values: ColumnLike, name: str, broadcast: bool = False
    ) -> Float[Tensor, " n"]:
        """The column as floats. With `broadcast`, one number may stand for every row."""
        if _length(values) > MAX_ROWS:
            raise InputError(
                f"{name} has {_length(values):,} rows; the limit is {MAX_ROWS:,}. "
                "Count equal values and pass the counts as weights."
            )
        column = self._numbers(values, name)
        if column.ndim == 2 and column.shape[1] == 1:
            column = column[:, 0]
        if broadcast and column.ndim == 0 and self._first:
            return namespace(column).broadcast_to(column, self._first[1])
        if column.ndim != 1:
            raise InputError(f"{name} must be one column of values, but has shape {column.shape}.")
        self._first = self._first or (name, len(column))
        if len(column) != self._first[1]:
            raise InputError(
                f"{name} has length {len(column)} but {self._first[0]} has length "
                f"{self._first[1]}: give one value for each row."
            )
        return column

    def _numbers(self, values: ColumnLike, name: str) -> Tensor:
        if is_traced(values):
            return jnp.asarray(values, float)
        if np.ma.is_masked(values):
            raise InputError(f"{name} has masked entries: remove or fill them first.")
        try:
            array = np.asarray(values)
        except ValueError as error:
            raise InputError(f"{name} must be one column of numbers.") from error
        if array.dtype == object:
            cells = [self._cell(cell, name, row) for row, cell in enumerate(array.flat)]
            return np.array(cells, float).reshape(array.shape)
        if array.dtype.kind == "m":
            return seconds_of(array) / self._seconds_per_unit()
        if array.dtype.kind == "M":
            raise InputError(f"{name} holds dates: subtract each start to get durations.")
        if array.dtype.kind not in "biuf":
            raise InputError(f"{name} must hold real numbers, not values of type {array.dtype}.")
        return array.astype(float)

    def _cell(self, cell: object, name: str, row: int) -> float:
        if isinstance(cell, datetime.timedelta | np.timedelta64):
            return float(seconds_of(cell)) / self._seconds_per_unit()
        if isinstance(cell, datetime.date | np.datetime64):
            raise InputError(f"{name} holds dates: subtract each start to get durations.")
        try:
            return float_of(cell)
        except (TypeError, ValueError):
            raise InputError(
                f"{name}[{row}] is {cell!r:.40}: every entry must be a number."
            ) from None

    def _seconds_per_unit(self) -> float:
        self.unit = self.unit or "seconds"
        return SECONDS[self.unit]


def float_of(cell: object) -> float:
    """The cell as a float. A whole number too large for one is infinite, as 1e999 would be."""
    try:
        return float(cast(SupportsFloat, cell))
    except OverflowError:
        return math.inf if cast(int, cell) > 0 else -math.inf


def seconds_of(lengths: datetime.timedelta | np.timedelta64 | np.ndarray) -> np.ndarray:
    """The timedeltas in seconds, with NaN for NaT."""
    if isinstance(lengths, datetime.timedelta):
        # pandas' own total_seconds drops the nanoseconds.
        microseconds = (lengths.days * 86400 + lengths.seconds) * 10**6 + lengths.microseconds
        return np.asarray((microseconds * 1000 + getattr(lengths, "nanoseconds", 0)) / 10**9)
    if np.datetime_data(lengths.dtype)[0] in ("M", "Y"):
        raise InputError(
            "Timedeltas in months or years have no fixed length. Pass them as plain numbers, "
            "with .astype(float), or count them in days."
        )
    return np.asarray(lengths / np.timedelta64(1, "s"))


def _length(values: object) -> int:
    try:
        return len(cast(Sized, values))
    except TypeError:
        return 0
