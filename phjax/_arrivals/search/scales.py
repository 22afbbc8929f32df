"""The speeds that random starts are drawn from."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from phjax._arrivals.data import Counts, Trace
from phjax._durations.targets.base import AbstractTarget, view_of
from phjax._engine.data import Target

# These levels reach far into both tails, where a rare kind of gap may deserve a state of its own.
_LEVELS = 1 / (1 + np.exp(-np.linspace(-2, 2, 41) * (1 + np.linspace(-2, 2, 41) ** 2 / 2)))
# A state lasts for between one arrival and so many powers of ten of them.
_DECADES_OF_LASTING = 2.5


class Scales(NamedTuple):
    """What a random start needs to know of the data.

    Attributes:
        mean: The mean gap.
        gaps: Some typical gaps, both short and long.
        resolved: The least number of arrivals over which the data can show a change of state.
    """

    mean: float
    gaps: Float[np.ndarray, " levels"]
    resolved: float = 1.0

    @classmethod
    def of(cls, data: Target | None) -> Scales:
        if isinstance(data, Trace):
            return cls(float(np.mean(data.gaps)), np.quantile(np.asarray(data.gaps), _LEVELS))
        if isinstance(data, Counts):
            numbers, width = np.asarray(data.numbers), float(data.width)
            typical = np.quantile(numbers, _LEVELS) + min(numbers.mean(), 1) * _LEVELS
            return cls(width / numbers.mean(), width / typical, 1 + numbers.mean())
        mean = float(view_of(data).scale()) if isinstance(data, AbstractTarget) else 1.0
        return cls(mean, mean * np.sqrt(_LEVELS / (1 - _LEVELS)))

    def random_gaps(self, count: int, rng: np.random.Generator) -> Float[np.ndarray, " count"]:
        return rng.choice(self.gaps, count) * rng.lognormal(0.0, 0.1, count)

    def random_leaving(self, count: int, rng: np.random.Generator) -> Float[np.ndarray, " count"]:
        """For each of some states, a chance that an arrival is its last for now."""
        return 0.9 * 10 ** (-_DECADES_OF_LASTING * rng.random(count) ** 2) / self.resolved
