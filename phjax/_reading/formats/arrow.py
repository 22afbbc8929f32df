"""Columns in Arrow's format, as Parquet files and some pandas frames hold them."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from phjax._reading.table import EXACT_WHOLES, Categories, hashable_cells

if TYPE_CHECKING:
    import pyarrow as pa


def is_zoned(kind: pa.DataType) -> bool:
    return getattr(getattr(kind, "value_type", kind), "tz", None) is not None


def arrow_cells(column: pa.Array | pa.ChunkedArray) -> np.ndarray:
    """Returns an Arrow column as a NumPy array. Timestamps that have a zone are given in UTC."""
    import pyarrow as pa

    kind = column.type
    if pa.types.is_dictionary(kind):
        chunks = [chunk.dictionary_decode() for chunk in getattr(column, "chunks", [column])]
        return arrow_cells(pa.chunked_array(chunks, kind.value_type))
    if isinstance(kind, pa.BaseExtensionType):
        # Such as pandas' intervals, which only their own library can write as text.
        series = column.to_pandas()
        return hashable_cells(series.astype(object).where(series.notna(), None).to_numpy())
    if kind.num_fields or pa.types.is_time(kind):
        # NumPy has no type for nested values or for times of day.
        return _objects(column)
    if kind in (pa.string(), pa.large_string()):
        # Equal texts share one object, or a column of a few labels would take ten times its size.
        whole = column.combine_chunks() if hasattr(column, "chunks") else column
        coded = whole.dictionary_encode()
        texts = np.append(coded.dictionary.to_numpy(zero_copy_only=False), np.array([None]))
        return texts[coded.indices.fill_null(-1).to_numpy()]
    if column.null_count and pa.types.is_boolean(kind):
        column = column.cast(pa.float64())
    cells = column.to_numpy(zero_copy_only=False)
    # Blanks turn whole numbers into floats, which would round the largest of them.
    if column.null_count and pa.types.is_integer(kind) and np.any(abs(cells) >= EXACT_WHOLES):
        return _objects(column)
    return cells


def arrow_categories(column: pa.ChunkedArray) -> Categories:
    """Returns the column's levels in the order of its dictionaries, or sorted if it has none."""
    import pyarrow as pa

    if not pa.types.is_dictionary(column.type):
        return Categories(list(arrow_cells(column.unique().drop_null().sort())))
    levels = (level for chunk in column.chunks for level in arrow_cells(chunk.dictionary))
    return Categories(list(dict.fromkeys(levels)), column.type.ordered)


def _objects(column: pa.Array | pa.ChunkedArray) -> np.ndarray:
    return hashable_cells(np.fromiter(column.to_pylist(), object, len(column)))
