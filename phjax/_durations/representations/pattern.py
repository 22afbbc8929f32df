"""Which starts, jumps and exits a built-in structure allows."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from phjax._durations.distributions.validity import steps_to_exit

_CRACK = 1e-12


class Pattern(NamedTuple):
    """Masks of the allowed starts and routes. The last column of `routes` is the exit. Phases of
    one group share their rate."""

    starts: Bool[np.ndarray, " n"]
    routes: Bool[np.ndarray, "n n+1"]
    groups: Int[np.ndarray, " n"]

    def free_starts(self) -> Bool[np.ndarray, " n"]:
        """A sole choice needs no parameter."""
        return self.starts & (self.starts.sum() > 1)

    def free_routes(self) -> Bool[np.ndarray, "n n+1"]:
        return self.routes & (self.routes.sum(1, keepdims=True) > 1)

    def sizes(self) -> tuple[int, int, int]:
        return (
            int(self.free_starts().sum()),
            int(self.groups.max()) + 1,
            int(self.free_routes().sum()),
        )

    def steps_to_exit(self) -> Int[np.ndarray, " n"]:
        return steps_to_exit(self.routes[:, :-1], self.routes[:, -1])

    def reached(self) -> Bool[np.ndarray, " n"]:
        return steps_to_exit(self.routes[:, :-1].T, self.starts) > 0


def series_pattern(order: int, enter_anywhere: bool, exit_anywhere: bool) -> Pattern:
    routes = np.eye(order, order + 1, k=1, dtype=bool)
    routes[:, -1] |= exit_anywhere
    return Pattern((np.arange(order) == 0) | enter_anywhere, routes, np.arange(order))


def dense_pattern(order: int, cyclic: bool) -> Pattern:
    routes = ~np.eye(order, order + 1, dtype=bool)
    return Pattern(np.ones(order, bool), routes if cyclic else np.triu(routes), np.arange(order))


def branch_pattern(shapes: tuple[int, ...]) -> Pattern:
    groups = np.repeat(np.arange(len(shapes)), shapes)
    last = np.append(np.diff(groups) > 0, True)
    routes = np.eye(len(groups), len(groups) + 1, k=1, dtype=bool) & ~last[:, None]
    routes[:, -1] = last
    return Pattern(np.roll(last, 1), routes, groups)
