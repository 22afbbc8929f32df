"""Roots of increasing functions, elementwise and with implicit derivatives."""

from __future__ import annotations

from collections.abc import Callable
from types import ModuleType

import numpy as np

from phjax._numerics.backend import Tensor, absolute, stop_gradient, while_loop

_MAX_STEPS = 120
# A tiny Newton step is believed only where the function is this close to zero.
_NEAR_ZERO = 1e-2
# The search stops once no estimate moves by more than this.
_TOLERANCE = 1e-14
# The estimate, its bracket, its last move, and the steps taken.
_State = tuple[Tensor, Tensor, Tensor, Tensor, int]


def increasing_root(
    value_and_slope: Callable[[Tensor], tuple[Tensor, Tensor]],
    xp: ModuleType,
    low: Tensor,
    high: Tensor,
    guess: Tensor,
) -> Tensor:
    """The root in [low, high], by Newton's method with bisection as a safeguard.

    The tolerances are absolute, so the root should be of order 1.
    """

    def step(state: _State) -> _State:
        x, low, high, moved, count = state
        value, slope = stop_gradient(value_and_slope(x))
        low, high = xp.where(value < 0, x, low), xp.where(value < 0, high, x)
        newton = x - value / slope
        # Far from the root, a tiny step means a slope that rounding has ruined.
        tiny = absolute(newton - x) <= 1e-7
        closing = xp.where(tiny, absolute(value) < _NEAR_ZERO, abs(newton - x) <= moved / 2)
        trusted = (newton >= low) & (newton <= high) & closing
        following = xp.where(trusted, newton, (low + high) / 2)
        # A Newton step of 1e-8 leaves an error near 1e-16; a bisection must go all the way.
        moved = abs(following - x)
        return following, low, high, xp.where(trusted & (moved < 1e-8), 0.0, moved), count + 1

    def unfinished(state: _State) -> Tensor | np.bool_:
        _, _, _, moved, count = state
        return (moved > _TOLERANCE).any() & (count < _MAX_STEPS)

    start: _State = stop_gradient((guess, low, high, 4 * (high - low), 0))
    root = while_loop(xp, unfinished, step, start)[0]
    if xp is not np:
        # Two Newton steps from the root leave it in place and give it exact derivatives
        # up to the third.
        for _ in range(2):
            value, slope = value_and_slope(root)
            usable = xp.isfinite(value) & xp.isfinite(slope) & (slope > 0)
            change = xp.where(usable, value - stop_gradient(value), 0.0)
            root = root - change / xp.where(usable, slope, 1.0)
    return root
