"""The weighted sum of a smooth but dear function over very many sorted points, to rounding error.

Neighbours among a million sorted points lie so close that, over hundreds of them, the function is
a polynomial of low degree to working precision. So it is evaluated at a few points of each block,
and interpolated at the rest. The last Chebyshev coefficients show whether that was enough.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from jaxtyping import Float
from numpy.polynomial import chebyshev, polynomial

from phjax._numerics.backend import Tensor
from phjax._numerics.chunks import in_chunks

# Fewer points than this are summed directly in a few hundredths of a second.
LEAST_POINTS = 100_000
_BLOCK, _BLOCKS_AT_ONCE = 512, 128
# The function is evaluated at these Chebyshev points of each block, whose span is [-1, 1].
_PLACES = chebyshev.chebpts2(8)
_TO_CHEBYSHEV = np.linalg.inv(chebyshev.chebvander(_PLACES, len(_PLACES) - 1)).T
_TO_POWERS = np.linalg.inv(polynomial.polyvander(_PLACES, len(_PLACES) - 1)).T
# A block is resolved if its last two Chebyshev coefficients are below this share of its values.
_ROUNDING = 1e-14
# A block may span this share of its least point, so that no narrow peak hides between the places.
_WIDEST = 0.02


def long_sum(
    function: Callable[[Float[Tensor, " m"]], Float[Tensor, " m"]],
    points: Float[Tensor, " n"],
    weights: Float[Tensor, " n"],
) -> float:
    """`weights @ function(points)`, for positive points. A weightless point's value is ignored.

    Blocks that the interpolation does not resolve, such as those in a sparse tail or out of order,
    are summed point by point.
    """
    points, weights = np.asarray(points), np.asarray(weights)
    count = len(points) // _BLOCK * _BLOCK
    blocks, masses = points[:count].reshape(-1, _BLOCK), weights[:count].reshape(-1, _BLOCK)
    low, high = blocks.min(1), blocks.max(1)
    middles, halves = (high + low) / 2, (high - low) / 2

    # Interpolating the departures from the first value keeps rounding errors as small as they are.
    values = function((middles[:, None] + halves[:, None] * _PLACES).ravel())
    values = np.asarray(values).reshape(len(blocks), len(_PLACES))
    departures = values - values[:, :1]
    unresolved = abs(departures @ _TO_CHEBYSHEV[:, -2:]).sum(1)
    is_resolved = unresolved <= _ROUNDING * (1 + abs(values[:, 0]))
    # A block of equal points has no span to scale its places by.
    is_resolved &= (high > low) & (high - low <= _WIDEST * low)

    def interpolated(chosen: np.ndarray) -> np.ndarray:
        """The weighted sum over each of these blocks."""
        places = (blocks[chosen] - middles[chosen, None]) / halves[chosen, None]
        terms, moments = masses[chosen], []
        for _ in _PLACES:
            moments.append(terms.sum(1))
            terms *= places
        powers = departures[chosen] @ _TO_POWERS
        return values[chosen, 0] * moments[0] + (powers * np.transpose(moments)).sum(1)

    total = in_chunks(np, interpolated, _BLOCKS_AT_ONCE, np.flatnonzero(is_resolved)).sum()
    rest = np.append(blocks[~is_resolved], points[count:])
    rest_weights = np.append(masses[~is_resolved], weights[count:])
    return float(total + rest_weights[rest_weights != 0] @ function(rest[rest_weights != 0]))
