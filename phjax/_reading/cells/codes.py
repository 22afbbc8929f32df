"""The codes of a column that sorts rows into a few classes."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TypeAlias

from phjax._reading.cells.numbers import MISSING
from phjax._text import printable

Code: TypeAlias = float | str

TRUTH = dict.fromkeys(("true", "t", "yes", "y"), 1.0) | dict.fromkeys(
    ("false", "f", "no", "n"), 0.0
)


def code_of(text: str) -> Code | None:
    """Returns one value for all spellings of a code, such as 1, "1.0" and "yes", or else None.

    None stands for a missing value.
    """
    text = text.strip().lower()
    if text in MISSING:
        return None
    try:
        return float(text.replace(",", "."))
    except ValueError:
        return TRUTH.get(text, text)


def listed(texts: Iterable[str], most: int = 6) -> str:
    """Returns the distinct codes as a list for a message, each spelt as in the file."""
    spellings = {code_of(text): text.removesuffix(".0") for text in texts}
    shown = sorted(printable(text, 20) for code, text in spellings.items() if code is not None)
    return ", ".join(shown[:most]) + (", ..." if len(shown) > most else "")
