"""Which starts, jumps and exits a structure allows, and where its parameters go."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from phjax._durations.distributions.validity import steps_to_exit
from phjax._durations.representations.spaces import (
    ABSENT,
    CONSTANT,
    FIRST_SLOT,
    BranchSpace,
    PatternSpace,
)

_CRACK = 1e-12


class Pattern(NamedTuple):
    """The last column of `routes` is the exit. Phases of one `group` share their rate."""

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

    def space(self, order: int, discrete: bool) -> PatternSpace:
        """Padded to `order` with phases that are never entered."""
        own, (starts, rates, routes) = len(self.starts), self.sizes()
        start_slots = np.full(order, ABSENT)
        start_slots[:own][self.starts] = FIRST_SLOT + np.arange(starts) if starts else CONSTANT
        rate_slots = np.full(order, FIRST_SLOT + starts)
        rate_slots[:own] += self.groups
        route_slots = np.where(self.routes, CONSTANT, ABSENT)
        route_slots[self.free_routes()] = FIRST_SLOT + starts + rates + np.arange(routes)
        route_slots = _padded_routes(route_slots, order)
        route_slots[own:, -1] = CONSTANT
        cyclic = np.tril(self.routes).any()
        escapes = _padded_routes(self._escapes(), order) if cyclic else None
        return PatternSpace(start_slots, rate_slots, route_slots, escapes, discrete)

    def _escapes(self) -> np.ndarray:
        steps = self.steps_to_exit()
        nearer = self.routes & (np.append(steps, 0) == steps[:, None] - 1)
        return nearer / nearer.sum(1, keepdims=True) * _CRACK ** (1 / steps.max())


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


def branch_space(shapes: tuple[int, ...], branches: int, order: int) -> BranchSpace:
    count, index = len(shapes), np.arange(branches)
    real, weights = index < count, count * (count > 1)
    start_slots = np.where(real, FIRST_SLOT + index if weights else CONSTANT, ABSENT)
    padded_shapes = np.append(shapes, np.zeros(branches - count, int))
    return BranchSpace(start_slots, FIRST_SLOT + weights + index * real, padded_shapes, order)


def _padded_routes(routes: np.ndarray, order: int) -> np.ndarray:
    own, padded = len(routes), np.zeros((order, order + 1), routes.dtype)
    padded[:own, :own], padded[:own, -1] = routes[:, :-1], routes[:, -1]
    return padded
