"""Starts for mixtures of one more branch."""

from __future__ import annotations

import numpy as np

from phjax._durations.kernels.gamma import GammaKernel
from phjax._durations.search.mixtures.mixture import Mixture
from phjax._durations.targets.base import Nodes
from phjax._durations.targets.summary import TargetSummary
from phjax._numerics.backend import quiet

# A new branch is tried with each of these shapes and weights, and with its mean at so many times
# spread geometrically, and as many quantiles.
_PLACES = 20
_SHAPES = np.array([1.0, 4.0, 16.0, 64.0, 400.0])
_WEIGHTS = np.array([3e-4, 3e-3, 0.02, 0.08, 0.25])
# In standard deviations: two new branches that are nearer than this would find one optimum.
_APART = 3.0


def single_branches(summary: TargetSummary) -> list[Mixture]:
    """The starts with one branch: an exponential and a sharper one, with the target's mean."""
    mean = np.array([summary.mean * summary.unit])
    return [Mixture(np.ones(1), np.array([shape]), mean) for shape in (1.0, 10.0)]


def grown(
    parent: Mixture, summary: TargetSummary, nodes: Nodes, swaps: int, rng: np.random.Generator
) -> list[Mixture]:
    """Starts that have one branch more than the parent."""
    # Each branch is split, and branches are added where the likelihood gains most.
    count = len(parent.shapes)
    starts = [parent.split(branch) for branch in range(count)]
    starts += _best_additions(parent, summary, nodes)

    # Each swap gives up a random branch for two new ones, at random quantiles.
    for _ in range(swaps):
        start = parent
        for level in rng.beta(0.6, 0.6, 2):
            shape = np.exp(rng.uniform(0, 5))
            weight = min(level, 1 - level) / 3 + 1e-3
            start = start.with_branch(weight, shape, summary.unit * float(summary.quantile(level)))
        starts.append(start.without(int(rng.integers(count))))
    return starts


@quiet
def _best_additions(parent: Mixture, summary: TargetSummary, nodes: Nodes) -> list[Mixture]:
    """The parent with a branch of each of `_SHAPES`, at the two places where that gains most."""
    spread = np.geomspace(summary.times[0], summary.times[-1], _PLACES)
    quantiles = summary.quantile((np.arange(_PLACES) + 0.5) / _PLACES)
    means = summary.unit * np.append(spread, quantiles)

    # `old` is the parent's likelihood at each node.
    kernel = GammaKernel(parent.weights, parent.shapes, parent.shapes / parent.means, 0.0)
    old = np.maximum(parent.weights @ kernel.branch_terms(nodes.query), 1e-300)

    additions = []
    for shape in _SHAPES:
        # One kernel evaluates a branch at every place; its weights are not used.
        new = GammaKernel(means, 0 * means + shape, shape / means, 0.0).branch_terms(nodes.query)
        # The gain in log-likelihood has a row for each weight, and a column for each place.
        ratios = np.minimum(new / old, 1e30)
        gains = np.log1p(_WEIGHTS[:, None, None] * (ratios - 1)) @ nodes.weights
        gain_by_place = gains.max(0)

        # The second place is the best of those that are well apart from the first.
        first = int(gain_by_place.argmax())
        is_apart = abs(np.log(means / means[first])) * np.sqrt(shape) > _APART
        second = int(np.where(is_apart, gain_by_place, -np.inf).argmax())
        for place in {first, second}:
            weight = _WEIGHTS[gains[:, place].argmax()]
            additions.append(parent.with_branch(weight, shape, means[place]))
    return additions
