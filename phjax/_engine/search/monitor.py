"""What a search tells its caller as it goes."""

from __future__ import annotations

import collections
from collections.abc import Callable

from phjax._engine.models.structure import Point

# An interrupted fit looks for its best point in this many of the latest batches.
_KEPT_BATCHES = 8


class Monitor:
    """The callbacks of a search, and its best points so far.

    Attributes:
        between_calls: Runs between calls of compiled code, and may raise to stop the search.
        on_order: Is told each order that growth has finished.
    """

    def __init__(
        self,
        between_calls: Callable[[], None] = lambda: None,
        on_order: Callable[[int], object] = lambda order: None,
    ) -> None:
        self.between_calls, self.on_order = between_calls, on_order
        self._batches: collections.deque[Callable[[], Point]] = collections.deque(
            maxlen=_KEPT_BATCHES
        )

    def follow(self, leader: Callable[[], Point]) -> None:
        """Follows a batch that is about to run. `leader` gives its best point at any time."""
        self._batches.append(leader)

    def leaders(self) -> list[Point]:
        """The best point so far of each of the latest batches."""
        return [leader() for leader in self._batches]
