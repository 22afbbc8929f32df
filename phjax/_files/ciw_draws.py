"""A distribution for Ciw that takes its times from phjax."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import ciw


class DrawnTimes(ciw.dists.Distribution):
    """Gives Ciw the next of some endless times, whenever it asks for one."""

    def __init__(self, new_times: Callable[[], Iterator[float]]) -> None:
        self._new_times, self._times = new_times, new_times()

    def __deepcopy__(self, memo: object) -> DrawnTimes:
        """Ciw copies this for each simulation, which must not get the same times as the last."""
        return DrawnTimes(self._new_times)

    def sample(self, t: float | None = None, ind: object = None) -> float:
        return next(self._times)
