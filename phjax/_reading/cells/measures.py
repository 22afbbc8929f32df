"""A number, a duration or an amount, known exactly or only by its bounds."""

from __future__ import annotations

import enum
import math
import re
from typing import NamedTuple

from phjax._reading.cells.durations import is_rigid, parse_duration
from phjax._reading.cells.numbers import (
    LONGEST_VALUE,
    CellError,
    is_missing,
    is_number,
    parse_number,
)

# The unit of every duration while it is read. That of an amount is its currency.
NANOSECONDS, NO_UNIT = "nanoseconds", ""


class Form(enum.IntEnum):
    """The way a cell states its value: exactly (5), as a band (2-5), or by one bound (>5, 5+)."""

    EXACT = enum.auto()
    BAND = enum.auto()
    ABOVE = enum.auto()
    AT_LEAST = enum.auto()
    BELOW = enum.auto()
    AT_MOST = enum.auto()


class Measure(NamedTuple):
    """The value of one cell, as a lower and an upper bound that are equal if it is exact.

    `unit` is `NANOSECONDS` for a duration, the currency for an amount, and otherwise `NO_UNIT`.
    """

    lower: float
    upper: float
    unit: str = NO_UNIT
    form: Form = Form.EXACT


class Notation(NamedTuple):
    """The conventions that a cell alone may not show: the decimal mark, and what 12:30 counts."""

    decimal: str
    clock: str | None


MISSING_MEASURE = Measure(math.nan, math.nan)
UNSAVED = "a formula with no saved value. Open the file in a spreadsheet program, and save it."

_CURRENCY = (
    r"[A-Z]{0,3}[$£€¥₹₩₽₺₪₫฿₦₱]|kr\.?|zł|Kč|Fr\.|Rs\.?|USD|EUR|GBP|JPY|CHF|CAD|AUD|NZD|CNY|HKD|SGD"
    r"|INR|KRW|SEK|NOK|DKK|ISK|PLN|CZK|HUF|RON|TRY|RUB|ILS|BRL|MXN|ARS|CLP|COP|ZAR|NGN|IDR|THB"
)
_AMOUNTS = (
    re.compile(rf"(?P<sign>[-−(]?)(?P<currency>{_CURRENCY})\s*(?P<number>[^()]+)\)?"),
    re.compile(rf"(?P<sign>\(?)(?P<number>[^()]+?)\s*(?P<currency>{_CURRENCY})\)?"),
)
# Accountants write a negative amount in brackets.
_DEBIT = re.compile(r"\((\d+(?:\.\d+)?|[1-9]\d{0,2}(?:,\d{3})+(?:\.\d+)?|[\d.]+\.\d{3},\d+)\)")
_MARKS = {
    form: re.compile(pattern, re.IGNORECASE)
    for form, pattern in {
        Form.AT_LEAST: r"(?:>=|≥|at least )(.+)|([^+]+)\+([^+\d]*)|(.+) (?:or|and|&) "
        r"(?:more|over|above|longer|up)",
        Form.ABOVE: r"(?:>|over |above |more than |longer than )(.+)",
        Form.AT_MOST: r"(?:<=|≤|at most |up to )(.+)|(.+) (?:or|and|&) (?:less|fewer|under|below)",
        Form.BELOW: r"(?:<|under |below |less than )(.+)",
    }.items()
}
_BANDS = (
    re.compile(r"[(\[]\s*(.+?)\s*(?:,\s+|;\s*)(.+?)\s*[)\]]"),
    re.compile(r"[(\[]([^,]+),([^,]+)[)\]]"),
    re.compile(r"(.+?)\s*(?:(?<![eE])-|[–—]|\.\.|\sto\s)\s*<?(.+)"),
)
_DIGIT_RUN = re.compile(r"\d(?:[\d.,'’\s]*\d)?")


def parse_measure(text: str, notation: Notation) -> Measure:
    """Returns the measure in a stripped text, or raises `CellError` with the reason."""
    if is_missing(text):
        return MISSING_MEASURE
    if is_formula(text):
        raise CellError(UNSAVED)
    measure = _measure(text, notation) if len(text) < LONGEST_VALUE else None
    if measure is None:
        raise CellError("which is not a number, a duration or an amount. Mend or remove it.")
    return measure


def is_formula(text: str) -> bool:
    return text.startswith("=")


def unit_of(text: str) -> str | None:
    """Returns the text's unit if it is a measure under either decimal mark, and otherwise None."""
    text = text.strip()
    if len(text) >= LONGEST_VALUE:
        return None
    for decimal in ".,":
        try:
            measure = _measure(text, Notation(decimal, "mm:ss"))
        except CellError:
            continue
        return None if measure is None else measure.unit
    # The text has the form of a measure but is faulty. It counts as one, so that the fault is
    # reported when the column is read.
    return NO_UNIT


def numbers_in(text: str) -> list[str]:
    """Returns the numbers in a cell that are evidence of the file's decimal mark."""
    if is_number(text):
        return [text]
    if is_rigid(text) or unit_of(text) is None:
        return []
    if debit := _DEBIT.fullmatch(text):
        return [debit[1]]
    band = _BANDS[0].fullmatch(text) or _BANDS[1].fullmatch(text)
    return [run for part in (band.groups() if band else [text]) for run in _DIGIT_RUN.findall(part)]


def has_currency(text: str) -> bool:
    return re.search(_CURRENCY, text) is not None


def _measure(text: str, notation: Notation) -> Measure | None:
    """Tries the text as an exact value, then as one bound, then as a band; None if all fail."""
    if exact := _exact(text, notation):
        return exact
    for form, pattern in _MARKS.items():
        match = pattern.fullmatch(text)
        if match is None:
            continue
        without_mark = "".join(filter(None, match.groups())).strip()
        if bound := _exact(without_mark, notation):
            if form in (Form.BELOW, Form.AT_MOST):
                return bound._replace(lower=0.0, form=form)
            return bound._replace(upper=math.inf, form=form)
    for pattern in _BANDS:
        match = pattern.fullmatch(text)
        band = _band(match[1], match[2], notation) if match else None
        if band is not None:
            return band
    return None


def _exact(text: str, notation: Notation) -> Measure | None:
    """Returns the measure of a single number, duration or amount of money, or else None."""
    value: float | None
    if is_number(text):
        value = parse_number(text, notation.decimal)
        return Measure(value, value)
    if (value := parse_duration(text, *notation)) is not None:
        return Measure(value, value, NANOSECONDS)
    if match := _DEBIT.fullmatch(text):
        value = -parse_number(match[1], notation.decimal)
        return Measure(value, value)
    for pattern in _AMOUNTS:
        if (match := pattern.fullmatch(text)) and is_number(match["number"]):
            value = parse_number(match["number"], notation.decimal) * (-1 if match["sign"] else 1)
            return Measure(value, value, match["currency"])
    return None


def _band(first: str, last: str, notation: Notation) -> Measure | None:
    # In "2-5 days" the unit is that of both ends.
    if is_number(first) and (ending := re.fullmatch(r"[\d.,]+(\s*[^\W\d]+)", last)):
        first += ending[1]
    lower, upper = _exact(first, notation), _exact(last, notation)
    if lower is None or upper is None:
        return None
    units = {end.unit for end in (lower, upper) if end.unit or 0 < end.lower < math.inf}
    if len(units - {NO_UNIT}) > 1 or units == {NO_UNIT, NANOSECONDS}:
        raise CellError("a band whose ends are not in one kind of unit. Give each end its unit.")
    if upper.upper < lower.lower:
        raise CellError("a band that ends before it starts. Mend or remove it.")
    # To take in zero, pandas starts the first band below it.
    least = max(lower.lower, 0.0) if upper.upper > 0 else lower.lower
    return Measure(least, upper.upper, lower.unit or upper.unit, Form.BAND)
