"""The one place where messages become warnings."""

from __future__ import annotations

import enum
import inspect
import warnings
from collections.abc import Iterable
from typing import Self

from phjax._jobs.blame import package_of
from phjax._text import escaped

# Their frames lie between a call of phjax and its warning. Equinox's are those of a constructor.
_OWN_PACKAGES = ("phjax", "contextlib", "equinox")


class WarningKind(enum.StrEnum):
    """What a warning is about, so that no code has to read its English."""

    REJECTED = "rejected"
    OTHER = "other"


class WarningText(str):
    """The words of a warning, which also carry its kind."""

    kind: WarningKind

    def __new__(cls, text: str, kind: WarningKind = WarningKind.OTHER) -> Self:
        warning = super().__new__(cls, text)
        warning.kind = kind
        return warning


class FitWarning(UserWarning):
    """Something about a fit that its user should know. `Result.warnings` keeps the same text.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings(action="ignore", category=ph.FitWarning):
        ...     result = ph.fit([2.0, 2.0], order=1)
        >>> result.warnings[0][:32]
        'There is only one distinct time '
    """


def announce(messages: Iterable[str]) -> None:
    """Each warning points at the line that called phjax."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and package_of(frame) in _OWN_PACKAGES:
        frame, level = frame.f_back, level + 1
    for message in messages:
        warnings.warn(escaped(message), FitWarning, stacklevel=level)
