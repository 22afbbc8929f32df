"""JSON with one object for each row: one to a line, or all in a list. Or a list of numbers."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator

import numpy as np

from phjax._errors import InputError
from phjax._files.disk import printable
from phjax._reading.table import ArrayTable, check_row_count
from phjax._targets.columns import float_of

_START = re.compile(rb'\s*(\[\s*)?\{\s*"')
_NUMBERS = re.compile(rb"\s*\[[-+.,\deE\s]*\]\s*")
_MOST_KEYS = 2**10


def is_json(content: bytes) -> bool:
    return bool(_START.match(content[:4096]) or _NUMBERS.fullmatch(content))


def json_table(content: bytes) -> ArrayTable:
    """A key within an object is named as outer.inner."""
    lines: list[int] | None = None
    if content.lstrip().startswith(b"["):
        records = _parsed(content, 1)
    else:
        check_row_count(content.count(b"\n") - 1)
        filled = {n: line for n, line in enumerate(content.splitlines(), 1) if line.strip()}
        lines, records = list(filled), [_parsed(line, n) for n, line in filled.items()]
    assert isinstance(records, list)
    if _NUMBERS.fullmatch(content):
        return ArrayTable(None, [np.fromiter(map(float_of, records), float)])
    columns: dict[str, np.ndarray] = {}
    for row, record in enumerate(records):
        if not isinstance(record, dict):
            place = f"Line {lines[row]}" if lines else f"Row {row + 1}"
            raise InputError(f'{place} is not a JSON object such as {{"time": 1.5}}. Mend it.')
        for key, value in _flattened(record, ""):
            if key not in columns:
                if len(columns) == _MOST_KEYS:
                    raise InputError(f"The file has more than {_MOST_KEYS:,} keys. Keep fewer.")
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
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{key}.")
        else:
            yield prefix + key, json.dumps(value) if isinstance(value, list) else value
