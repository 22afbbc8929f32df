"""A distribution for Ciw that takes its times from phjax."""

from __future__ import annotations

from collections.abc import Iterator

import ciw


class DrawnTimes(ciw.dists.Distribution):
    """Gives Ciw the next of some endless times, whenever it asks for one."""

    def __init__(self, times: Iterator[float]) -> None:
        self._times = times

    def sample(self, t: float | None = None, ind: object = None) -> float:
        return next(self._times)
