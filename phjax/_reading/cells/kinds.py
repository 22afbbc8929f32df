"""What sort of thing a cell holds."""

from __future__ import annotations

import enum
import re

from phjax._reading.cells.codes import TRUTH
from phjax._reading.cells.dates import is_date, resembles_date
from phjax._reading.cells.measures import NANOSECONDS, unit_of
from phjax._reading.cells.numbers import LONGEST_VALUE, is_missing, is_number

# Such as "3 Tage", "about 5" or "1.2k": a quantity to a person, though not to phjax.
_ROUGH = re.compile(
    r"=.*|(?:[~≈$£€]|about |approx\.? |ca\.? )?(?:\d[\d.,:/ -]*+[^\W\d]*+\.?\s?){1,3}[*+]?",
    re.IGNORECASE,
)


class Kind(enum.Enum):
    """The sort of thing that a cell or a column holds. Each value is how a message names it."""

    EMPTY = "nothing"
    NUMBER = "numbers"
    DURATION = "durations"
    AMOUNT = "amounts"
    BOUNDS = "bounds"
    DATE = "dates"
    UNREADABLE = "quantities in a form that phjax cannot read"
    TEXT = "text"


def kind_of(text: str) -> Kind:
    if is_missing(text):
        return Kind.EMPTY
    if resembles_date(text):
        return Kind.DATE
    if is_number(text):
        return Kind.NUMBER
    unit = unit_of(text)
    if unit is None:
        rough = len(text) < LONGEST_VALUE and _ROUGH.fullmatch(text)
        return Kind.UNREADABLE if rough else Kind.TEXT
    if unit == NANOSECONDS:
        return Kind.DURATION
    return Kind.AMOUNT if unit else Kind.BOUNDS


def is_quantity(text: str) -> bool:
    """Whether the text is a number, a date, or any other measure that phjax can read."""
    if is_number(text):
        return True
    return any(map(str.isdigit, text)) and (is_date(text) or unit_of(text) is not None)


def is_one_value(text: str) -> bool:
    """Whether a text with spaces or commas in it belongs together, as "850 ms" does."""
    could_be_two = re.search(r"[\d+]\s+[<>≤≥$£€]?\d|\s\s", text) is not None
    return is_date(text) or (is_quantity(text) and not could_be_two)


def is_value(text: str) -> bool:
    """Whether the text is a quantity, a mark of a missing value, or a word such as "yes"."""
    return is_quantity(text) or is_missing(text) or text.strip().lower() in TRUTH
