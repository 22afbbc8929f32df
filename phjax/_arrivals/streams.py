"""Endless draws from a fit, one at a time, as a simulator asks for them."""

from __future__ import annotations

import random
from collections.abc import Iterator

import numpy as np

from phjax._arrivals.process import MAP
from phjax._arrivals.sampling import BLOCK, drawn_gaps
from phjax._durations.distributions.base import AbstractDistribution
from phjax._engine.kernels import kernel_of


class Draws(Iterator[float]):
    """The gaps of a process in order, or independent durations.

    This is a class and no generator, since simulators copy and pickle what they are given.
    """

    def __init__(self, dist: MAP | AbstractDistribution, seed: int | None) -> None:
        self._dist, self._seed = dist, seed
        self._rng: np.random.Generator | None = None
        # The chance of each phase of a process, given the gaps that have been drawn.
        self._belief = kernel_of(dist).alpha if isinstance(dist, MAP) else np.ones(1)
        self._ready: list[float] = []

    def __next__(self) -> float:
        if not self._ready:
            self._ready = self._block()[::-1].tolist()
        return self._ready.pop()

    def _block(self) -> np.ndarray:
        if self._rng is None:
            # The seed is taken this late, so that each copy follows the seed of its own simulation.
            seed = random.getrandbits(64) if self._seed is None else self._seed
            self._rng = np.random.default_rng(seed)
        uniforms = self._rng.random(BLOCK)
        if not isinstance(self._dist, MAP):
            return np.asarray(self._dist.ppf(uniforms), float)
        self._belief, gaps = drawn_gaps(kernel_of(self._dist), self._belief, uniforms)
        return np.asarray(gaps)
