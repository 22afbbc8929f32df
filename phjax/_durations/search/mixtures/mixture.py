"""A mixture as the search holds it, and the moves that change its shapes."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

# How many ways to round a mixture's shapes are looked at, and how many are kept.
_MOST_ROUNDINGS_SEEN, _MOST_ROUNDINGS = 1024, 12
# The halves of a split branch lie this many of its standard deviations to each side of its mean,
# and have this many times its shape.
_SPLIT_OFFSET, _SPLIT_SHARPENING = 0.6, 1.4


class Mixture(NamedTuple):
    """A mixture of gamma branches, held as each branch's weight, shape and mean.

    The shapes are at least 1. They need not be whole, so that a descent can move them.
    """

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
        """The number of free parameters. A shape of 1 is at its bound, and does not count."""
        return 2 * len(self.shapes) - 1 + int(np.count_nonzero(self.shapes >= 1.5))

    def select(self, branches: np.ndarray) -> Mixture:
        """The mixture of only these branches, with its weights scaled to sum to 1."""
        weights, shapes, means = (part[branches] for part in self)
        return Mixture(weights / weights.sum(), shapes, means)

    def by_mean(self) -> Mixture:
        return self.select(np.argsort(self.means))

    def without(self, branch: int) -> Mixture:
        return self.select(np.arange(len(self.shapes)) != branch)

    def with_branch(self, weight: float, shape: float, mean: float) -> Mixture:
        """The mixture with one more branch, which takes its weight from all the others."""
        return Mixture(
            np.append(self.weights * (1 - weight), weight),
            np.append(self.shapes, shape),
            np.append(self.means, mean),
        )

    def split(self, branch: int) -> Mixture:
        """The mixture with this branch split into an earlier half and a later one."""
        weight, shape, mean = (float(part[branch]) for part in self)
        apart = np.exp(_SPLIT_OFFSET / np.sqrt(shape) * np.array([-1, 1]))
        return Mixture(
            np.append(np.delete(self.weights, branch), np.full(2, weight / 2)),
            np.append(np.delete(self.shapes, branch), np.full(2, _SPLIT_SHARPENING * shape)),
            np.append(np.delete(self.means, branch), mean * apart),
        )

    def within(self, cap: float) -> Mixture:
        """The mixture with its shapes shrunk towards 1, if they add up to more than the cap."""
        extra, spare = self.shapes - 1, cap - len(self.shapes)
        if extra.sum() <= spare:
            return self
        return self._replace(shapes=1 + extra * spare / extra.sum())

    def rounded(self, cap: int) -> Mixture:
        """The mixture with the nearest whole shapes that add up to at most the cap."""
        real = self.within(cap).shapes
        shapes = np.round(real)
        while shapes.sum() > cap:
            # The shape that rounding raised by the largest share gives a phase back.
            shapes[((shapes - real) / real).argmax()] -= 1
        return self._replace(shapes=shapes)

    def roundings(self, cap: int, sharpest: int) -> list[Mixture]:
        """Several ways to round the shapes, the nearest first.

        In each, the shapes add up to at most the cap, and one of them is at least `sharpest`.
        """
        real, choices = self.shapes, set()
        # Each shape is rounded down or up, and the largest then give way until the cap is met.
        downs_or_ups = itertools.product((0, 1), repeat=len(real))
        for ups in itertools.islice(downs_or_ups, _MOST_ROUNDINGS_SEEN):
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
        """The mixtures in which one whole shape has moved a step up, a step down, or to 1.

        Where that would exceed the cap, the largest shape gives way.
        """
        for branch, shape in enumerate(self.shapes):
            step = max(shape // 8, 1)
            for new in {shape + step, max(shape - step, 1), 1} - {shape}:
                shapes = np.where(np.arange(len(self.shapes)) == branch, new, self.shapes)
                shapes[shapes.argmax()] -= max(shapes.sum() - cap, 0)
                if shapes.min() >= 1:
                    yield self._replace(shapes=shapes)
