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
    """What a warning is about, so that no code has to read its English. See `FitWarning`."""

    DATA = "data"
    STATUS = "status"
    MISFIT = "misfit"
    REJECTED = "rejected"
    EXTRAPOLATED = "extrapolated"
    UNFITTED = "unfitted"
    INTERVAL = "interval"


class WarningText(str):
    """The words of a warning, which also carry its kind."""

    kind: WarningKind

    def __new__(cls, text: str, kind: WarningKind = WarningKind.DATA) -> Self:
        warning = super().__new__(cls, text)
        warning.kind = kind
        return warning


class FitWarning(UserWarning):
    """Something about a fit that its user should know. `Result.warnings` keeps the same text.

    The wording may change between releases, so let a program test `kind` instead.

    Attributes:
        kind: One of these strings. Later releases may add others.

            - "data": something in the data, or in how it was read, is doubtful.
            - "status": the solver did not converge, or the constraints were not met.
            - "misfit": the model does not suit the data. A family's own remarks are of this kind.
            - "rejected": a statistical test rejects the fit.
            - "extrapolated": the data does not determine some of the fit's figures.
            - "unfitted": some candidates or groups failed, or were left out for lack of time.
            - "interval": a confidence interval may not be trusted.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings(record=True, action="always") as caught:
        ...     result = ph.fit([2.0, 2.0], order=1)
        >>> caught[0].message.kind, result.warnings[0][:32]
        ('misfit', 'There is only one distinct time ')
    """

    kind: str = WarningKind.DATA.value


def of_kind(kind: WarningKind, messages: Iterable[str]) -> list[str]:
    """The messages as warnings of this kind, but for any that already have a kind."""
    return [each if isinstance(each, WarningText) else WarningText(each, kind) for each in messages]


def has_kind(kind: WarningKind, messages: Iterable[str]) -> bool:
    return any(isinstance(each, WarningText) and each.kind is kind for each in messages)


def announce(messages: Iterable[str]) -> None:
    """Issues each message as a warning that points at the line that called phjax.

    A message with no kind, such as the reader's, is taken to be about the data.
    """
    frame, level = inspect.currentframe(), 1
    while frame is not None and package_of(frame) in _OWN_PACKAGES:
        frame, level = frame.f_back, level + 1
    for message in messages:
        warning = FitWarning(escaped(message))
        if isinstance(message, WarningText):
            warning.kind = message.kind.value
        warnings.warn(warning, stacklevel=level)
