"""Erlang branches whose orders are relaxed to real shapes, optimised, and rounded again."""

from __future__ import annotations

import itertools
from typing import final

import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Float, Int

from phjax._distributions.base import AbstractDistribution
from phjax._kernels.erlang import ErlangKernel
from phjax._numerics.backend import Tensor, namespace, on_host, softmax
from phjax._numerics.padding import pad_to
from phjax._representations.mixtures import mixture_point
from phjax._representations.structure import Point
from phjax._search.problem import Problem

_MOST_ROUNDINGS = 12


@final
class GammaMixture(AbstractDistribution):
    """Branches with real shapes of at least 1 that add up to at most `cap`: a distribution that is
    its own representation. Its survival function is approximate.

    Only the first `count` are in use, so that one compiled program serves every stage.
    """

    logits: Float[Tensor, " b"]
    log_means: Float[Tensor, " b"]
    shape_logits: Float[Tensor, " b"]
    count: Int[Tensor, ""]
    cap: Int[Tensor, ""]

    @classmethod
    def of(
        cls, shapes: Tensor, weights: Tensor, means: Tensor, cap: int, width: int
    ) -> GammaMixture:
        spare = np.maximum(shapes - 1.0, 0.05)
        slack = max(cap - len(shapes) - spare.sum(), 0.05 * spare.sum())
        parameters = (np.log(weights + 1e-4), np.log(means), np.log(spare / slack))
        logits, log_means, shape_logits = (pad_to(part, width) for part in parameters)
        return cls(logits, log_means, shape_logits, np.array(len(shapes)), np.array(cap))

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return ()

    def dist(self) -> GammaMixture:
        return self

    def logpdf(self, x: ArrayLike) -> Float[Array, "..."]:
        return self._elementwise(ErlangKernel.logpdf, x=x)

    def logsf(self, x: ArrayLike) -> Float[Array, "..."]:
        return self._elementwise(ErlangKernel.logsf, x=x)

    def in_use(self) -> tuple[Tensor, Tensor, Tensor]:
        """The shapes, weights and means."""
        weights, shapes, rates = (part[: int(self.count)] for part in self._kernel().branches())
        return shapes, weights, shapes / rates

    def roundings(self, sharpest: int) -> list[Point]:
        """The nearest whole shapes that stay under the cap, with one of at least `sharpest`."""
        real, weights, means = self.in_use()
        cap, choices = int(self.cap), set()
        for ups in itertools.islice(itertools.product((0, 1), repeat=len(real)), 1024):
            shapes = np.floor(real + 1e-9).astype(int) + ups
            top = shapes.argmax()
            shapes[top] = max(shapes[top], sharpest)
            while shapes.sum() > cap:
                spare = np.where(np.arange(len(real)) == top, shapes - sharpest + 1, shapes)
                shapes[spare.argmax()] -= 1
            choices.add(tuple(shapes))
        nearest = sorted(
            choices,
            key=lambda shapes: (np.abs(np.log(np.array(shapes) / real)) @ np.sqrt(weights), shapes),
        )
        return [
            mixture_point(np.array(s), weights + 1e-6, means) for s in nearest[:_MOST_ROUNDINGS]
        ]

    def _kernel(self) -> ErlangKernel:
        own, xp = on_host(self), namespace(self)
        unused = xp.where(np.arange(len(own.logits)) < own.count, 0.0, -np.inf)
        shares = softmax(xp.append(own.shape_logits + unused, 0.0))[:-1]
        shapes = 1 + (own.cap - own.count) * shares
        return ErlangKernel(
            softmax(own.logits + unused), shapes, shapes / xp.exp(own.log_means), 0.0, 1, False
        )

    def _kernel_for_losses(self) -> ErlangKernel:
        return self._kernel()


def gamma_starts(
    problem: Problem, previous: GammaMixture | None, count: int, sharpest: int, cap: int, width: int
) -> list[GammaMixture]:
    """Mixtures of `count` branches, most of them the previous one with a branch added."""
    rng, summary, starts = problem.rng(count, 5), problem.summary, []
    for attempt in range(3 * problem.effort.starts):
        levels = rng.beta(0.7, 0.7, count)
        shapes = 1 + rng.exponential(sharpest / 2, count)
        shapes[rng.choice([int(levels.argmax()), 0])] = 1.2 * sharpest
        weights, means = np.minimum(levels, 1 - levels), summary.quantile(levels) * summary.unit
        if previous is not None and attempt % 3:
            shapes[:-1], weights[:-1], means[:-1] = previous.in_use()
            weights[-1] *= 0.2
        starts.append(GammaMixture.of(shapes, weights, means, cap, width))
    return starts
