"""How hard the search tries."""

from __future__ import annotations

from typing import NamedTuple

from phjax._engine.search.halving import Schedule
from phjax._errors import InputError

# A race among no more starts than this has a single stage.
_FEW_STARTS = 8


class Effort(NamedTuple):
    """The sizes of a search: how many starts it tries, how far they run, and how many it keeps.

    Attributes:
        beam: How many fits are kept at each order.
        starts: The unit in which starts are counted.
        shuffles: How many rounds of new starts are made from the winners.
        steps: The unit in which the stages of a race are counted.
        least_gain: A shuffle that lowers the merit by this much earns another.
    """

    beam: int
    starts: int
    shuffles: int
    steps: int
    least_gain: float = 1e-5

    def schedule(self, starts: int, size: int, tolerance: float = 1e-7) -> Schedule:
        """The schedule of a race by successive halving, among this many starts.

        `size` measures the model, as its order does. A larger model gets more steps in each stage.
        """
        steps = self.steps + size * self.steps // 10
        if starts > _FEW_STARTS:
            kept = (max(starts // 2, self.beam), max(starts // 4, self.beam), self.beam)
            stages = [(steps, count) for count in kept]
        else:
            # A stage among a few costs more in calls than it saves in steps.
            stages = [(2 * steps, self.beam)]
        return Schedule(tuple(stages), max_steps=10 * steps, tolerance=tolerance)


EFFORTS = {
    "quick": Effort(beam=1, starts=2, shuffles=0, steps=8),
    "normal": Effort(beam=3, starts=8, shuffles=1, steps=12),
    "thorough": Effort(beam=6, starts=24, shuffles=4, steps=20),
}


def usual_size(order: int) -> int:
    """The size for `Effort.schedule` of a model with about two parameters for each order."""
    return max(2 * order, 8)


def effort_level(name: str) -> Effort:
    """The effort that a user has asked for by name."""
    if name not in EFFORTS:
        raise InputError(f"effort must be one of {', '.join(EFFORTS)}, not {name!r}.")
    return EFFORTS[name]
