"""Thrift's compact protocol, in which a Parquet file writes its footer and its pages' headers."""

from __future__ import annotations

import io
from typing import Any

from phjax._errors import InputError

_BOOLEANS, _BYTE, _INTEGERS, _DOUBLE, _BINARY, _LIST, _STRUCT = (1, 2), 3, (4, 5, 6), 7, 8, 9, 12
_LONG_LIST = 15
_DAMAGED = "its metadata is damaged"


def read_struct(stream: io.BytesIO) -> dict[int, Any]:
    """Reads one struct, and returns its whole numbers, lists and inner structs by field number."""
    fields: dict[int, Any] = {}
    number = 0
    while mark := _byte(stream):
        # A field's first byte holds its type, and its number as a step from the previous field's. A
        # step of 0 means that the number follows in full.
        step, kind = divmod(mark, 16)
        number = number + step if step else _value(stream, _INTEGERS[0])
        # A boolean field has its value in its mark.
        if kind not in _BOOLEANS:
            fields[number] = _value(stream, kind)
    return fields


def _value(stream: io.BytesIO, kind: int) -> Any:
    """Reads one value of this kind, and returns it, or None if the kind is only skipped."""
    if kind in _INTEGERS:
        # Zigzag coding stores 0, -1, 1, -2 and so on as 0, 1, 2, 3.
        zigzag = _unsigned(stream)
        return (zigzag >> 1) ^ -(zigzag & 1)
    if kind == _STRUCT:
        return read_struct(stream)
    if kind == _LIST:
        length, kind = divmod(_byte(stream), 16)
        length = _unsigned(stream) if length == _LONG_LIST else length
        return [_value(stream, kind) for _ in range(length)]
    if kind == _BINARY:
        stream.seek(_unsigned(stream), io.SEEK_CUR)
    elif kind in (*_BOOLEANS, _BYTE, _DOUBLE):
        for _ in range(8 if kind == _DOUBLE else 1):
            _byte(stream)
    else:
        raise InputError(_DAMAGED)
    return None


def _unsigned(stream: io.BytesIO) -> int:
    """Reads a number of up to ten bytes, with seven bits in each and the lowest bits first."""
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
