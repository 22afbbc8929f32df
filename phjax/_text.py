"""Users' text, made safe to show. Every label on its way to a terminal or a plot passes here.

A label from a file may hold control characters, which could rewrite a terminal's screen or title.
They are shown as escapes, such as `\\x1b`. Results, records and JSON keep a label as it was.
"""

from __future__ import annotations

import sys
from typing import TextIO


def escaped(label: object) -> str:
    """Returns the label on one line, with an escape for each character that cannot be seen."""
    text = str(label)
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def printable(label: object, most: int = 60) -> str:
    """Returns the escaped label, cut short after `most` characters."""
    text = str(label)
    return f"{escaped(text[:most])}..." if len(text) > most else escaped(text)


def for_terminal(text: str, stream: TextIO | None = None) -> str:
    """Returns the text with each line escaped, and with escapes for letters the stream lacks.

    The stream is standard output unless another is given.
    """
    encoding = getattr(stream or sys.stdout, "encoding", None) or "utf-8"
    lines = "\n".join(map(escaped, text.split("\n")))
    return lines.encode(encoding, "backslashreplace").decode(encoding)


def for_plot(label: object) -> str:
    """Returns the label in a form that matplotlib shows as it is.

    matplotlib reads text between two dollar signs as mathematics, and leaves a label that starts
    with an underscore out of the legend.
    """
    text = printable(label, 100)
    if text.startswith("_"):
        text = f" {text}"
    return text.replace("$", r"\$")
