"""How hard the search tries."""

from __future__ import annotations

from typing import NamedTuple

from phjax._engine.search.halving import Schedule
from phjax._errors import InputError

_FULL_ORDER = 8


class Effort(NamedTuple):
    """`beam` fits are kept at each order, and `shuffles` rounds move their phases about."""

    beam: int
    starts: int
    shuffles: int
    steps: int

    def for_growth(self, order: int) -> Effort:
        """Short chains have few optima, which the moves that grow them find in few steps."""
        starts = self.starts * min(order, _FULL_ORDER) // _FULL_ORDER
        beam = min(self.beam, 1 + starts // 3)
        steps = self.steps * min(order + 1, 6) // 6
        return Effort(beam, starts, self.shuffles if starts >= 5 else 0, steps)

    def modes(self) -> tuple[int, int]:
        """How many starts add a mode to the best chain from two orders below, and from three."""
        return -(-3 * self.starts // 8), -(-self.starts // 4)

    def schedule(self, starts: int, size: int, tolerance: float = 1e-7) -> Schedule:
        """Successive halving; `size` is the order, with which the steps needed grow."""
        steps = self.steps + size * self.steps // 10
        kept = (max(starts // 2, self.beam), max(starts // 4, self.beam), self.beam)
        # A stage among a few costs more in calls than it saves in steps.
        stages = [(steps, count) for count in kept] if starts > 8 else [(2 * steps, self.beam)]
        return Schedule(tuple(stages), 10 * steps, tolerance)


EFFORTS = {
    "quick": Effort(beam=1, starts=2, shuffles=0, steps=8),
    "normal": Effort(beam=3, starts=8, shuffles=1, steps=12),
    "thorough": Effort(beam=6, starts=24, shuffles=4, steps=20),
}


def effort_level(name: str) -> Effort:
    if name not in EFFORTS:
        raise InputError(f"effort must be one of {', '.join(EFFORTS)}, not {name!r}.")
    return EFFORTS[name]
