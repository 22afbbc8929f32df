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

_MOST_TIES = 128
# A row gains half the logarithm of its branch's shape, so this takes back the gain of three rows.
_PRICE_OF_A_SHAPE = 1.5
_STIFFNESS = 100.0
# Of the spacing of a lattice. Branches this wide ripple by 0.01% on it; at 0.5, by over 1%.
_LATTICE_SPREAD = 0.7


@final
class SpikePenalty(Term):
    """A branch's standard deviation may not fall below the `spreads` near the `times`. Beyond that,
    sharpness has a small price, which matters only to a branch with few of the `rows`."""

    times: Float[Tensor, " ties"]
    spreads: Float[Tensor, " ties"]
    rows: Scalar

    @classmethod
    def of(cls, times: np.ndarray, spreads: np.ndarray, rows: float) -> SpikePenalty:
        widest = np.argsort(-spreads / times)[:_MOST_TIES]
        times, spreads = (pad_to(part[widest], _MOST_TIES, 0.0) for part in (times, spreads))
        return cls(times, spreads, np.float64(rows))

    def value(self, kernel: Kernel) -> Float[Tensor, ""]:
        xp, (weights, shapes, rates) = namespace(self, kernel), kernel.branches()
        apart = xp.maximum(xp.abs((shapes / rates)[:, None] - self.times) - self.spreads, 0)
        least = (self.spreads - apart / 2).max(1)
        # A shape of 1 can do no more.
        excess = xp.minimum(
            xp.log(xp.maximum(least * rates / xp.sqrt(shapes), 1.0)), xp.log(shapes) / 2
        )
        return (
            _PRICE_OF_A_SHAPE * xp.log(shapes).sum() / self.rows + _STIFFNESS * weights @ excess**2
        )

    def sharpest_shape(self) -> float:
        """That which is allowed at every time."""
        tied = self.spreads > 0
        return float(((self.times[tied] / self.spreads[tied]) ** 2).min(initial=np.inf))


def least_spreads(rows: Rows, count: float) -> tuple[np.ndarray, np.ndarray]:
    """Tied times, and the standard deviation below which a branch there would be a spike. The
    rows stand for `count` observations."""
    scale = count / float(rows.total)
    times, spreads = _of_ties(Tally(rows.exact.values, rows.exact.weights * scale))
    lower, upper, weights = map(np.asarray, rows.windows)
    if np.any(upper[:-1] > lower[1:] * (1 + 1e-9)):
        # Windows that overlap can tell of detail finer than they are.
        return times, spreads
    tied = weights * scale >= 2
    centres, widths = (lower + upper)[tied] / 2, (upper - lower)[tied]
    return np.append(times, centres), np.append(spreads, widths / np.sqrt(12))


def _of_ties(exact: Tally) -> tuple[np.ndarray, np.ndarray]:
    times, weights = map(np.asarray, exact)
    tied = np.flatnonzero(weights >= 2)
    gaps = np.diff(times, prepend=-np.inf, append=np.inf)
    spreads = _LATTICE_SPREAD * np.minimum(gaps[tied], gaps[tied + 1])
    return times[tied], np.minimum(spreads, times[tied] / 2)
