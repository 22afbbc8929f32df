"""Lays out the lines of a printed summary."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable

from phjax._text import escaped, for_terminal


def aligned(rows: dict[str, str]) -> list[str]:
    """A line for each name and its value, with the values in one column."""
    return [for_terminal(f"  {escaped(name):<16} {escaped(value)}") for name, value in rows.items()]


def remark_lines(notes: Iterable[str], warnings: Iterable[str]) -> list[str]:
    """The notes and then the warnings, each labelled and wrapped."""
    texts = [f"Note: {note}" for note in notes] + [f"Warning: {warning}" for warning in warnings]
    return [
        textwrap.fill(for_terminal(escaped(text)), 100, subsequent_indent="  ") for text in texts
    ]
