"""What a process says of its gaps and its counts, as functions of its kernel."""

from __future__ import annotations

import numpy as np
from jaxtyping import Float

from phjax._arrivals.kernels import ProcessKernel
from phjax._numerics.backend import Tensor, namespace, scan
from phjax._numerics.powers import times_powers
from phjax._numerics.sealing import sealed

# A window is built up from one that is this many halvings shorter.
_WINDOW_HALVINGS = 96


@sealed
def autocorrelations(kernel: ProcessKernel, lags: Float[Tensor, " lags"]) -> Float[Tensor, " lags"]:
    """The correlation of two gaps that are each of these numbers of arrivals apart."""
    xp, sojourns = namespace(kernel, lags), _sojourns(kernel)
    # With time in units of the mean gap, the mean is 1.
    variance = 2 * kernel.alpha @ sojourns @ sojourns.sum(1) - 1
    later = _after_arrivals(kernel, sojourns, kernel.alpha @ sojourns, lags)
    return xp.where(lags == 0, 1.0, later @ (sojourns.sum(1) - 1) / variance)


def joint_moments(
    kernel: ProcessKernel, first: int, second: int, lags: Float[Tensor, " lags"]
) -> Float[Tensor, " lags"]:
    """E[X^first Y^second], where the gap Y comes each of these numbers of arrivals after X."""
    sojourns, row = _sojourns(kernel), kernel.alpha
    column: Tensor = np.ones(kernel.order)
    for power in range(1, first + 1):
        row = power * row @ sojourns
    for power in range(1, second + 1):
        column = power * sojourns @ column
    return _after_arrivals(kernel, sojourns, row, lags) @ column / kernel.rate ** (first + second)


@sealed
def dispersions(kernel: ProcessKernel, windows: Float[Tensor, " w"]) -> Float[Tensor, " w"]:
    """The variance over the mean of the number of arrivals in a window of each length.

    An arrival leaves the rate above or below its mean for a while. The index is 1 plus twice that
    excess, integrated twice and divided by the window. The usual closed form cancels to nothing
    where the phases switch slowly, so both integrals are doubled up from a very short window.
    """
    xp, order = namespace(kernel, windows), kernel.order
    short, excess = windows[:, None] * 2.0**-_WINDOW_HALVINGS, kernel.exits - kernel.rate
    rates = (kernel.matrix + kernel.arrivals) * (1 - np.eye(order))

    def doubled(
        carry: tuple[Tensor, Tensor, Tensor], _: Tensor
    ) -> tuple[tuple[Tensor, Tensor, Tensor], None]:
        # `twice` is kept divided by the window, so that it cannot overflow.
        moved, once, twice = carry
        moved = moved / moved.sum(-1, keepdims=True)
        twice = (twice + once + (moved @ twice[..., None])[..., 0]) / 2
        once = once + (moved @ once[..., None])[..., 0]
        # Its long-run mean is zero. Any rounding error in that would double at every turn.
        return (moved @ moved, once - (once @ kernel.stationary)[:, None], twice), None

    first: tuple[Tensor, Tensor, Tensor] = (
        np.eye(order) + short[..., None] * rates,
        short * excess,
        short * excess / 2,
    )
    return 1 + 2 * scan(xp, doubled, first, np.zeros(_WINDOW_HALVINGS))[0][2] @ kernel.alpha


def _sojourns(kernel: ProcessKernel) -> Float[Tensor, "n n"]:
    """The time spent in each phase before the next arrival, from each, in units of the mean gap."""
    # Dividing the rows by their rates first keeps a slow phase's row from being rounded away.
    xp, leaving = namespace(kernel), -kernel.matrix.diagonal()
    return xp.linalg.inv(-kernel.matrix / leaving[:, None]) * (kernel.rate / leaving)


def _after_arrivals(
    kernel: ProcessKernel, sojourns: Tensor, row: Tensor, counts: Float[Tensor, " counts"]
) -> Float[Tensor, "counts n"]:
    """The row, carried over each of these numbers of arrivals."""
    return times_powers(
        np.ones((len(counts), 1)) * row, sojourns @ kernel.arrivals / kernel.rate, counts
    )
