"""Starts for mixtures of one more branch."""

from __future__ import annotations

import numpy as np

from phjax._durations.kernels.gamma import GammaKernel
from phjax._durations.search.mixtures.mixture import Mixture
from phjax._durations.targets.base import Nodes
from phjax._durations.targets.summary import TargetSummary
from phjax._numerics.backend import quiet

_PLACES = 20
_SHAPES = np.array([1.0, 4.0, 16.0, 64.0, 400.0])
_WEIGHTS = np.array([3e-4, 3e-3, 0.02, 0.08, 0.25])
# In standard deviations: two new branches that are nearer than this would find one optimum.
_APART = 3.0


def single_branches(summary: TargetSummary) -> list[Mixture]:
    mean = np.array([summary.mean * summary.unit])
    return [Mixture(np.ones(1), np.array([shape]), mean) for shape in (1.0, 10.0)]


def grown(
    parent: Mixture, summary: TargetSummary, nodes: Nodes, random: int, rng: np.random.Generator
) -> list[Mixture]:
    """With each branch split; with a branch added where it gains most; and, so many times at
    random, with one branch given up for two elsewhere."""
    count = len(parent.shapes)
    starts = [*map(parent.split, range(count)), *_best_additions(parent, summary, nodes)]
    for _ in range(random):
        start = parent
        for level in rng.beta(0.6, 0.6, 2):
            shape, weight = np.exp(rng.uniform(0, 5)), min(level, 1 - level) / 3 + 1e-3
            start = start.with_branch(weight, shape, summary.unit * float(summary.quantile(level)))
        starts.append(start.without(int(rng.integers(count))))
    return starts


@quiet
def _best_additions(parent: Mixture, summary: TargetSummary, nodes: Nodes) -> list[Mixture]:
    """For each of some shapes, at the two best places."""
    spread = np.geomspace(summary.times[0], summary.times[-1], _PLACES)
    means = summary.unit * np.append(spread, summary.quantile((np.arange(_PLACES) + 0.5) / _PLACES))
    weights, shapes, own = parent
    old = weights @ GammaKernel(weights, shapes, shapes / own, 0.0).branch_terms(nodes.query)
    old, additions = np.maximum(old, 1e-300), []
    for shape in _SHAPES:
        new = GammaKernel(means, 0 * means + shape, shape / means, 0.0).branch_terms(nodes.query)
        gains = (
            np.log1p(_WEIGHTS[:, None, None] * (np.minimum(new / old, 1e30) - 1)) @ nodes.weights
        )
        best, place = gains.max(0), int(gains.max(0).argmax())
        elsewhere = np.where(
            abs(np.log(means / means[place])) * np.sqrt(shape) > _APART, best, -np.inf
        )
        for each in {place, int(elsewhere.argmax())}:
            additions.append(
                parent.with_branch(_WEIGHTS[gains[:, each].argmax()], shape, means[each])
            )
    return additions
