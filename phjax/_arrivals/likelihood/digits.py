"""Gaps as sums of a few times from one geometric grid, which are called their digits.

A gap x multiplies the phases' chances by exp(D0 x) D1. If x is a sum of digits, then exp(D0 x) is
the product of theirs. So one table of matrices on the grid serves every gap, and each further digit
makes the sum about twenty times more accurate. No term is negative.
"""

from __future__ import annotations

import math
from typing import final

import numpy as np
from jaxtyping import Bool, Float, Int

from phjax._arrivals.likelihood.forward import Steps, padded_length
from phjax._numerics import octaves
from phjax._numerics.backend import Scalar, Tensor, namespace, stop_gradient
from phjax._numerics.octaves import OctaveGrid
from phjax._numerics.padding import bucket, pad_to
from phjax._numerics.records import Record, static

# These spell any gap to within 1e-13 of itself.
EXACT_DENSITY, EXACT_DIGITS = 16, 10
# The octaves below the shortest gap: for its exact digits, or else for still faster phases.
_EXACT_MARGIN, _MARGIN = 44, 10
# A grid for traced gaps cannot follow their range, so it has this many octaves.
_TRACED_OCTAVES = 112
# The series for the table's short times has a term for each phase, and this many more.
_EXTRA_TERMS = 18


@final
class SpeltGaps(Record):
    """A sequence of gaps, as the symbols of the forward algorithm.

    The table has four parts: a wait for each time of the grid, the same waits followed by an
    arrival, a step that does nothing, and a fresh start for the next trace. The last two are single
    matrices.

    Attributes:
        longest: The longest gap, which is the grid's last time.
        taken: How many of the symbols are real, if some are padding.
        is_exact: Whether the table must keep every digit, however stiff the process.
        is_traced: Whether the gaps were traced. Each then keeps its steps that do nothing, so that
            all have the same number.
    """

    symbols: Int[Tensor, " steps"]
    taken: Int[Tensor, ""] | None
    longest: Scalar
    grid: OctaveGrid
    is_exact: bool = static()
    is_traced: bool = static()

    @property
    def points(self) -> int:
        return self.grid.octaves * self.grid.density

    @property
    def idle(self) -> int:
        """The symbol of the step that does nothing. The next is that of a fresh start."""
        return 2 * self.points

    def padded(self) -> SpeltGaps:
        symbols = pad_to(self.symbols, padded_length(len(self.symbols)), self.idle)
        return self.replace(symbols=symbols, taken=np.array(len(self.symbols)))

    def steps(
        self, D0: Float[Tensor, "n n"], D1: Float[Tensor, "n n"], start: Float[Tensor, " n"]
    ) -> tuple[Steps, Scalar]:
        """The steps for this process, and the logarithm of the factor taken out of them."""
        xp, order = namespace(self, D0, D1, start), len(D0)
        times = self.longest * _shares_of_longest(self.grid)
        if self.is_exact:
            terms = bucket(order + _EXTRA_TERMS)
            waited = octaves.transitions(D0, D1.sum(1, keepdims=True), times, terms)
        else:
            waited = octaves.transitions(D0, np.zeros((order, 0)), times)
        waits = xp.moveaxis(waited.moved, -1, 0)

        # Arrivals count in units of the fastest, so that no entry is far above 1 in any unit.
        rate = stop_gradient(D1).max()
        arrivals = (waits.reshape(-1, order) @ (D1 / rate)).reshape(waits.shape)
        others = xp.stack([np.eye(order), np.ones((order, 1)) * start])
        scales = [waited.log_scale, waited.log_scale + xp.log(rate), np.zeros(2)]
        steps = Steps(xp.concatenate([waits, arrivals, others]), self.symbols, None, self.taken)
        return steps, xp.take(xp.concatenate(scales), self.symbols, mode="clip").sum()


def spelt(
    gaps: Float[Tensor, " gaps"], is_last: Bool[np.ndarray, " gaps"], density: int, digits: int
) -> SpeltGaps:
    """The gaps with so many digits each, on a grid with `density` times to an octave.

    `is_last` marks the last gap of each trace.
    """
    # Under a bare `grad`, gaps with no gradient are no longer traced, so the namespace comes first.
    xp, gaps = namespace(gaps), stop_gradient(gaps)
    longest, is_exact = gaps.max(), digits >= EXACT_DIGITS
    count = _TRACED_OCTAVES
    if xp is np:
        span = math.log2(longest) - math.log2(gaps.min()) + (_EXACT_MARGIN if is_exact else _MARGIN)
        count = max(16 * math.ceil(span / 16), 32)
    grid = OctaveGrid(count, density)
    shares, points = _shares_of_longest(grid).ravel(), count * density
    idle, restart = 2 * points, 2 * points + 1

    # Each digit is the longest time that fits in what is left, but the last is the nearest.
    rest, columns = gaps / longest, []
    for digit in range(digits):
        is_left = rest > 2.0**-_EXACT_MARGIN * gaps / longest
        place = density * xp.log2(xp.where(is_left, rest, 1.0)) + points - 1
        index = xp.floor(place + (0.5 if digit == digits - 1 else 0.0)).astype(np.int32)
        is_left &= index >= 0
        rest = rest - xp.where(is_left, xp.take(shares, index, mode="clip"), 0.0)
        # The first digit is taken last, together with the arrival.
        columns.append(xp.where(is_left, index + (points if digit == 0 else 0), idle))
    restarts = np.where(is_last, restart, idle).astype(np.int32)
    symbols = xp.stack([*columns[::-1], restarts], 1).ravel()
    if xp is np:
        symbols = symbols[symbols != idle]
    return SpeltGaps(symbols, None, longest, grid, is_exact, xp is not np)


def can_spell_traced(gaps: Float[Tensor, " gaps"]) -> Tensor:
    """Whether the grid for traced gaps reaches far enough below the shortest of these."""
    return gaps.min() >= gaps.max() * 2.0 ** (_EXACT_MARGIN - _TRACED_OCTAVES)


def _shares_of_longest(grid: OctaveGrid) -> Float[np.ndarray, "octaves density"]:
    return np.asarray(grid.times(1 / grid.density - grid.octaves))
