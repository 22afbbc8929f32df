"""Probabilities of the standard gamma distribution, at a cost that does not grow with its shape."""

from __future__ import annotations

import jax
import numpy as np

from phjax._numerics.backend import Tensor, absolute, is_traced, namespace, safe_log, special
from phjax._numerics.promotion import promoting

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(32)
# The rule ends where the integrand has fallen by this many nats.
_DEPTH = 30.0


def log_density(shapes: Tensor, x: Tensor) -> Tensor:
    xp = namespace(shapes, x)
    power = xp.where((shapes == 1) & (x == 0), 0.0, (shapes - 1) * safe_log(x))
    return power - x - special(xp).gammaln(shapes)


def log_window(shapes: Tensor, lower: Tensor, width: Tensor) -> Tensor:
    """log P(lower < X <= lower + width), to about 1e-12 however small the probability.

    The shapes are whole, and have no derivative. The width is positive, and may be infinite.
    """
    traced = is_traced(shapes, lower, width)
    return (_differentiable_window if traced else _window)(shapes, lower, width)


def _window(shapes: Tensor, lower: Tensor, width: Tensor) -> Tensor:
    """`log_window`, by one Gauss-Legendre rule in the cube root of X.

    The cube root has a log-density that is least curved at its mode. So a normal curve bounds it,
    and tells which part of the window the rule must cover.
    """
    xp, power, unbounded = namespace(shapes, lower, width), 3 * shapes - 1, width == np.inf
    low, high, mode = xp.cbrt(lower), xp.cbrt(lower + width), xp.cbrt(power / 3)
    # This is high - low, written so that a narrow window does not cancel.
    span = xp.where(unbounded, np.inf, width / (low**2 + low * high + high**2))

    # The density is highest at the window's nearest point to the mode, and negligible beyond
    # `reach` on either side of that.
    offset = xp.clip(mode - low, 0, span)
    peak = low + offset
    slope = absolute(power / peak - 3 * peak**2)
    reach = 2 * _DEPTH / (slope + xp.sqrt(slope**2 + 18 * mode * _DEPTH))
    before, after = xp.minimum(offset, reach), xp.minimum(span - offset, reach)

    # The integrand is taken relative to its peak, so that it cannot underflow.
    distances = ((before + after) / 2)[..., None] * (_NODES + 1) - before[..., None]
    shares = distances / peak[..., None]
    falls = power[..., None] * xp.log1p(shares) - peak[..., None] ** 3 * (
        shares * (3 + shares * (3 + shares))
    )
    area = 1.5 * (before + after) * (xp.exp(falls) @ _WEIGHTS)
    return power * xp.log(peak) - peak**3 - special(xp).gammaln(shapes) + xp.log(area)


_differentiable_window = jax.custom_jvp(_window)


@_differentiable_window.defjvp
@promoting
def _window_slopes(given: tuple[Tensor, ...], changes: tuple[Tensor, ...]) -> tuple[Tensor, Tensor]:
    """Moving an end of the window changes the probability by the density at that end."""
    (shapes, lower, width), xp = given, jax.numpy
    logs, bounded = _differentiable_window(shapes, lower, width), width < np.inf
    upper = lower + xp.where(bounded, width, 0.0)
    entering, leaving = (xp.exp(log_density(shapes, end) - logs) for end in (lower, upper))
    leaving = xp.where(bounded, leaving, 0.0)
    return logs, (leaving - entering) * changes[1] + leaving * changes[2]


def normal_score(shapes: Tensor, x: Tensor) -> Tensor:
    """The z at which the standard normal has the same cdf, to 0.0003, for real shapes from 1.

    It is Barndorff-Nielsen's (1986) r*, with a small fitted term. That is enough to choose whole
    shapes by, and costs a tenth of `log_window`.
    """
    xp, ratio = namespace(shapes, x), x / shapes
    # Near the mean the closed forms are 0 / 0, so their Taylor series stand in.
    central = absolute(ratio - 1) < 1e-2
    excess, apart = ratio - 1, xp.where(central, 2.0, ratio)
    stretch = xp.sqrt(2 * (apart - 1 - xp.log(apart))) / absolute(apart - 1)
    root = excess * xp.where(central, 1 - excess / 3 + 7 / 36 * excess**2, stretch)
    skew = xp.where(
        central,
        1 / 3 - excess / 36 + 7 / 810 * excess**2,
        -xp.log(stretch) / (stretch * (apart - 1)),
    )
    fitted = 0.0105 - 0.021 / (1 + 2.5 * ratio)
    return xp.sqrt(shapes) * (root + (skew + fitted / shapes) / shapes)
