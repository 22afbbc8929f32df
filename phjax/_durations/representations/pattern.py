"""Which starts, jumps and exits a built-in structure allows."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from phjax._durations.distributions.validity import steps_to_exit


class Pattern(NamedTuple):
    """The masks of the starts and the routes that a structure allows.

    Attributes:
        starts: The phases in which the chain may start.
        routes: For each phase, the phases that it may jump to and, in the last column, its exit.
        groups: Each phase's group. The phases of one group share their rate.
    """

    starts: Bool[np.ndarray, " n"]
    routes: Bool[np.ndarray, "n n+1"]
    groups: Int[np.ndarray, " n"]

    def free_starts(self) -> Bool[np.ndarray, " n"]:
        """The starts that have a parameter. A sole choice needs none."""
        return self.starts & (self.starts.sum() > 1)

    def free_routes(self) -> Bool[np.ndarray, "n n+1"]:
        """The routes that have a parameter. A phase's only route needs none."""
        return self.routes & (self.routes.sum(1, keepdims=True) > 1)

    def sizes(self) -> tuple[int, int, int]:
        """The numbers of start logits, log-rates and route logits."""
        return (
            int(self.free_starts().sum()),
            int(self.groups.max()) + 1,
            int(self.free_routes().sum()),
        )

    def steps_to_exit(self) -> Int[np.ndarray, " n"]:
        return steps_to_exit(self.routes[:, :-1], self.routes[:, -1])

    def reached(self) -> Bool[np.ndarray, " n"]:
        """The phases that some path from a start visits."""
        return steps_to_exit(self.routes[:, :-1].T, self.starts) > 0


def series_pattern(order: int, enter_anywhere: bool, exit_anywhere: bool) -> Pattern:
    routes = np.eye(order, order + 1, k=1, dtype=bool)
    routes[:, -1] |= exit_anywhere
    return Pattern((np.arange(order) == 0) | enter_anywhere, routes, np.arange(order))


def dense_pattern(order: int, cyclic: bool) -> Pattern:
    routes = ~np.eye(order, order + 1, dtype=bool)
    return Pattern(np.ones(order, bool), routes if cyclic else np.triu(routes), np.arange(order))


def branch_pattern(shapes: tuple[int, ...]) -> Pattern:
    """The pattern of Erlang branches side by side, with these numbers of phases."""
    groups = np.repeat(np.arange(len(shapes)), shapes)
    last = np.append(np.diff(groups) > 0, True)
    routes = np.eye(len(groups), len(groups) + 1, k=1, dtype=bool) & ~last[:, None]
    routes[:, -1] = last
    return Pattern(np.roll(last, 1), routes, groups)
