"""pandas and polars frames, and Parquet files."""

from __future__ import annotations

import io
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from phjax._errors import InputError
from phjax._files.disk import printable
from phjax._reading.table import ArrayTable

if TYPE_CHECKING:
    import pandas as pd
    import polars as pl

Frame: TypeAlias = "pd.DataFrame | pd.Series | pl.DataFrame | pl.LazyFrame | pl.Series"

PARQUET_MAGIC = b"PAR1"


def frame_table(source: object) -> ArrayTable | None:
    """None for anything but a frame or a series. Neither library is imported to find that out."""
    packages = {kind.__module__.partition(".")[0] for kind in type(source).__mro__}
    frame = source.to_frame() if hasattr(type(source), "to_frame") else source  # type: ignore[attr-defined]
    if "pandas" in packages:
        return _pandas_table(frame)  # type: ignore[arg-type]
    if "polars" in packages:
        return _polars_table(frame.lazy().collect())  # type: ignore[union-attr]
    return None


def parquet_table(content: bytes, limit: int) -> ArrayTable:
    try:
        import pyarrow
        from pyarrow import parquet
    except ImportError:
        raise ImportError(
            "Reading Parquet needs pyarrow: install phjax with its parquet extra."
        ) from None
    try:
        file = parquet.ParquetFile(io.BytesIO(content))
        about = file.metadata
        stored = sum(about.row_group(i).total_byte_size for i in range(about.num_row_groups))
        if max(stored, 8 * about.num_rows * about.num_columns) <= limit:
            return _pandas_table(file.read().to_pandas())
    except (pyarrow.ArrowException, OSError) as error:
        raise InputError(f"The file is not readable as Parquet ({printable(error)}).") from None
    raise InputError(f"The file unpacks to more than the limit of {limit >> 20:,} MiB.")


def _pandas_table(frame: pd.DataFrame) -> ArrayTable:
    """An index is a column if it has a name, as after `value_counts` or `set_index`."""
    if list(frame.columns) == ["count"] and frame.index.names == [None]:
        frame = frame.rename_axis("value")
    if named := [name for name in frame.index.names if name is not None]:
        frame = frame.reset_index(named, allow_duplicates=True)
    names = [" ".join(map(str, name)) if isinstance(name, tuple) else str(name) for name in frame]
    numbered = list(frame.columns) == list(range(len(names)))
    series = [column for _, column in frame.items()]
    zoned = [i for i, column in enumerate(series) if _is_zoned(column)]
    return ArrayTable(None if numbered else names, list(map(_pandas_array, series)), zoned=zoned)


def _is_zoned(column: pd.Series) -> bool:
    return column.dtype.kind == "M" and getattr(column.dt, "tz", None) is not None


def _pandas_array(column: pd.Series) -> np.ndarray:
    kind = column.dtype.kind
    if _is_zoned(column):
        column = column.dt.tz_convert("UTC").dt.tz_localize(None)
    if kind in "mM" or (kind in "biu" and not column.hasnans):
        return column.to_numpy()
    if kind in "biuf":
        return column.to_numpy(float, na_value=np.nan)
    objects = column.astype(object).to_numpy(copy=True)
    objects[column.isna().to_numpy()] = None
    return _as_cells(objects)


def _polars_table(frame: pl.DataFrame) -> ArrayTable:
    series = frame.get_columns()
    zoned = [i for i, column in enumerate(series) if getattr(column.dtype, "time_zone", None)]
    return ArrayTable(frame.columns, list(map(_polars_array, series)), zoned=zoned)


def _polars_array(column: pl.Series) -> np.ndarray:
    if not column.dtype.is_nested() and (array := column.to_numpy()).dtype.kind in "biufmM":
        return array
    return _as_cells(np.fromiter(column.to_list(), object, len(column)))


def _as_cells(objects: np.ndarray) -> np.ndarray:
    """A cell must be hashable, so one that holds a list becomes text."""
    if any(kind.__hash__ is None for kind in set(map(type, objects))):
        return np.fromiter((None if x is None else str(x) for x in objects), object, len(objects))
    return objects
