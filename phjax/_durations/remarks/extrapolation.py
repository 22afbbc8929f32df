"""Whether a fit rests on times beyond the last that its sample observed."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from phjax._durations.kernels.base import Kernel
from phjax._durations.kernels.extended import uncured
from phjax._durations.targets.base import TargetView
from phjax._durations.targets.sample_view import SampleView
from phjax._numerics.backend import quiet

# A fit extrapolates if more than these shares of its mass or of its mean lie beyond the last time.
_MUCH_MASS, _MUCH_OF_THE_MEAN = 0.2, 0.25
# The share of the mass that may lie beyond every cutoff. It is small, since every probability is
# wrong by as much as that share is.
MUCH_UNSEEN = 0.05


class FollowUp(NamedTuple):
    """How far a sample watched its rows, which is all that is needed to judge a distribution by it.

    Attributes:
        last: The last time at which any row was watched.
        cutoff: The time beyond which no row could have been seen, or infinity.
        observations: The sample's size.
        leaves_cure_open: Whether the model has a cured share that the sample does not determine.
    """

    last: float
    cutoff: float
    observations: float
    leaves_cure_open: bool

    @classmethod
    def of(cls, view: SampleView, leaves_cure_open: bool = False) -> FollowUp:
        return cls(view.horizon(), view.last_cutoff(), float(view.rows.total), leaves_cure_open)

    @quiet
    def horizon_for(self, kernel: Kernel, complete: SampleView | None = None) -> float | None:
        """The last observed time, if much of the mass or of the mean lies beyond it.

        It is 0 if much may lie beyond every row's cutoff, for then the data determines no
        probability. `complete` is the sample itself, if all its times are exact.
        """
        if self.cutoff < np.inf and (
            self.leaves_cure_open or kernel.sf(np.array([self.cutoff]))[0] > MUCH_UNSEEN
        ):
            return 0.0
        if self.leaves_cure_open:
            return self.last
        kernel = uncured(kernel)
        # Markov's inequality clears most fits, at less cost.
        first, _, third = kernel.moments(3, self.last)
        if third < _MUCH_MASS and 4 / 27 * third < _MUCH_OF_THE_MEAN * first:
            return None
        mass, of_mean = shares_beyond(kernel, self.last)
        if complete is not None:
            # The phase that serves an outlier reaches beyond it, but the rows bear out its mean.
            of_mean = min(of_mean, float(1 - complete.moments(1)[0] / (first * self.last)))
        # Any sample leaves about one observation's share beyond its last.
        usual = 1 / self.observations
        is_much = mass > _MUCH_MASS + usual or of_mean > _MUCH_OF_THE_MEAN + usual
        return self.last if is_much else None


def distant_horizon(
    view: TargetView, kernel: Kernel, leaves_cure_open: bool = False
) -> float | None:
    """The horizon of a fit to any target. Only a sample gives one."""
    if not isinstance(view, SampleView) or view.n_observations() is None:
        return None
    complete = view if view.is_complete() else None
    return FollowUp.of(view, leaves_cure_open).horizon_for(kernel, complete)


def shares_beyond(kernel: Kernel, horizon: float) -> tuple[float, float]:
    """The shares of the distribution's mass, and of its mean, that lie beyond the horizon."""
    at = np.array([horizon])
    return float(kernel.sf(at)[0]), float(1 - kernel.restricted_mean(at)[0] / kernel.moments(1)[0])
