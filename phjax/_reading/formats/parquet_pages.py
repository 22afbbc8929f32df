"""How large a Parquet column can be, from the headers of its pages and without unpacking any.

The sizes in a file's footer are those of encoded values, which may be any number of times smaller
than the values themselves, and nothing holds a file to them. A page's header says what a reader
will allocate. pyarrow does not show these headers, so they are decoded here. The field numbers are
those in the format's parquet.thrift.
"""

from __future__ import annotations

import io
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

from phjax._errors import InputError
from phjax._reading.formats.thrift import read_struct

if TYPE_CHECKING:
    from pyarrow.parquet import ParquetSchema

_ROW_GROUPS, _COLUMNS, _CHUNK_METADATA = 4, 1, 3
_CHUNK_VALUES, _CHUNK_SIZE, _DATA_OFFSET, _DICTIONARY_OFFSET = 5, 7, 9, 11
_UNPACKED_SIZE, _PACKED_SIZE, _DATA_V1, _DICTIONARY, _DATA_V2 = 2, 3, 5, 7, 8
_VALUE_COUNT, _ENCODING_V1, _ENCODING_V2 = 1, 2, 4
_DICTIONARY_ENCODINGS, _DELTA_BYTE_ARRAY = (2, 8), 7
# pyarrow makes room for this many values of a fixed width, however few it is asked for.
_RESERVED_VALUES = 1024
_WIDTHS = {"BOOLEAN": 1, "INT32": 4, "FLOAT": 4, "INT96": 12}
_DAMAGED = "the header of a page is damaged"

# What the footer says of one stored column in one row group.
Chunk = dict[int, Any]


class SizeBounds(NamedTuple):
    """Upper bounds on the bytes that a column unpacks to: all of it, one row, and one page."""

    whole: int
    row: int
    page: int


class _Page(NamedTuple):
    """One page of a stored column, as its header describes it.

    `size` is in bytes when decompressed, and `values` is their number. A page that holds the
    dictionary has no `encoding`.
    """

    size: int
    values: int = 0
    encoding: int | None = None


def row_groups(content: bytes) -> list[list[Chunk]]:
    """Returns the column chunks of each row group, decoded from the footer.

    pyarrow is not asked for them, because it aborts the process if one is damaged.
    """
    stream = io.BytesIO(content)
    # A file ends with its footer, the footer's length in four bytes, and four magic ones.
    stream.seek(-8 - int.from_bytes(content[-8:-4], "little"), io.SEEK_END)
    groups = read_struct(stream)[_ROW_GROUPS]
    chunks = [[chunk[_CHUNK_METADATA] for chunk in group[_COLUMNS]] for group in groups]
    # Chunks that overlap would have the same pages read again and again.
    if sum(abs(chunk[_CHUNK_SIZE]) for group in chunks for chunk in group) > len(content):
        raise InputError("its columns overlap")
    return chunks


def size_bounds(
    content: bytes, schema: ParquetSchema, groups: list[list[Chunk]], leaves: range
) -> SizeBounds:
    """Returns how large one column can be when it is unpacked.

    `leaves` are the stored columns that make it up, which are several if it nests.
    """
    whole = row = largest_page = 0
    for leaf in leaves:
        stored = schema.column(leaf)
        is_text = stored.physical_type == "BYTE_ARRAY"
        width = _WIDTHS.get(stored.physical_type, max(stored.length, 8))
        total, longest = 0, 0
        largest_page = max(largest_page, _RESERVED_VALUES * width)
        for group in groups:
            dictionary = 0
            for page in _pages(content, group[leaf]):
                largest_page = max(largest_page, page.size)
                total += page.values * width
                if not is_text:
                    continue
                longest = max(longest, page.size)
                if page.encoding is None:
                    dictionary = page.size
                elif page.encoding in _DICTIONARY_ENCODINGS:
                    # Each value may be as long as the whole dictionary.
                    total += page.values * dictionary
                elif page.encoding == _DELTA_BYTE_ARRAY:
                    # Each text may repeat all of the one before it.
                    total += page.values * page.size
                else:
                    total += page.size
        whole += total
        # One row of a column of lists may hold all of its values.
        row += total if stored.max_repetition_level else width + longest
    return SizeBounds(whole, row, largest_page)


def _pages(content: bytes, chunk: Chunk) -> Iterator[_Page]:
    """Yields the pages that pyarrow would read, stopping as it does at the chunk's last value."""
    stream, start, left = io.BytesIO(content), chunk[_DATA_OFFSET], chunk[_CHUNK_VALUES]
    if 0 < chunk.get(_DICTIONARY_OFFSET, 0) < start:
        start = chunk[_DICTIONARY_OFFSET]
    stream.seek(start)
    while left > 0:
        if stream.tell() - start > chunk[_CHUNK_SIZE]:
            raise InputError(_DAMAGED)
        header = read_struct(stream)
        size, packed = header[_UNPACKED_SIZE], header[_PACKED_SIZE]
        if min(size, packed) < 0:
            raise InputError(_DAMAGED)
        stream.seek(packed, io.SEEK_CUR)
        # A page that is not compressed is read whole, whatever it says it unpacks to.
        page = _Page(max(size, packed))
        for kind, encoding in ((_DATA_V1, _ENCODING_V1), (_DATA_V2, _ENCODING_V2)):
            if kind in header:
                page = _Page(page.size, max(header[kind][_VALUE_COUNT], 0), header[kind][encoding])
        if sum(kind in header for kind in (_DATA_V1, _DICTIONARY, _DATA_V2)) != 1:
            raise InputError(_DAMAGED)
        left -= page.values
        yield page
