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
    """The same for all spellings of one code, and None if it is missing."""
    text = text.strip().lower()
    if text in MISSING:
        return None
    try:
        return float(text.replace(",", "."))
    except ValueError:
        return TRUTH.get(text, text)


def listed(texts: Iterable[str], most: int = 6) -> str:
    """One spelling of each code, as the file has it."""
    spellings = {code_of(text): text.removesuffix(".0") for text in texts}
    shown = sorted(printable(text, 20) for code, text in spellings.items() if code is not None)
    return ", ".join(shown[:most]) + (", ..." if len(shown) > most else "")
