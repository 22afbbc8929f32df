"""EMpht's sample files: numbers between white space, ended by -1."""

from __future__ import annotations

import re

import numpy as np

from phjax._errors import InputError
from phjax._jobs.warnings import announce
from phjax._reading.table import ArrayTable, check_row_count
from phjax._text import printable

LAYOUTS = ("times", "weighted", "censored", "censored-weighted")
# A row of a censored sample starts with its kind, which is one of these.
_RIGHT_CENSORED, _EXACT, _INTERVAL = "0", "1", "2"
_KINDS = (_RIGHT_CENSORED, _EXACT, _INTERVAL)
_ENDING = re.compile(rb"(^|\s)-1(\.0*(e\+?0+)?)?\s*\Z")
_ONLY_NUMBERS = re.compile(rb"[-+.\deE\s]*")


def is_empht(content: bytes) -> bool:
    return bool(_ENDING.search(content[-256:]) and _ONLY_NUMBERS.fullmatch(content[:4096]))


def empht_table(content: bytes, layout: str | None) -> ArrayTable:
    """Returns an EMpht sample as a table. With no `layout`, it guesses one and warns of that."""
    if not _ENDING.search(content[-256:]):
        raise InputError(
            "An EMpht sample file ends with -1, and this one does not. Is it cut short?"
        )
    check_row_count(content.count(b"\n") - 1)
    rows = [
        (n, line.split()) for n, line in enumerate(content.decode().splitlines(), 1) if line.strip()
    ]
    # The closing -1 is not data.
    rows[-1][1].pop()
    if layout is None:
        layout = _guessed_layout([row for row in rows if row[1]])
        announce(
            [
                f"The file ends in -1, so it was taken for an EMpht sample with the layout "
                f"'{layout}'. Confirm or change that with --empht; or, if it is no such file, "
                "name the --time."
            ]
        )
    if layout not in LAYOUTS:
        raise InputError(f"--empht must be one of {', '.join(LAYOUTS)}, not '{printable(layout)}'.")

    # A record may run over several lines, so the numbers are read as one stream.
    tokens = ((line, token) for line, row in rows for token in row)
    lines, records = [], []
    for line, first in tokens:
        try:
            kind = first if "censored" in layout else _EXACT
            if kind not in _KINDS:
                raise ValueError(kind)
            lower = float(next(tokens)[1] if "censored" in layout else first)
            if kind == _INTERVAL:
                upper = float(next(tokens)[1])
            else:
                upper = lower if kind == _EXACT else np.inf
            weight = float(next(tokens)[1]) if "weighted" in layout else 1.0
            records.append((lower, upper, weight))
        except (ValueError, StopIteration):
            raise InputError(
                f"Line {line} does not follow EMpht's layout '{layout}'. Name it with --empht."
            ) from None
        lines.append(line)
    lower, upper, weights = np.array(records).reshape(-1, 3).T
    columns = {"time": lower} if np.array_equal(lower, upper) else {"lower": lower, "upper": upper}
    if "weighted" in layout:
        columns["weight"] = weights
    table = ArrayTable(list(columns), list(columns.values()), lines)
    table.has_fixed_roles = True
    return table


def _guessed_layout(rows: list[tuple[int, list[str]]]) -> str:
    """Returns the one of `LAYOUTS` that the lengths of the lines imply, or refuses the file."""
    sizes = {len(row) for _, row in rows}
    if sizes <= {1}:
        return "times"
    flagged = all(row[0] in _KINDS for _, row in rows)
    # An interval has two bounds, and so one number more than the other kinds of row.
    lengths = {len(row) - (row[0] == _INTERVAL) for _, row in rows}
    if flagged and lengths == {3}:
        return "censored-weighted"
    if flagged and lengths == {2} and len(rows) > 2:
        return "censored"
    if sizes == {2} and not (flagged and lengths == {2}):
        return "weighted"
    raise InputError(
        f"Line {rows[0][0]}: this looks like an EMpht sample, but its layout is unclear. "
        f"Name it with --empht: {', '.join(LAYOUTS)}."
    )
