"""A plain form of an arrival process on the host, which every built-in model can be made from."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int


class Routes(NamedTuple):
    """A process as some states, in each of which it stays for an Erlang time and then moves on.

    A state with a shape of 1 is a phase. Each row of `silent` and `arriving` together is in
    proportion to the chances of the state's moves.

    Attributes:
        means: The mean stay in each state.
        shapes: The number of phases in each state.
        silent: The weight of the move from each state to each other, with no arrival.
        arriving: The weight of the move from each state to each, with an arrival.
    """

    means: Float[np.ndarray, " states"]
    shapes: Int[np.ndarray, " states"]
    silent: Float[np.ndarray, "states states"]
    arriving: Float[np.ndarray, "states states"]

    @property
    def order(self) -> int:
        return int(self.shapes.sum())

    def normalised(self) -> Routes:
        """The same process, with weights that are chances."""
        totals = (self.silent + self.arriving).sum(1, keepdims=True)
        return self._replace(silent=self.silent / totals, arriving=self.arriving / totals)

    def in_phases(self) -> Routes:
        """The same process, with each state written out as its phases."""
        own, ends, order = self.normalised(), np.cumsum(self.shapes), self.order
        silent, arriving = np.eye(order, k=1), np.zeros((order, order))
        silent[ends - 1] = 0.0
        places = np.ix_(ends - 1, ends - self.shapes)
        silent[places], arriving[places] = own.silent, own.arriving
        means = np.repeat(self.means / self.shapes, self.shapes)
        return Routes(means, np.ones(order, int), silent, arriving)

    def with_idle_phases(self, order: int) -> Routes:
        """The same process at this order, with one more state that is never entered."""
        if order == self.order:
            return self
        silent, arriving = np.pad(self.silent, (0, 1)), np.pad(self.arriving, (0, 1))
        silent[-1, 0] = 1.0
        means, shapes = (
            np.append(self.means, self.means[0]),
            np.append(self.shapes, order - self.order),
        )
        return Routes(means, shapes, silent, arriving)
