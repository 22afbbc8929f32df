"""The two kinds of coordinates in which chains descend.

Chains are given and returned in the unit of the problem's summary, and are returned sorted. One
`Chain` may be a stack, which stands for several starts.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from phjax._durations.distributions.canonical import Chain, to_chain
from phjax._durations.losses.contour import criterion_on_contour
from phjax._durations.representations.named import chain_point
from phjax._durations.representations.spaces import ChainSpace
from phjax._engine.models.structure import Point
from phjax._engine.objectives.criterion import Start
from phjax._engine.search.descents import Descents, Encoding
from phjax._numerics import contour
from phjax._numerics.backend import quiet

if TYPE_CHECKING:
    from phjax._durations.problem import DurationProblem

# Log-rates are clipped to this, so that the rates stay finite and positive.
_LOG_RATE_LIMIT = 300


def contour_descents(problem: DurationProblem) -> Descents[Chain]:
    """Descents through the contour kernel, which is far cheaper than the ladder, but not exact.

    That kernel inverts a chain's Laplace transform along a hyperbola: see "The search" in
    docs/method.md.
    """

    @quiet
    def encode(chains: Sequence[Chain], may_pad: bool) -> Encoding[Chain]:
        alpha, rates = _stacked(chains)
        # Idle phases go in front, so that several orders share one compiled program.
        order, highest = rates.shape[1], problem.example.structure.order
        phases = problem.padded_order(order, contour.capacity(order, highest))
        real = np.arange(phases) >= phases - order
        space, free = ChainSpace(real, np.float64(problem.scale)), np.concatenate([real, real])
        # Weights are squares, so that they can reach zero and leave it again.
        vectors = np.zeros((len(rates), 2 * phases))
        vectors[:, free] = np.concatenate([np.sqrt(alpha), np.log(rates)], 1)

        @quiet
        def decode(index: int, vector: np.ndarray) -> Chain:
            roots, log_rates = vector[free].reshape(2, -1)
            rates = np.exp(np.minimum(np.maximum(log_rates, -_LOG_RATE_LIMIT), _LOG_RATE_LIMIT))
            return Chain(roots**2 / (roots @ roots), rates).sorted()

        adapt = quiet(functools.partial(criterion_on_contour, unit=problem.scale, phases=phases))
        return Encoding([Start(space, vectors, free)], decode, adapt, variant=phases)

    return Descents(problem, encode, functools.partial(as_point, problem), is_exact=False)


def exact_chain_descents(problem: DurationProblem) -> Descents[Chain]:
    """Descents in the coordinates of `CF1` or `DiscreteCF1`, through the exact ladder."""

    def encode(chains: Sequence[Chain], may_pad: bool) -> Encoding[Chain]:
        points = [as_point(problem, chain) for chain in map(Chain, *_stacked(chains))]
        starts, point_at, adapt, variant, template = problem.encode(points, may_pad)

        def decode(index: int, vector: np.ndarray) -> Chain:
            return as_chain(problem, point_at(index, vector))

        return Encoding(starts, decode, adapt, variant, template)

    return Descents(problem, encode, functools.partial(as_point, problem))


def as_point(problem: DurationProblem, chain: Chain) -> Point:
    """The point of `CF1` or `DiscreteCF1`, in the data's own unit, that this chain stands for."""
    return chain_point(chain, problem.summary.unit, problem.discrete)


def as_chain(problem: DurationProblem, point: Point) -> Chain:
    """The chain that gives an acyclic point's distribution."""
    alpha, rates = to_chain(point.kernel().dense())
    return Chain(alpha, np.maximum(rates * problem.summary.unit, 1e-300))


def _stacked(chains: Sequence[Chain]) -> Chain:
    return Chain(*(np.vstack(parts) for parts in zip(*chains, strict=True)))
