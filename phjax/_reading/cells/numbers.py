"""Plain numbers, their decimal mark, and missing values."""

from __future__ import annotations

import re
from collections.abc import Collection

from phjax._errors import InputError

MISSING = {"", "na", "n/a", "#n/a", "nan", "nat", "null", "none", "<na>", ".", "-", "?"}
# A text of this many characters is never taken for a value, which bounds the cost of parsing it.
LONGEST_VALUE = 400

_NUMBER = re.compile(r"[-+−]?((\d[\d.,'’\s]*|[.,]\d+)(e[-+]?\d+)?|inf(inity)?|∞)", re.IGNORECASE)
# The second form is India's: 12,34,567.
_GROUPED = {
    mark: re.compile(
        rf"[-+]?[1-9](\d{{0,2}}([{re.escape(mark)}'’\s]\d{{3}})+"
        rf"|\d?({re.escape(mark)}\d\d)+{re.escape(mark)}\d{{3}})"
    )
    for mark in ".,"
}


class CellError(InputError):
    """The error for a cell that cannot be read.

    Its message continues a sentence that quotes the cell.
    """


def is_number(text: str) -> bool:
    return len(text) < LONGEST_VALUE and _NUMBER.fullmatch(text.strip()) is not None


def is_missing(text: str) -> bool:
    return text.strip().lower() in MISSING


def could_be_grouped(text: str, mark: str) -> bool:
    """Whether the text could be a whole number with `mark` between its thousands."""
    return _GROUPED[mark].fullmatch(text.strip()) is not None


def decimal_mark(numbers: Collection[str], point_may_group: bool) -> str | None:
    """Returns the decimal mark of these numbers, or None if they could be read both ways.

    `point_may_group` says that there is reason to suspect that 1.250 means 1250.
    """
    marked = {mark: [number for number in numbers if mark in number] for mark in ".,"}

    def is_decimal(mark: str, other: str) -> bool:
        """Whether some number has `mark` where it cannot be separating thousands."""
        last = (n for n in marked[mark] if n.rfind(mark) > n.rfind(other) and n.count(mark) == 1)
        return any(not could_be_grouped(number, mark) for number in last)

    def is_grouping(mark: str, other: str) -> bool:
        """Whether some number has `mark` twice, or before the other mark."""
        return any(n.count(mark) > 1 or n.rfind(other) > n.rfind(mark) for n in marked[mark])

    if not marked[","] and not (marked["."] and point_may_group):
        return "."
    if is_grouping(",", ".") or (not marked[","] and is_decimal(".", ",")):
        return "."
    if is_grouping(".", ",") or (not marked["."] and is_decimal(",", ".")):
        return ","
    return "." if is_decimal(".", ",") and not is_decimal(",", ".") else None


def grouping_mark(decimal: str) -> str:
    return "." if decimal == "," else ","


def parse_number(text: str, decimal: str) -> float:
    """Returns the value of a text that passes `is_number`, given the decimal mark."""
    grouping = grouping_mark(decimal)
    whole, mark, fraction = text.strip().replace("−", "-").replace("∞", "inf").partition(decimal)
    if could_be_grouped(whole, grouping):
        whole = re.sub(r"[^-\d]", "", whole)
    try:
        if grouping not in whole:
            return float(f"{whole}.{fraction}" if mark else whole)
    except ValueError:
        pass
    raise CellError(
        f"which is not a number with '{decimal}' as its decimal mark. Mend it, or use --decimal."
    )
