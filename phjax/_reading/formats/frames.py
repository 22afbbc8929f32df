"""pandas and polars frames."""

from __future__ import annotations

import numbers
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from phjax._reading.formats import arrow
from phjax._reading.table import EXACT_WHOLES, ArrayTable, Categories, hashable_cells

if TYPE_CHECKING:
    import pandas as pd
    import polars as pl

Frame: TypeAlias = "pd.DataFrame | pd.Series | pl.DataFrame | pl.LazyFrame | pl.Series"


def frame_table(source: object) -> ArrayTable | None:
    """Returns a pandas or polars frame or series as a table, and None for anything else.

    Neither library is imported to find that out.
    """
    packages = {kind.__module__.partition(".")[0] for kind in type(source).__mro__}
    frame = source.to_frame() if hasattr(type(source), "to_frame") else source  # type: ignore[attr-defined]
    if "pandas" in packages and hasattr(frame, "columns"):
        return _pandas_table(frame)  # type: ignore[arg-type]
    if "polars" in packages and hasattr(frame, "lazy"):
        return _polars_table(frame.lazy().collect())
    return None


def _pandas_table(frame: pd.DataFrame) -> ArrayTable:
    """Returns the frame as a table. A named index, as `value_counts` leaves, becomes a column."""
    if list(frame.columns) == ["count"] and frame.index.names == [None]:
        frame = frame.rename_axis("value")
    if named := [name for name in frame.index.names if name is not None]:
        frame = frame.reset_index(named, allow_duplicates=True)
    names = [" ".join(map(str, name)) if isinstance(name, tuple) else str(name) for name in frame]
    numbered = list(frame.columns) == list(range(len(names)))
    series = [column for _, column in frame.items()]
    zoned = [i for i, column in enumerate(series) if _is_zoned(column)]
    table = ArrayTable(
        None if numbered else names,
        list(map(_pandas_array, series)),
        zoned=zoned,
        categories=dict(enumerate(map(_pandas_categories, series))),
    )
    table.whole_names = {
        int(name): position
        for position, name in enumerate(frame.columns)
        if isinstance(name, numbers.Integral)
    }
    return table


def _is_zoned(column: pd.Series) -> bool:
    return arrow.is_zoned(getattr(column.dtype, "pyarrow_dtype", column.dtype))


def _pandas_array(column: pd.Series) -> np.ndarray:
    """Returns the column as a NumPy array, of objects if floats would lose some of its digits."""
    if hasattr(column.dtype, "pyarrow_dtype"):
        return arrow.arrow_cells(column.array.__arrow_array__())  # type: ignore[attr-defined]
    kind = column.dtype.kind
    if _is_zoned(column):
        column = column.dt.tz_convert("UTC").dt.tz_localize(None)
    if kind in "mM" or (kind in "biu" and not column.hasnans):
        return column.to_numpy()
    if kind in "biuf":
        floats = column.to_numpy(float, na_value=np.nan)
        if kind == "f" or not np.any(abs(floats) >= EXACT_WHOLES):
            return floats
    objects = column.astype(object).to_numpy(copy=True)
    objects[column.isna().to_numpy()] = None
    return hashable_cells(objects)


def _pandas_categories(column: pd.Series) -> Categories | None:
    if hasattr(getattr(column.dtype, "pyarrow_dtype", None), "index_type"):
        return arrow.arrow_categories(column.array.__arrow_array__())  # type: ignore[attr-defined]
    if column.dtype.name == "category":
        return Categories(list(column.cat.categories), bool(column.cat.ordered))
    return None


def _polars_table(frame: pl.DataFrame) -> ArrayTable:
    series = frame.get_columns()
    zoned = [i for i, column in enumerate(series) if getattr(column.dtype, "time_zone", None)]
    categories = dict(enumerate(map(_polars_categories, series)))
    arrays = list(map(_polars_array, series))
    return ArrayTable(frame.columns, arrays, zoned=zoned, categories=categories)


def _polars_array(column: pl.Series) -> np.ndarray:
    # NumPy has no type for the widest whole numbers.
    if not (column.dtype.is_nested() or str(column.dtype).endswith("Int128")):
        array = column.to_numpy()
        has_blanks = column.dtype.is_integer() and array.dtype.kind == "f"
        is_blurred = has_blanks and np.any(abs(array) >= EXACT_WHOLES)
        if array.dtype.kind in "biufmM" and array.ndim == 1 and not is_blurred:
            return array
    return hashable_cells(np.fromiter(column.to_list(), object, len(column)))


def _polars_categories(column: pl.Series) -> Categories | None:
    import polars as pl

    if isinstance(column.dtype, pl.Enum):
        return Categories(column.dtype.categories.to_list(), ordered=True)
    if isinstance(column.dtype, pl.Categorical):
        # This type has no order of its own: polars sorts it as text.
        return Categories(sorted(column.drop_nulls().unique().to_list()))
    return None
