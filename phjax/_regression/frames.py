"""Covariates as named columns, however the user holds them."""

from __future__ import annotations

import decimal
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from phjax._durations.kernels.competing import Cause
from phjax._durations.targets.columns import float_of
from phjax._errors import InputError

if TYPE_CHECKING:
    import pandas as pd
    import polars as pl

CovariatesLike: TypeAlias = "Mapping[str, Any] | pd.DataFrame | pl.DataFrame | ArrayLike"

# The most columns that the covariates may make, once they are coded as numbers.
MOST_COLUMNS = 500
# From here on a float cannot hold every whole number.
_EXACT_WHOLES = 2**53


class CovariateColumn(NamedTuple):
    """The checked values of one covariate, which are floats or else labels as objects.

    `levels` gives the order of the labels if the user's column had a categorical type.
    """

    values: np.ndarray
    levels: tuple[Cause, ...] | None = None

    @property
    def is_categorical(self) -> bool:
        return self.values.dtype == object


def named_columns(given: CovariatesLike, known: Sequence[str] = ()) -> dict[str, Any]:
    """Returns the covariates as a dict of columns, from a frame, a mapping or a matrix.

    `known` names the columns of a matrix. For a single row, each column is a scalar.
    """
    # Frames are told by their methods, so that neither polars nor pandas need be imported.
    if hasattr(given, "collect"):
        given = given.collect()
    if hasattr(given, "get_columns"):
        return {column.name: column for column in given.get_columns()}
    if hasattr(given, "to_frame"):
        # A pandas series is one column, unless its index shows it to be one row of a frame.
        is_row = known and set(known) <= set(map(str, getattr(given, "index", ())))
        if not is_row:
            return {str(getattr(given, "name", None) or (known or ["x1"])[0]): given}
    if hasattr(given, "items"):
        pairs = [(str(name), column) for name, column in given.items()]
        if len(dict(pairs)) < len(pairs):
            raise InputError("Two covariates have the same name. Rename one.")
        return dict(pairs)
    return _of_matrix(given, known)


def _of_matrix(given: object, known: Sequence[str]) -> dict[str, Any]:
    matrix = np.asarray(given)
    if matrix.dtype.names:
        return {name: matrix[name] for name in matrix.dtype.names}
    if matrix.dtype.kind not in "biuf" or matrix.ndim > 2 or not (matrix.ndim or known):
        raise TypeError(
            "covariates must be a dict of columns, a data frame or a matrix of numbers. For a "
            "file's columns, use ph.read(path, covariates=[...]).covariates."
        )
    # A vector is one row if the fit has several covariates, and otherwise one column.
    columns = list(matrix.T) if matrix.ndim == 2 or (matrix.ndim and len(known) > 1) else [matrix]
    if known and len(columns) != len(known):
        raise InputError(
            f"The fit has {len(known)} covariates ({', '.join(known)}), not {len(columns)}."
        )
    return dict(zip(known or [f"x{i + 1}" for i in range(len(columns))], columns, strict=True))


def checked_columns(
    given: Mapping[str, Any], names: Sequence[str]
) -> tuple[dict[str, CovariateColumn], bool]:
    """Returns the named columns, checked and of one length, and whether all were scalars."""
    if missing := [name for name in names if name not in given]:
        raise InputError(
            f"There is no covariate '{missing[0]}', only {', '.join(list(given)[:30]) or 'none'}."
        )
    columns = {name: _column(name, given[name]) for name in names}
    lengths = {name: len(c.values) for name, c in columns.items() if c.values.ndim}
    if len(set(lengths.values())) > 1:
        listed = ", ".join(f"'{name}' has {count:,}" for name, count in lengths.items())
        raise InputError(f"The covariates differ in length: {listed}.")
    count = next(iter(lengths.values()), 1)
    if count == 0:
        raise InputError("The covariates have no rows.")
    broadcast = {
        name: c._replace(values=np.broadcast_to(c.values, count)) for name, c in columns.items()
    }
    return broadcast, not lengths


def _column(name: str, given: Any) -> CovariateColumn:
    """Returns one covariate as floats or as labels, and refuses missing or mixed values."""
    dtype = getattr(given, "dtype", None)
    has_levels = str(dtype).startswith(("category", "Enum"))
    levels = getattr(dtype, "categories", None) if has_levels else None
    # As objects, a list's numbers are not turned into text by any text beside them.
    as_objects = isinstance(given, list | tuple) or levels is not None
    values = np.asarray(given, object if as_objects else None)
    if values.ndim > 1 or values.dtype.kind in "mMc":
        raise InputError(
            f"The covariate '{name}' must be one column of numbers or labels. Count dates and "
            "timedeltas in a unit, such as days."
        )
    if levels is None and _blurs_as_floats(values):
        raise InputError(
            f"The covariate '{name}' has whole numbers too large to tell apart. Give codes as "
            "text, and subtract an origin from amounts."
        )
    if values.dtype.kind in "biuf":
        values, missing = values.astype(float), ~np.isfinite(values)
    else:
        values = np.array([label_of(cell) for cell in values.flat], object).reshape(values.shape)
        missing = np.equal(values, np.array(None))
    missing |= np.ma.getmaskarray(given) if np.ma.isMaskedArray(given) else False
    if missing.any():
        raise InputError(
            f"The covariate '{name}' is missing or infinite in {np.count_nonzero(missing):,} of "
            f"its rows, first at index {np.argmax(missing)}. Fill them in, or leave those rows out "
            "of both the data and the covariates."
        )
    kinds = {isinstance(cell, str) for cell in values.flat} if values.dtype == object else set()
    if levels is None and len(kinds) > 1:
        text = next(cell for cell in values.flat if isinstance(cell, str))
        raise InputError(
            f"The covariate '{name}' mixes numbers with text, such as {text!r}. Mend it."
        )
    if levels is None:
        return CovariateColumn(values.astype(float) if kinds == {False} else values)
    present = set(values.flat)
    return CovariateColumn(
        values, tuple(level for level in map(label_of, list(levels)) if level in present)
    )


def labels_for_numbers(name: str) -> InputError:
    return InputError(f"The covariate '{name}' holds labels, where numbers are needed.")


def _blurs_as_floats(values: np.ndarray) -> bool:
    """Whether the values include whole numbers that differ, but would be equal as floats."""
    if values.dtype.kind in "iu":
        large = set(values[abs(values.astype(float)) >= _EXACT_WHOLES].tolist())
    elif values.dtype == object:
        large = {cell for cell in values.flat if type(cell) is int and abs(cell) >= _EXACT_WHOLES}
    else:
        return False
    return len(set(map(float_of, large))) < len(large)


def label_of(cell: object) -> Any:
    """Returns a cell as a plain Python value, the same for 1, 1.0 and True, or None if missing."""
    if isinstance(cell, int | np.integer) and math.isfinite(float_of(cell)):
        # A long code keeps all its digits, which a float would not.
        return int(cell)
    if isinstance(cell, int | float | np.number | np.bool_ | decimal.Decimal):
        number = float_of(cell)
        if not math.isfinite(number):
            return None
        return int(number) if number % 1 == 0 else number
    return None if cell is None or str(cell) in ("", "<NA>", "NaT") else str(cell)
