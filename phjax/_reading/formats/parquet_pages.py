"""How large a Parquet column can be, from the headers of its pages and without unpacking any.

The sizes in a file's footer are those of encoded values, which may be any number of times smaller
than the values themselves, and nothing holds a file to them. A page's header says what a reader
will allocate. pyarrow does not show these headers, so they are decoded here. The field numbers are
those of `PageHeader` in the format's parquet.thrift.
"""

from __future__ import annotations

import io
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

from phjax._errors import InputError

if TYPE_CHECKING:
    from pyarrow.parquet import ColumnChunkMetaData, FileMetaData

_UNPACKED_SIZE, _PACKED_SIZE, _DATA_V1, _DICTIONARY, _DATA_V2 = 2, 3, 5, 7, 8
_VALUE_COUNT, _ENCODING_V1, _ENCODING_V2 = 1, 2, 4
_DICTIONARY_ENCODINGS, _DELTA_BYTE_ARRAY = (2, 8), 7
# The types of Thrift's compact protocol that occur in a page's header.
_BOOLEANS, _INTEGERS, _BINARY, _STRUCT = (1, 2), (4, 5, 6), 8, 12
_WIDTHS = {"BOOLEAN": 1, "INT32": 4, "FLOAT": 4, "INT96": 12}
_DAMAGED = "the header of a page is damaged"


class SizeBounds(NamedTuple):
    """The most bytes that a column can unpack to: all of it, one row, and one page."""

    whole: int
    row: int
    page: int


class _Page(NamedTuple):
    """One page's size when decompressed, and its values. A dictionary's page has no encoding."""

    size: int
    values: int = 0
    encoding: int | None = None


def size_bounds(content: bytes, footer: FileMetaData, leaves: range) -> SizeBounds:
    """`leaves` are the stored columns that make up one column, which are several if it nests."""
    whole = row = largest_page = 0
    for leaf in leaves:
        stored = footer.schema.column(leaf)
        is_text = stored.physical_type == "BYTE_ARRAY"
        width = _WIDTHS.get(stored.physical_type, max(stored.length, 8))
        total = longest = 0
        for group in range(footer.num_row_groups):
            dictionary = 0
            for page in _pages(content, footer.row_group(group).column(leaf)):
                largest_page = max(largest_page, page.size)
                total += page.values * width
                if not is_text:
                    continue
                longest = max(longest, page.size)
                if page.encoding is None:
                    dictionary = page.size
                elif page.encoding in _DICTIONARY_ENCODINGS:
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


def _pages(content: bytes, chunk: ColumnChunkMetaData) -> Iterator[_Page]:
    """Those that pyarrow would read, since it too stops when it has seen the chunk's values."""
    stream, start, left = io.BytesIO(content), chunk.data_page_offset, chunk.num_values
    if chunk.has_dictionary_page and 0 < chunk.dictionary_page_offset < start:
        start = chunk.dictionary_page_offset
    stream.seek(start)
    while left > 0:
        header = _struct(stream)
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


def _struct(stream: io.BytesIO) -> dict[int, Any]:
    """The whole numbers and inner structs of a Thrift struct, by the numbers of their fields."""
    fields: dict[int, Any] = {}
    number = 0
    while mark := _byte(stream):
        step, kind = divmod(mark, 16)
        number = number + step if step else _signed(stream)
        if kind in _INTEGERS:
            fields[number] = _signed(stream)
        elif kind == _STRUCT:
            fields[number] = _struct(stream)
        elif kind == _BINARY:
            stream.seek(_unsigned(stream), io.SEEK_CUR)
        elif kind not in _BOOLEANS:
            raise InputError(_DAMAGED)
    return fields


def _signed(stream: io.BytesIO) -> int:
    zigzag = _unsigned(stream)
    return (zigzag >> 1) ^ -(zigzag & 1)


def _unsigned(stream: io.BytesIO) -> int:
    value = 0
    for shift in range(0, 70, 7):
        byte = _byte(stream)
        value |= (byte & 0x7F) << shift
        if byte < 0x80:
            return value
    raise InputError(_DAMAGED)


def _byte(stream: io.BytesIO) -> int:
    if not (byte := stream.read(1)):
        raise InputError(_DAMAGED)
    return byte[0]
