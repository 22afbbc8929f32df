"""A mixture as the search holds it, and the moves that change its shapes."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

_MOST_ROUNDINGS = 12


class Mixture(NamedTuple):
    """Each branch's weight, shape and mean. The shapes are at least 1, and need not be whole."""

    weights: Float[np.ndarray, " branches"]
    shapes: Float[np.ndarray, " branches"]
    means: Float[np.ndarray, " branches"]

    @property
    def size(self) -> int:
        return 3 * len(self.shapes)

    @property
    def order(self) -> int:
        return round(self.shapes.sum())

    @property
    def n_parameters(self) -> int:
        """A shape of 1 is at its bound, and is not free."""
        return 2 * len(self.shapes) - 1 + int(np.count_nonzero(self.shapes >= 1.5))

    def select(self, branches: np.ndarray) -> Mixture:
        weights, shapes, means = (part[branches] for part in self)
        return Mixture(weights / weights.sum(), shapes, means)

    def by_mean(self) -> Mixture:
        return self.select(np.argsort(self.means))

    def without(self, branch: int) -> Mixture:
        return self.select(np.arange(len(self.shapes)) != branch)

    def with_branch(self, weight: float, shape: float, mean: float) -> Mixture:
        rest = self._replace(weights=self.weights * (1 - weight))
        return Mixture(*map(np.append, rest, (weight, shape, mean)))

    def split(self, branch: int) -> Mixture:
        """Into an earlier half and a later one."""
        weight, shape, mean = (float(part[branch]) for part in self)
        apart = np.exp(0.6 / np.sqrt(shape) * np.array([-1, 1]))
        halves = (np.full(2, weight / 2), np.full(2, 1.4 * shape), mean * apart)
        return Mixture(
            *(np.append(np.delete(old, branch), new) for old, new in zip(self, halves, strict=True))
        )

    def within(self, cap: float) -> Mixture:
        """With its shapes shrunk towards 1, if they add up to more than the cap."""
        extra, spare = self.shapes - 1, cap - len(self.shapes)
        return (
            self if extra.sum() <= spare else self._replace(shapes=1 + extra * spare / extra.sum())
        )

    def rounded(self, cap: int) -> Mixture:
        real = self.within(cap).shapes
        shapes = np.round(real)
        while shapes.sum() > cap:
            shapes[((shapes - real) / real).argmax()] -= 1
        return self._replace(shapes=shapes)

    def roundings(self, cap: int, sharpest: int) -> list[Mixture]:
        """The nearest whole shapes that stay under the cap, with one of at least `sharpest`."""
        real, choices = self.shapes, set()
        for ups in itertools.islice(itertools.product((0, 1), repeat=len(real)), 1024):
            shapes = np.floor(real + 1e-9) + ups
            top = shapes.argmax()
            shapes[top] = max(shapes[top], sharpest)
            while shapes.sum() > cap:
                spare = np.where(np.arange(len(real)) == top, shapes - sharpest + 1, shapes)
                shapes[spare.argmax()] -= 1
            choices.add(tuple(shapes))

        def distance(shapes: tuple[float, ...]) -> tuple[float, tuple[float, ...]]:
            return np.abs(np.log(shapes / real)) @ np.sqrt(self.weights), shapes

        nearest = sorted(choices, key=distance)[:_MOST_ROUNDINGS]
        return [self._replace(shapes=np.array(shapes)) for shapes in nearest]

    def neighbours(self, cap: int) -> Iterator[Mixture]:
        """For whole shapes: one a step up or down, or at 1. At the cap, the largest gives way."""
        for branch, shape in enumerate(self.shapes):
            step = max(shape // 8, 1)
            for new in {shape + step, max(shape - step, 1), 1} - {shape}:
                shapes = np.where(np.arange(len(self.shapes)) == branch, new, self.shapes)
                shapes[shapes.argmax()] -= max(shapes.sum() - cap, 0)
                if shapes.min() >= 1:
                    yield self._replace(shapes=shapes)
