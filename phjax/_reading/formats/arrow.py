"""Columns in Arrow's format, as Parquet files and some pandas frames hold them."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from phjax._reading.table import EXACT_WHOLES, Categories, hashable_cells

if TYPE_CHECKING:
    import pyarrow as pa


def is_zoned(kind: pa.DataType) -> bool:
    return getattr(kind, "tz", None) is not None


def arrow_cells(column: pa.Array | pa.ChunkedArray) -> np.ndarray:
    """Timestamps that have a zone are given in UTC."""
    import pyarrow as pa

    kind = column.type
    if pa.types.is_dictionary(kind):
        if pa.types.is_temporal(kind.value_type):
            return _objects(column)
        return arrow_cells(column.cast(kind.value_type))
    if isinstance(kind, pa.BaseExtensionType):
        # Such as pandas' intervals, which only their own library can write as text.
        series = column.to_pandas()
        return hashable_cells(series.astype(object).where(series.notna(), None).to_numpy())
    if kind.num_fields or pa.types.is_time(kind):
        return _objects(column)
    if column.null_count and pa.types.is_boolean(kind):
        column = column.cast(pa.float64())
    cells = column.to_numpy(zero_copy_only=False)
    if column.null_count and pa.types.is_integer(kind) and np.any(abs(cells) >= EXACT_WHOLES):
        return _objects(column)
    return cells


def arrow_categories(column: pa.ChunkedArray) -> Categories:
    """The levels in the order of its dictionaries, or sorted if it has lost those."""
    import pyarrow as pa

    if not pa.types.is_dictionary(column.type):
        return Categories(column.unique().drop_null().sort().to_pylist())
    levels = (level for chunk in column.chunks for level in chunk.dictionary.to_pylist())
    return Categories(list(dict.fromkeys(levels)), column.type.ordered)


def _objects(column: pa.Array | pa.ChunkedArray) -> np.ndarray:
    return hashable_cells(np.fromiter(column.to_pylist(), object, len(column)))
