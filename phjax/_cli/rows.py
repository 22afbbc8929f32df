"""The flag --at, which gives the covariates of one row of a regression."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Sequence

from phjax._errors import InputError
from phjax._reading.cells.measures import NANOSECONDS, NO_UNIT, Form, Notation, parse_measure
from phjax._reading.cells.numbers import CellError
from phjax._regression.result import Regression
from phjax._text import printable

_NEXT_PAIR = re.compile(r",(?=[^,=]*=)|\Z")
_TRUTHS = {"true": 1.0, "false": 0.0}


def parse_row(at: str | None, fit: Regression) -> dict[str, float | str]:
    """Reads `NAME=VALUE,...`.

    Names and levels may themselves hold commas and equals signs, and a level may look like a
    number. So the fit's own names and levels are tried first, and the longest that fits is taken.
    """
    coding, rest = fit._coding, at or ""
    row: dict[str, float | str] = {}
    while rest or not row:
        name, rest = _name_and_rest(rest, coding.variables)
        if name in row:
            raise InputError(f"--at gives '{printable(name)}' twice.")
        labels = coding.formula.known_labels(name) if coding.formula else []
        row[name], rest = _value_and_rest(rest, labels, coding.variables)
    return row


def _name_and_rest(text: str, variables: Sequence[str]) -> tuple[str, str]:
    if known := _known_name(text, variables):
        return known
    name, equals, rest = text.partition("=")
    if not equals:
        example = ",".join(f"{printable(name)}=..." for name in variables)
        raise InputError(f"This is a regression: give one row's covariates, as --at {example}")
    return name.strip(), rest


def _known_name(text: str, variables: Sequence[str]) -> tuple[str, str] | None:
    """Returns the longest variable that starts the text as "name=", and the rest; or None."""
    for name in sorted(variables, key=len, reverse=True):
        if match := re.match(rf"\s*{re.escape(name)}\s*=", text):
            return name, text[match.end() :]
    return None


def _value_and_rest(
    text: str, labels: Sequence[object], variables: Sequence[str]
) -> tuple[float | str, str]:
    """Returns the value at the start of the text, and what follows its comma."""

    def ends_a_value(rest: str) -> bool:
        is_known = rest.startswith(",") and _known_name(rest[1:], variables) is not None
        return is_known or _NEXT_PAIR.match(rest) is not None

    levels = [label for label in labels if isinstance(label, str)]
    for start in (text, text.lstrip()):
        for level in sorted(levels, key=len, reverse=True):
            rest = start[len(level) :].lstrip()
            if start.startswith(level) and ends_a_value(rest):
                return level, rest[1:]

    # No known level fits, so the value runs up to the comma that starts the next pair.
    commas = (match.start() for match in re.finditer(",", text))
    end = next((comma for comma in commas if ends_a_value(text[comma:])), len(text))
    value, rest = text[:end].strip(), text[end + 1 :]
    if levels and len(levels) == len(labels):
        # All the covariate's labels are text, so this is one too, even if it looks like a number.
        return value, rest
    return _number_or_label(value), rest


def _number_or_label(text: str) -> float | str:
    """Returns the number that the text stands for, or else the text.

    As in a file's covariates, a percentage counts points, and a length of time counts seconds.
    """
    if text.lower() in _TRUTHS:
        return _TRUTHS[text.lower()]
    with contextlib.suppress(ValueError):
        return float(text.removesuffix("%"))
    with contextlib.suppress(CellError):
        amount = parse_measure(text, Notation(decimal=".", clock=None))
        if amount.form is Form.EXACT and amount.unit != NO_UNIT:
            return amount.lower / (1e9 if amount.unit == NANOSECONDS else 1)
    return text
