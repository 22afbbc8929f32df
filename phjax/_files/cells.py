"""The meaning of the text in a cell."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence

import numpy as np

from phjax._checks import EntryError
from phjax._files.disk import printable

MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "<na>", ".", "-", "?"}
_TRUTH = dict.fromkeys(("true", "t", "yes", "y"), 1.0) | dict.fromkeys(
    ("false", "f", "no", "n"), 0.0
)
_NUMBER = re.compile(r"[-+−]?((\d[\d.,'’\s]*|[.,]\d+)(e[-+]?\d+)?|inf(inity)?|∞)", re.IGNORECASE)
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}([{re.escape(mark)}'’\s]\d{{3}})+") for mark in ".,"
}


def is_number(cell: str) -> bool:
    return len(cell) < 400 and _NUMBER.fullmatch(cell.strip()) is not None


def is_missing(cell: str) -> bool:
    return cell.strip().lower() in MISSING


def is_value(cell: str) -> bool:
    return is_number(cell) or is_missing(cell) or cell.strip().lower() in _TRUTH


def could_be_grouped(cell: str, mark: str) -> bool:
    return _GROUPED[mark].fullmatch(cell.strip()) is not None


def decimal_mark(columns: dict[str, list[str]], delimiter: str | None) -> str:
    """From the numbers themselves; an error if they could be read both ways."""

    def marked(mark: str) -> Iterable[tuple[str, int, str]]:
        for name, cells in columns.items():
            yield from ((name, i, c) for i, c in enumerate(cells) if mark in c and is_number(c))

    def is_decimal(mark: str, other: str) -> bool:
        last = (
            c for _, _, c in marked(mark) if c.rfind(mark) > c.rfind(other) and c.count(mark) == 1
        )
        return any(not could_be_grouped(cell, mark) for cell in last)

    def is_grouping(mark: str, other: str) -> bool:
        return any(c.count(mark) > 1 or c.rfind(other) > c.rfind(mark) for _, _, c in marked(mark))

    comma, dot = next(iter(marked(",")), None), next(iter(marked(".")), None)
    if comma is None and (dot is None or delimiter != ";"):
        return "."
    if is_grouping(",", ".") or (comma is None and is_decimal(".", ",")):
        return "."
    if is_grouping(".", ",") or (dot is None and is_decimal(",", ".")):
        return ","
    if is_decimal(".", ",") and not is_decimal(",", "."):
        return "."
    name, row, cell = comma or dot  # type: ignore[misc]
    doubt = (
        "and other numbers have a point"
        if comma and dot
        else "which could have decimals or thousands"
    )
    raise EntryError(
        name,
        (row,),
        f"is '{printable(cell)}', {doubt}. Name the decimal mark: --decimal , or --decimal .",
    )


def parse_numbers(cells: Sequence[str], name: str, decimal: str) -> np.ndarray:
    """Missing values become NaN."""
    grouping, values = ",."[decimal == ","], np.empty(len(cells))
    for row, cell in enumerate(cells):
        try:
            if grouping in cell or "_" in cell:
                raise ValueError
            values[row] = float(cell.replace(decimal, "."))
        except ValueError:
            values[row] = _awkward_number(cell, name, row, decimal, grouping)
    return values


def _awkward_number(cell: str, name: str, row: int, decimal: str, grouping: str) -> float:
    if is_missing(cell):
        return np.nan
    whole, mark, fraction = cell.strip().replace("−", "-").replace("∞", "inf").partition(decimal)
    if could_be_grouped(whole, grouping):
        whole = re.sub(r"[^-\d]", "", whole)
    try:
        if is_number(cell) and grouping not in whole:
            return float(whole + "." * len(mark) + fraction)
    except ValueError:
        pass
    hint = f" with '{decimal}' as its decimal mark (--decimal)" * is_number(cell)
    raise EntryError(
        name, (row,), f"is '{printable(cell)}', which is not a number{hint}. Mend or remove it."
    )


def parse_events(cells: Sequence[str], observed: str | None) -> np.ndarray:
    """1 where the end was seen, 0 where it was not, and NaN where that is missing."""
    codes = {cell: _code(cell) for cell in dict.fromkeys(cells)}
    present = [code for code in codes.values() if code is not None]
    listed = ", ".join(
        sorted({printable(f"{c:g}" if isinstance(c, float) else c, 20) for c in present})[:6]
    )
    if observed is not None and _code(observed) not in present:
        raise EntryError(
            "event", (0,), f"is never '{printable(observed)}' (--event-value), only {listed}."
        )
    for cell, code in codes.items():
        if observed is None and code not in (None, 0.0, 1.0):
            raise EntryError(
                "event",
                (cells.index(cell),),
                f"is '{printable(cell)}'; events are coded {listed}, not 1/0 or yes/no. "
                "Say which value means that the end was seen, with --event-value.",
            )
    seen = 1.0 if observed is None else _code(observed)
    meanings = {
        cell: np.nan if code is None else float(code == seen) for cell, code in codes.items()
    }
    return np.array([meanings[cell] for cell in cells])


def _code(cell: str) -> float | str | None:
    text = cell.strip().lower()
    if text in MISSING:
        return None
    try:
        return float(text.replace(",", "."))
    except ValueError:
        return _TRUTH.get(text, text)
