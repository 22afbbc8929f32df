"""Where one descent ended."""

from __future__ import annotations

from itertools import pairwise
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np
from jaxtyping import Float

from phjax._engine.descent.loop import SolverStatus


class HasSize(Protocol):
    """What a descent starts from and ends at: a `Point`, or a family's lighter stand-in for one."""

    @property
    def size(self) -> int:
        """The number of its parameters."""


Place = TypeVar("Place", bound=HasSize)
Other = TypeVar("Other", bound=HasSize)


class Outcome(NamedTuple, Generic[Place]):
    """Where one descent ended, and how.

    Attributes:
        merit: It only ranks descents on one criterion, the lowest first.
        loss: What the solver took the loss to be.
        violation: That of the worst constraint.
    """

    point: Place
    merit: float
    loss: float
    status: SolverStatus
    history: Float[np.ndarray, " steps"]
    violation: float = 0.0

    def rank(self) -> tuple[float, float]:
        """Meeting the constraints comes before the merit."""
        return (self.violation if self.merit < np.inf else np.inf, self.merit)

    def at(self, point: Other) -> Outcome[Other]:
        """The same outcome, with its point in another form."""
        return Outcome(point, self.merit, self.loss, self.status, self.history, self.violation)


def distinct(outcomes: list[Outcome[Place]]) -> list[Outcome[Place]]:
    """Best first, with one of each optimum."""
    outcomes = sorted(outcomes, key=Outcome.rank)
    return outcomes[:1] + [
        later
        for earlier, later in pairwise(outcomes)
        if not abs(earlier.merit - later.merit) <= 1e-6 * min(abs(earlier.merit), 1)
    ]
