"""Whether a fit rests on times beyond the last that its sample observed."""

from __future__ import annotations

import numpy as np

from phjax._kernels.base import Kernel
from phjax._numerics.backend import quiet
from phjax._targets.base import TargetView
from phjax._targets.sample_view import SampleView

_MUCH_MASS, _MUCH_OF_THE_MEAN = 0.2, 0.25
# Of the mass. Every probability is wrong by as much as this share is.
_MUCH_UNSEEN = 0.05


@quiet
def distant_horizon(view: TargetView, kernel: Kernel) -> float | None:
    """The last observed time, if much of the mass or of the mean lies beyond it.

    It is 0 if much lies beyond every row's cutoff, for then the data determines no probability.
    """
    if not isinstance(view, SampleView) or view.n_observations() is None:
        return None
    if view.last_cutoff() < np.inf and kernel.sf(np.array([view.last_cutoff()]))[0] > _MUCH_UNSEEN:
        return 0.0
    kernel = kernel.uncured()
    # Any sample leaves about one observation's share beyond its last.
    horizon, usual = view.horizon(), 1 / float(view.rows.total)
    # Markov's inequality clears most fits, at less cost.
    first, _, third = kernel.moments(3, horizon)
    if third < _MUCH_MASS and 4 / 27 * third < _MUCH_OF_THE_MEAN * first:
        return None
    mass, of_mean = shares_beyond(kernel, horizon)
    if view.is_complete():
        # The phase that serves an outlier reaches beyond it, but the rows bear out its mean.
        of_mean = min(of_mean, float(1 - view.moments(1)[0] / (first * horizon)))
    return horizon if mass > _MUCH_MASS + usual or of_mean > _MUCH_OF_THE_MEAN + usual else None


def shares_beyond(kernel: Kernel, horizon: float) -> tuple[float, float]:
    """Of the mass, and of the mean."""
    at = np.array([horizon])
    return float(kernel.sf(at)[0]), float(1 - kernel.restricted_mean(at)[0] / kernel.moments(1)[0])
