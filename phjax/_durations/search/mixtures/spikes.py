"""What keeps a branch from narrowing onto a few rows, or onto a tie."""

from __future__ import annotations

from typing import final

import numpy as np
from jaxtyping import Float

from phjax._durations.kernels.base import Kernel
from phjax._durations.targets.rows import Rows, Tally
from phjax._engine.objectives.terms import Term
from phjax._numerics.backend import Scalar, Tensor, namespace
from phjax._numerics.padding import pad_to

# The penalty always holds this many ties, so that one compiled program serves all samples.
_MOST_TIES = 128
# A row gains half the logarithm of its branch's shape, so this takes back the gain of three rows.
_PRICE_OF_A_SHAPE = 1.5
# The weight of the quadratic wall that a branch meets when it is too narrow.
_STIFFNESS = 100.0
# The least standard deviation, as a share of the spacing of a lattice of ties. Branches this wide
# ripple by 0.01% on the lattice; at 0.5, they ripple by over 1%.
_LATTICE_SPREAD = 0.7


@final
class SpikePenalty(Term):
    """A term of the loss that penalises narrow branches.

    Without it, the likelihood would gain by narrowing a branch onto a few rows, or onto a tie. See
    "Spikes" in docs/method.md.

    Attributes:
        times: The tied times.
        spreads: The least standard deviation that a branch may have at each of those times.
        rows: The number of observations. Sharpness has a small price everywhere, which matters only
            to a branch that serves few of them.
    """

    times: Float[Tensor, " ties"]
    spreads: Float[Tensor, " ties"]
    rows: Scalar

    @classmethod
    def of(cls, times: np.ndarray, spreads: np.ndarray, rows: float) -> SpikePenalty:
        """The penalty for the ties whose spreads are the widest relative to their times."""
        widest = np.argsort(-spreads / times)[:_MOST_TIES]
        times, spreads = (pad_to(part[widest], _MOST_TIES, 0.0) for part in (times, spreads))
        return cls(times, spreads, np.float64(rows))

    def value(self, kernel: Kernel) -> Float[Tensor, ""]:
        xp = namespace(self, kernel)
        weights, shapes, rates = kernel.branches()

        # A tie's limit holds in full within one spread of it, and fades beyond that.
        apart = xp.maximum(xp.abs((shapes / rates)[:, None] - self.times) - self.spreads, 0)
        least = (self.spreads - apart / 2).max(1)

        # The excess is the log of the factor by which a branch is too narrow. It is limited to what
        # a shape of 1 would mend, so that an exponential branch is always allowed.
        excess = xp.log(xp.maximum(least * rates / xp.sqrt(shapes), 1.0))
        excess = xp.minimum(excess, xp.log(shapes) / 2)

        price = _PRICE_OF_A_SHAPE * xp.log(shapes).sum() / self.rows
        return price + _STIFFNESS * weights @ excess**2

    def sharpest_shape(self) -> float:
        """The largest shape that is allowed at every time."""
        tied = self.spreads > 0
        return float(((self.times[tied] / self.spreads[tied]) ** 2).min(initial=np.inf))


def least_spreads(rows: Rows, count: float) -> tuple[np.ndarray, np.ndarray]:
    """Tied times, and the standard deviation below which a branch at each would be a spike.

    The rows stand for `count` observations.
    """
    scale = count / float(rows.total)
    times, spreads = _of_ties(Tally(rows.exact.values, rows.exact.weights * scale))
    lower, upper, weights = map(np.asarray, rows.windows)
    if np.any(upper[:-1] > lower[1:] * (1 + 1e-9)):
        # Windows that overlap can tell of detail finer than they are.
        return times, spreads
    # A window that several rows share allows the standard deviation of a uniform time within it.
    tied = weights * scale >= 2
    centres, widths = (lower + upper)[tied] / 2, (upper - lower)[tied]
    return np.append(times, centres), np.append(spreads, widths / np.sqrt(12))


def _of_ties(exact: Tally) -> tuple[np.ndarray, np.ndarray]:
    """The tied exact times, and a least spread for each from the gap to its nearer neighbour."""
    times, weights = map(np.asarray, exact)
    tied = np.flatnonzero(weights >= 2)
    gaps = np.diff(times, prepend=-np.inf, append=np.inf)
    spreads = _LATTICE_SPREAD * np.minimum(gaps[tied], gaps[tied + 1])
    return times[tied], np.minimum(spreads, times[tied] / 2)
