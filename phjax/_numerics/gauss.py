"""Gauss quadrature against a discrete measure: a few nodes stand for many weighted points."""

from __future__ import annotations

import numpy as np
from jaxtyping import Float, Int

from phjax._numerics.backend import Tensor
from phjax._numerics.chunks import in_chunks

NODES_PER_PANEL = 6
_QUANTILE_PANELS = 10
# The first points share one panel until they weigh this much of the whole.
_LIGHT_SHARE = 1e-7
# Keeps panel edges off round numbers, where a change of unit could move a point across one.
_OFFSET = 0.3819660112501051
# From this many points on, blocks of neighbours are first merged, if they span less than this share
# of their distance from the least point.
_MANY_POINTS, _TIGHT = 200_000, 0.01
# The points in a block, and the blocks in one chunk of work.
_BLOCK, _BLOCKS_AT_ONCE = 256, 256


def compress(
    points: Float[Tensor, " n"], weights: Float[Tensor, " n"], level: int = 0
) -> tuple[Float[np.ndarray, " nodes"], Float[np.ndarray, " nodes"]]:
    """Nodes and positive weights that keep the first 11 moments of every panel.

    The points are positive, sorted and distinct. Each level halves the panels.
    """
    points, weights = np.asarray(points), np.asarray(weights)
    if len(points) <= NODES_PER_PANEL:
        return points, weights
    if len(points) >= _MANY_POINTS:
        points, weights = _condensed(points, weights)
    bounds = _panel_bounds(points, weights, level)
    sizes = np.diff(bounds)
    crowded = sizes > NODES_PER_PANEL
    if not crowded.any():
        return points, weights
    merged = np.repeat(crowded, sizes)
    nodes, masses = _gauss_rules(points[merged], weights[merged], sizes[crowded])
    nodes = np.concatenate([points[~merged], nodes])
    masses = np.concatenate([weights[~merged], masses])
    order = np.argsort(nodes)
    order = order[masses[order] > 0]
    return nodes[order], masses[order]


def _condensed(points: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Far fewer points, in which each tight block of neighbours is replaced by its two-point rule.

    That takes one pass over the points, where the panels' own rules would take dozens.
    """
    count = len(points) // _BLOCK * _BLOCK
    blocks, masses = points[:count].reshape(-1, _BLOCK), weights[:count].reshape(-1, _BLOCK)
    # A density may start at the least point, so tightness is measured from there.
    is_tight = blocks[:, -1] - blocks[:, 0] < _TIGHT * (blocks[:, 0] - points[0])

    def two_point_rules(chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The two nodes and weights that have each block's mean, variance and skewness."""
        low, high = blocks[chosen, :1], blocks[chosen, -1:]
        totals = masses[chosen].sum(1, keepdims=True)
        shares, places = masses[chosen] / totals, (blocks[chosen] - low) / (high - low)
        mean = np.vecdot(shares, places)[:, None]
        places -= mean
        shares *= places * places
        variance = np.maximum(shares.sum(1, keepdims=True), 1e-300)
        lean = np.vecdot(shares, places)[:, None] / variance / 2
        reach = np.sqrt(variance + lean**2)
        nodes = np.clip(mean + lean + reach * [-1, 1], 0, 1)
        return low + (high - low) * nodes, totals * (1 + lean / reach * [1, -1]) / 2

    nodes, shares = in_chunks(np, two_point_rules, _BLOCKS_AT_ONCE, np.flatnonzero(is_tight))
    points = np.concatenate([nodes, blocks[~is_tight], points[count:]], axis=None)
    weights = np.concatenate([shares, masses[~is_tight], weights[count:]], axis=None)
    points, places = np.unique(points, return_inverse=True)
    weights = np.bincount(places, weights)
    return points[weights > 0], weights[weights > 0]


def _panel_bounds(points: np.ndarray, weights: np.ndarray, level: int) -> Int[np.ndarray, " b"]:
    """The indices at which panels end: each doubling of the points, and evenly spaced quantiles."""
    split = 2**level
    running = np.cumsum(weights)
    shares = (np.arange(1, _QUANTILE_PANELS * split) + _OFFSET / 10) / (_QUANTILE_PANELS * split)
    # One panel takes the first points if they weigh next to nothing, however many doublings.
    first = points[np.searchsorted(running, running[-1] * _LIGHT_SHARE / split**4)]
    doublings = int(np.log2(points[-1]) - np.log2(first)) + 1
    edges = np.exp2(np.log2(first) + (np.arange(doublings * split + 1) - _OFFSET) / split)
    cuts = [np.searchsorted(running, running[-1] * shares), np.searchsorted(points, edges)]
    if level:
        # Just after a delay, a log-density changes as fast as it does near zero without one.
        cuts.append(
            NODES_PER_PANEL * 2 ** np.arange(int(cuts[0][0] // NODES_PER_PANEL).bit_length())
        )
    return np.unique(np.concatenate([[0, len(points)], *cuts]))


def _gauss_rules(
    points: np.ndarray, weights: np.ndarray, sizes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The nodes and weights of each panel's Gauss rule (Golub and Welsch 1969).

    The panels are consecutive runs of the points, with these sizes.
    """
    # Each panel is scaled to [0, 1], and to a total weight of 1.
    starts = np.cumsum(sizes) - sizes
    low, high = points[starts], points[starts + sizes - 1]
    scaled = (points - np.repeat(low, sizes)) / np.repeat(high - low, sizes)
    totals = np.add.reduceat(weights, starts)

    # Lanczos's recurrence gives the Jacobi matrix of every panel at once.
    vector = np.sqrt(weights / np.repeat(totals, sizes))
    lagged = np.zeros_like(vector)
    jacobi = np.zeros((len(sizes), NODES_PER_PANEL, NODES_PER_PANEL))
    for k in range(NODES_PER_PANEL):
        following = scaled * vector - lagged
        jacobi[:, k, k] = np.add.reduceat(following * vector, starts)
        if k + 1 < NODES_PER_PANEL:
            following -= np.repeat(jacobi[:, k, k], sizes) * vector
            norms = np.sqrt(np.add.reduceat(following * following, starts))
            jacobi[:, k + 1, k] = norms
            spread = np.repeat(np.maximum(norms, 1e-300), sizes)
            lagged, vector = spread * vector, following / spread

    # The eigenvalues are the nodes, and the eigenvectors' squared first entries the weights.
    roots, vectors = np.linalg.eigh(jacobi)
    nodes = low[:, None] + (high - low)[:, None] * roots.clip(0, 1)
    return nodes.ravel(), (totals[:, None] * vectors[:, 0, :] ** 2).ravel()
