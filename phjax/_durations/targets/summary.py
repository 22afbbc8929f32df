"""A target in outline, which is all that the search needs to make its starts."""

from __future__ import annotations

from typing import ClassVar, NamedTuple, final

import equinox as eqx
import numpy as np
from jaxtyping import Float

from phjax._durations.targets.base import AbstractTarget, Extent, Nodes, TargetView
from phjax._errors import InputError
from phjax._numerics.backend import Scalar, Tensor
from phjax._numerics.padding import rounded


class TargetSummary(NamedTuple):
    """A target's typical times, in order and with the tails included, with their cdf and masses.

    The times and their mean count in `unit`: the target's scale or, in discrete time, one step,
    which the search takes to be 1.
    """

    times: Float[np.ndarray, " t"]
    cdf: Float[np.ndarray, " t"]
    masses: Float[np.ndarray, " t"]
    mean: float
    unit: float
    discrete: bool

    @classmethod
    def of(cls, nodes: Nodes | None, scale: float, cv2: float, step: float | None) -> TargetSummary:
        """The summary of the nodes or, with none, of a lognormal of this scale and cv²."""
        mean = scale / step if step else 1.0
        if nodes is None:
            spread = np.sqrt(np.log1p(max(np.nan_to_num(cv2, nan=1.0), 1e-4)))
            scores = np.linspace(-3, 4, 57)
            times = mean * np.exp(spread * scores - spread**2 / 2)
            weights = np.exp(-(scores**2) / 2)
        else:
            query = nodes.query
            exact, _, within = query.split(nodes.weights)
            times = np.append(query.density, query.lower + query.width / 2) / (step or scale)
            # A negative weight is a truncation, which is no time.
            weights = np.maximum(np.append(exact, within), 0)
        order = np.argsort(times)[weights[np.argsort(times)] > 0]
        times, masses = rounded(times[order]), weights[order] / weights.sum()
        cdf = rounded(np.cumsum(masses) - masses / 2)
        return cls(times, cdf, masses, mean, 1.0 if step else scale, step is not None)

    def quantile(self, q: np.ndarray) -> np.ndarray:
        return np.exp(np.interp(q, self.cdf, np.log(self.times)))

    def at_times(self, times: np.ndarray) -> TargetSummary:
        """The summary with its times moved to these, which are in order and have no unit."""
        times = np.clip(np.nan_to_num(times, nan=1.0), 1e-100, 1e100)
        unit = float(times @ self.masses * self.mean / (self.times @ self.masses))
        return self._replace(times=times / unit, mean=1.0, unit=unit)

    def mass_near(self, times: np.ndarray) -> np.ndarray:
        """The probability within a factor of 1.5 of each time."""
        below, above = np.interp([times / 1.5, times * 1.5], self.times, self.cdf, 0.0, 1.0)
        return above - below


@final
class TimeScale(AbstractTarget):
    """A stand-in for the target of a loss that has none, or that has been compressed.

    It holds just what the search needs to know in order to start.
    """

    scale: Scalar
    atom: Scalar = 0.0
    step: float | None = eqx.field(static=True, default=None)
    extent: Extent = Extent(np.inf)

    is_stand_in: ClassVar[bool] = True

    def _view(self) -> TargetView:
        return _TimeScaleView(self.scale, self.atom, self.step, self.extent)


class _TimeScaleView(TargetView):
    """The view of a `TimeScale`, which repeats its fields and has no moments."""

    def __init__(self, scale: Scalar, atom: Scalar, step: float | None, extent: Extent) -> None:
        self._scale, self._atom, self.step, self._extent = scale, atom, step, extent

    def extent(self) -> Extent:
        return self._extent

    def moments(self, count: int) -> Float[Tensor, " count"]:
        raise InputError("This loss has no target to take moments from.")

    def scale(self) -> Scalar:
        return self._scale

    def atom(self) -> Scalar:
        return self._atom

    def cv2(self) -> float:
        return np.nan
