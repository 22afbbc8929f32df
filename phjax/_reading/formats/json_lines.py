"""JSON with an object on each line, or with one list of objects, of values or of rows."""

from __future__ import annotations

import contextlib
import json
import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from phjax._durations.targets.columns import float_of
from phjax._errors import InputError
from phjax._reading.table import EXACT_WHOLES, ArrayTable, check_row_count, hashable_cells
from phjax._text import printable

_START = re.compile(rb'\s*(\[\s*)?\{\s*"')
# This is surely meant as JSON, whereas other text in brackets may be a heading or a band.
_NUMBERS = re.compile(rb"\s*\[(?:[-+.,\deE\s]++|null|NaN|Infinity)*+\]\s*")
_CUT_SHORT = re.compile(rb"\s*\[\s*[-\d][^\])]*+")
_BRACKET = re.compile(rb"\s*\[")
_MOST_KEYS = 2**10
_CELL_BYTES = 8
# What Python takes for a parsed value, and for a list or an object. A file's parsed values may take
# several times the table's limit, since they are soon let go.
_VALUE_BYTES, _CONTAINER_BYTES, _PARSED_FACTOR = 32, 64, 8
_LONGEST_KEY = 4096


def json_table(content: bytes, limit: int) -> ArrayTable | None:
    """Returns the table in a JSON text, or None if it is not JSON. It may take `limit` bytes."""
    has_objects = _START.match(content[:4096])
    is_list = _BRACKET.match(content)
    if not (is_list or has_objects):
        return None
    # The memory that parsing would take is estimated first, from the punctuation.
    containers = content.count(b"[") + content.count(b"{")
    if _VALUE_BYTES * content.count(b",") + _CONTAINER_BYTES * containers > _PARSED_FACTOR * limit:
        raise InputError("The file holds too many values to read as JSON. Save it as CSV.")
    if not is_list:
        check_row_count(content.count(b"\n") - 1)
        filled = {n: line for n, line in enumerate(content.splitlines(), 1) if line.strip()}
        return _of_objects([_parsed(line, n) for n, line in filled.items()], list(filled), limit)
    items = None
    if has_objects or _NUMBERS.fullmatch(content) or _CUT_SHORT.fullmatch(content):
        items = _parsed(content, 1)
    else:
        with contextlib.suppress(InputError):
            items = _parsed(content, 1)
    if not isinstance(items, list):
        return None
    kinds = set(map(type, items))
    if dict in kinds:
        return _of_objects(items, None, limit)
    return _of_rows(items) if list in kinds else ArrayTable(None, [_cells(items)])


def _cells(values: Sequence[object]) -> np.ndarray:
    """Returns the values as floats if that loses nothing, and otherwise as objects."""
    if set(map(type, values)) <= {int, float}:
        numbers = np.fromiter(map(float_of, values), float)
        if not np.any(abs(numbers) >= EXACT_WHOLES):
            return numbers
    return hashable_cells(np.fromiter(values, object, len(values)))


def _of_rows(rows: list[Any]) -> ArrayTable:
    for number, row in enumerate(rows, 1):
        if not isinstance(row, list) or len(row) != len(rows[0]) or len(row) > _MOST_KEYS:
            raise InputError(
                f"Row {number} is not a list of at most {_MOST_KEYS:,} values, and as many as in "
                "the other rows. Mend it."
            )
    return ArrayTable(None, list(map(_cells, zip(*rows, strict=True))))


def _of_objects(records: list[Any], lines: list[int] | None, limit: int) -> ArrayTable:
    """Returns a table with a column for each key. A nested key is named as outer.inner."""
    if len(records) == 1 and records[0] and set(map(type, records[0].values())) == {list}:
        # As one row, a list of two numbers would be taken for a band.
        raise InputError(
            "The file is one JSON object with a list for each column. Write an object for each "
            "row, as pandas does with orient='records'."
        )
    most_keys = min(_MOST_KEYS, limit // (_CELL_BYTES * len(records)))
    columns: dict[str, np.ndarray] = {}
    for row, record in enumerate(records):
        if not isinstance(record, dict):
            place = f"Line {lines[row]}" if lines else f"Row {row + 1}"
            raise InputError(f'{place} is not a JSON object such as {{"time": 1.5}}. Mend it.')
        for key, value in _flattened(record, ""):
            if key not in columns:
                if len(columns) == most_keys:
                    raise InputError(
                        f"The file has more than {most_keys:,} keys, the limit for its number of "
                        "rows. Keep fewer."
                    )
                columns[key] = np.full(len(records), None)
            columns[key][row] = value
    return ArrayTable(list(columns), list(columns.values()), lines)


def _parsed(text: bytes, line: int) -> object:
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        line += getattr(error, "lineno", 1) - 1
        raise InputError(
            f"Line {line} is not valid JSON ({printable(getattr(error, 'msg', error))}). "
            "Put one whole object on each line."
        ) from None


def _flattened(record: dict[str, object], prefix: str) -> Iterator[tuple[str, object]]:
    for key, value in record.items():
        if len(prefix) + len(key) > _LONGEST_KEY:
            raise InputError(f"The key '{printable(prefix + key)}' is too long. Shorten it.")
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{key}.")
        else:
            yield prefix + key, json.dumps(value) if isinstance(value, list) else value
