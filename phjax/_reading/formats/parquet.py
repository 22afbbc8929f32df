"""Parquet files. A column is unpacked only when it is looked at, and once its size is known."""

from __future__ import annotations

import base64
import contextlib
import itertools
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from phjax._errors import InputError
from phjax._reading.cells.numbers import LONGEST_VALUE, is_missing
from phjax._reading.formats.arrow import arrow_categories, arrow_cells, is_zoned
from phjax._reading.formats.parquet_pages import SizeBounds, row_groups, size_bounds
from phjax._reading.table import (
    HEAD_ROWS,
    TAIL_ROWS,
    Categories,
    SourceTable,
    check_row_count,
    text_of,
)
from phjax._text import printable

if TYPE_CHECKING:
    import pyarrow as pa

MAGIC = b"PAR1"
_BATCH_ROWS = 2**16
# Rows that are only looked at cost time but no memory, so they may come to this many limits.
_MOST_GLIMPSED = 32
# This stands for a cell that is not safe to unpack. It is too long to be taken for a value.
_NOT_UNPACKED = "?" * LONGEST_VALUE


class _StoredColumn(NamedTuple):
    """A column as the file stores it, known before any of it is unpacked.

    `leaves` are the indices of the flat columns that make it up, which are several if it nests.
    `bounds` says how large it can be. `has_no_order` marks categories whose stored order means
    nothing.
    """

    type: pa.DataType
    leaves: range
    bounds: SizeBounds
    is_categorical: bool
    has_no_order: bool


def parquet_table(content: bytes, limit: int) -> SourceTable:
    try:
        import pyarrow.parquet  # noqa: F401
    except ImportError:
        raise ImportError(
            "Reading Parquet needs pyarrow: install phjax with its parquet extra."
        ) from None
    return _ParquetTable(content, limit)


class _ParquetTable(SourceTable):
    """A table whose columns are unpacked from a Parquet file as they are needed.

    The loaded columns may take `limit` bytes in all. A column's source is a `range` if it is a
    pandas index of which only the start, stop and step were saved.
    """

    def __init__(self, content: bytes, limit: int) -> None:
        import pyarrow as pa
        from pyarrow import parquet

        self._limit = self._room = limit
        self._glimpsed = 0
        self._loaded: dict[int, np.ndarray] = {}
        self._categories: dict[int, Categories] = {}
        with _refusing_damage():
            self._file = parquet.ParquetFile(pa.BufferReader(content))
            footer = self._file.metadata
            self._group_rows = [footer.row_group(i).num_rows for i in range(footer.num_row_groups)]
            self._rows = sum(self._group_rows)
            self.names, self._sources = _as_pandas_shows(
                self._file.schema_arrow, _stored_columns(content, self._file)
            )
        if self._rows <= 0 or not self._sources:
            raise InputError("The table has no rows of data.")
        check_row_count(self._rows)
        self.width = len(self._sources)
        self.zoned = frozenset(
            position
            for position, source in enumerate(self._sources)
            if isinstance(source, _StoredColumn) and is_zoned(source.type)
        )
        self.head = self._texts(range(min(HEAD_ROWS, self._rows)))

    @cached_property
    def tail(self) -> list[tuple[str, ...]]:  # type: ignore[override]
        return self._texts(range(max(self._rows - TAIL_ROWS, 0), self._rows))

    def values(self, positions: Sequence[int], verbatim: bool = False) -> list[np.ndarray]:
        for position in positions:
            if position not in self._loaded:
                self._load(position)
        return [self._loaded[position] for position in positions]

    def categories(self, position: int) -> Categories | None:
        self.values([position])
        return self._categories.get(position)

    def holds_nothing(self, position: int) -> bool:
        """Whether the column is empty.

        Wide files have many columns that start with blanks, so this does not load it.
        """
        source = self._sources[position]
        if position in self._loaded or isinstance(source, range):
            return super().holds_nothing(position)
        with _refusing_damage():
            for batch in self._batches(source, 0, _BATCH_ROWS):
                cells = arrow_cells(batch.drop_null())
                distinct = set(cells) if cells.dtype == object else np.unique(cells)
                if not all(is_missing(text_of(cell)) for cell in distinct):
                    return False
        return True

    def place(self, row: int) -> str:
        return f"Row {row + 1}"

    def _load(self, position: int) -> None:
        source = self._sources[position]
        if isinstance(source, range):
            self._spend(8 * self._rows, position)
            self._loaded[position] = np.arange(self._rows) * source.step + source.start
            return
        with _refusing_damage():
            size = self._size(source)
        self._spend(size, position)
        with _refusing_damage():
            column = self._file.reader.read_all(list(source.leaves), use_threads=False).column(0)
            if len(column) != self._rows:
                raise InputError("its columns differ in length")
            cells = self._loaded[position] = arrow_cells(column)
            if source.is_categorical:
                levels, ordered = arrow_categories(column)
                levels = sorted(levels, key=str) if source.has_no_order else levels
                self._categories[position] = Categories(levels, ordered)
        # Narrow values grow when blanks among them turn them into floats.
        self._spend(max(cells.nbytes - size, 0), position)

    def _spend(self, size: int, position: int) -> None:
        """Charges `size` bytes to the limit, and refuses the column if they do not fit."""
        if size > self._room:
            raise InputError(
                f"With {self.columns[position].label}, the file unpacks to more than the limit of "
                f"{self._limit >> 20:,} MiB. If that column is not needed, name the --time, and "
                "name the --event and --weights or say none; or save the file without it."
            )
        self._room -= size

    def _size(self, source: _StoredColumn) -> int:
        """Returns the column's size in bytes, or a bound close enough to tell whether it fits."""
        bounds = source.bounds
        if not self._is_safe(source):
            return max(bounds)
        if bounds.whole <= min(self._room, 16 * self._rows):
            return bounds.whole
        # The bound may be far too high, so the column is measured a batch at a time.
        size = 0
        for batch in self._batches(source, 0, _BATCH_ROWS):
            size += (batch.dictionary_decode() if hasattr(batch, "indices") else batch).nbytes
            if size > self._room:
                break
        return size

    def _is_safe(self, source: _StoredColumn) -> bool:
        """Whether the column can be unpacked a few rows at a time, within the limit."""
        return max(source.bounds.row, source.bounds.page) <= self._limit

    def _batches(
        self, source: _StoredColumn, first_group: int, most_rows: int
    ) -> Iterator[pa.Array]:
        """Yields the column from `first_group` on, in pieces that stay well within the limit."""
        allowed = self._limit // 8
        if source.bounds.whole > allowed:
            most_rows = min(most_rows, max(allowed // source.bounds.row, 1))
        groups = range(first_group, len(self._group_rows))
        self._glimpsed += source.bounds.page
        for batch in self._file.reader.iter_batches(most_rows, groups, list(source.leaves), False):
            self._glimpsed += batch.nbytes
            if self._glimpsed > _MOST_GLIMPSED * self._limit:
                raise InputError("it unpacks to far too much; keep fewer columns")
            yield batch.column(0)

    def _texts(self, rows: range) -> list[tuple[str, ...]]:
        """Returns a few rows of every column as text.

        A text too long to be a value is cut short.
        """
        with _refusing_damage():
            columns = [
                [text_of(cell)[:LONGEST_VALUE] for cell in self._cells(position, rows)]
                for position in range(self.width)
            ]
            if any(len(column) != len(rows) for column in columns):
                raise InputError("its columns differ in length")
        return list(zip(*columns, strict=True))

    def _cells(self, position: int, rows: range) -> Iterator[object]:
        """Yields some rows of one column, unpacking as little of it as possible."""
        source = self._sources[position]
        whole = source if isinstance(source, range) else self._loaded.get(position)
        if whole is not None:
            yield from whole[rows.start : rows.stop]
            return
        assert isinstance(source, _StoredColumn)
        if not self._is_safe(source):
            yield from [_NOT_UNPACKED] * len(rows)
            return
        starts = list(itertools.accumulate(self._group_rows, initial=0))
        group = max(i for i, start in enumerate(starts) if start <= rows.start)
        row, passed = starts[group], 0
        for batch in self._batches(source, group, min(rows.stop, _BATCH_ROWS)):
            if row + len(batch) > rows.start:
                yield from arrow_cells(batch[max(rows.start - row, 0) : rows.stop - row])
            else:
                passed += batch.nbytes
                if passed > self._limit:
                    # A row can only be reached through those before it, and these are too many.
                    yield from [_NOT_UNPACKED] * len(rows)
                    return
            row += len(batch)
            if row >= rows.stop:
                return


@contextlib.contextmanager
def _refusing_damage() -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:
        # A damaged file can fail anywhere in pyarrow, or in the metadata that writers add.
        raise InputError(
            f"The file is not readable as Parquet ({printable(error)}). Is it cut short? "
            "Save it again."
        ) from None


def _stored_columns(content: bytes, file: pa.parquet.ParquetFile) -> list[_StoredColumn]:
    import pyarrow as pa

    footer, types = file.metadata, file.schema_arrow.types
    written, groups = types, row_groups(content)
    if schema := (footer.metadata or {}).get(b"ARROW:schema"):
        # pyarrow restores only categories of text. The writer's own schema tells of the others.
        declared = pa.ipc.read_schema(pa.py_buffer(base64.b64decode(schema))).types
        written = declared if len(declared) == len(types) else types
    edges = itertools.accumulate(map(_leaf_count, types), initial=0)
    leaves = itertools.starmap(range, itertools.pairwise(edges))
    columns = []
    for field, original, own in zip(file.schema_arrow, written, leaves, strict=True):
        bounds = size_bounds(content, file.schema, groups, own)
        # polars writes a Categorical's levels as it met them, though it sorts them as text.
        has_no_order = any(key.startswith(b"_PL_CATEGORICAL") for key in field.metadata or ())
        is_categorical = pa.types.is_dictionary(original)
        columns.append(_StoredColumn(field.type, own, bounds, is_categorical, has_no_order))
    return columns


def _leaf_count(kind: pa.DataType) -> int:
    kind = getattr(kind, "storage_type", kind)
    return sum(_leaf_count(kind.field(i).type) for i in range(kind.num_fields)) or 1


def _as_pandas_shows(
    schema: pa.Schema, stored: list[_StoredColumn]
) -> tuple[list[str] | None, list[_StoredColumn | range]]:
    """Returns the names and the columns as pandas would show them.

    As for a frame, an index comes first, and counts as a column only if it has a name.
    """
    about = schema.pandas_metadata or {}
    indices = about.get("index_columns", [])
    titles = {column.get("field_name"): column["name"] for column in about.get("columns", [])}
    plain = [pair for pair in zip(schema.names, stored, strict=True) if pair[0] not in indices]
    is_tally = [name for name, _ in plain] == ["count"] and len(indices) == 1
    columns: list[tuple[str, _StoredColumn | range]] = []
    for index in indices:
        source: _StoredColumn | range
        if isinstance(index, dict):
            name, source = index["name"], range(index["start"], index["stop"], index["step"])
        elif index in schema.names:
            name, source = titles.get(index), stored[schema.names.index(index)]
        else:
            continue
        if name is not None or is_tally:
            columns.append(("value" if name is None else str(name), source))
    columns += plain
    names = [name for name, _ in columns]
    numbered = names == list(map(str, range(len(names)))) and any(
        level["pandas_type"] == "int64" for level in about.get("column_indexes", [])
    )
    return None if numbered else names, [source for _, source in columns]
