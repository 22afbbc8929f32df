"""Time limits and interruption of long work."""

from __future__ import annotations

import math
import numbers
import time

from phjax._errors import InputError


class Stopped(Exception):
    """The signal that ends long work when the time is up, or the user has interrupted."""


class Deadline:
    """The moment at which long work must stop.

    It is in wall-clock time, so that it means the same in another process.
    """

    def __init__(self, moment: float = math.inf) -> None:
        self.moment = moment

    @classmethod
    def after(cls, time_limit: float | None) -> Deadline:
        """The deadline that is `time_limit` seconds from now. With None, it never comes."""
        if time_limit is None:
            return cls()
        if not (isinstance(time_limit, numbers.Real) and 0 < time_limit < math.inf):
            raise InputError(f"time_limit must be a positive, finite number, not {time_limit!r}.")
        return cls(time.time() + time_limit)

    def check(self) -> None:
        """Raises `Stopped` if the deadline has passed."""
        if time.time() >= self.moment:
            raise Stopped

    def expire(self) -> None:
        """Makes the deadline pass now, so that all work that shares it stops at its next check."""
        self.moment = 0.0
