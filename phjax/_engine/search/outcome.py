"""Where one descent ended."""

from __future__ import annotations

from itertools import pairwise
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np
from jaxtyping import Float

from phjax._engine.descent.loop import SolverStatus

# Merits that differ by no more than this are of one optimum. It is relative where they are below 1.
_SAME_OPTIMUM = 1e-6


class HasSize(Protocol):
    """What a descent starts from and ends at: a `Point`, or a family's lighter stand-in for one."""

    @property
    def size(self) -> int:
        """The number of its parameters."""


Place = TypeVar("Place", bound=HasSize)
Other = TypeVar("Other", bound=HasSize)


class Outcome(NamedTuple, Generic[Place]):
    """The end of one descent: the place that it reached, its figures there, and why it stopped.

    Attributes:
        merit: A number that serves only to rank descents on one criterion, the lowest first.
        loss: What the solver took the loss to be.
        violation: How far the worst constraint is missed.
    """

    point: Place
    merit: float
    loss: float
    status: SolverStatus
    history: Float[np.ndarray, " steps"]
    violation: float = 0.0

    def rank(self) -> tuple[float, float]:
        """The key that sorts outcomes best first: by violation, and then by merit."""
        return (self.violation if self.merit < np.inf else np.inf, self.merit)

    def at(self, point: Other) -> Outcome[Other]:
        """The same outcome, with its point in another form."""
        return Outcome(point, self.merit, self.loss, self.status, self.history, self.violation)


def distinct(outcomes: list[Outcome[Place]]) -> list[Outcome[Place]]:
    """Returns the outcomes best first, with only one for each optimum."""
    outcomes = sorted(outcomes, key=Outcome.rank)
    kept = outcomes[:1]
    for earlier, later in pairwise(outcomes):
        is_same = abs(earlier.merit - later.merit) <= _SAME_OPTIMUM * min(abs(earlier.merit), 1)
        if not is_same:
            kept.append(later)
    return kept
