"""What each wrapper adds to a model: its parameters, their meaning, and starts for them."""

from __future__ import annotations

import abc
from collections.abc import Iterator
from typing import ClassVar, final

import jax
import numpy as np
from jaxtyping import Bool, Float

from phjax._checks import refuse
from phjax._durations.kernels.base import Kernel
from phjax._durations.kernels.extended import ExtendedKernel
from phjax._durations.representations.spaces import LOG_ZERO
from phjax._durations.targets.base import Extent
from phjax._durations.targets.summary import TargetSummary
from phjax._engine.models.vectors import from_vector, to_vector
from phjax._numerics.backend import Scalar, Tensor, as_floats, namespace, safe_log, stop_gradient
from phjax._numerics.records import Record
from phjax.transforms import (
    AbstractTransform,
    bends_at_zero,
    log_power_of,
    random_like,
    redundancy_of,
)

_LEVELS = (np.arange(32) + 0.5) / 32
_NEGLIGIBLE_LOG_ODDS = -9.0
# Of a power times the spread of the log times. A Weibull distribution has 1.3.
_STEEPEST = 1000.0


class Layer(Record):
    """`own` is its part of a vector."""

    # Layers act on a time in this order, however the wrappers are nested.
    rank: ClassVar[int]
    has_regular_likelihood: ClassVar[bool] = True

    @abc.abstractmethod
    def applied(self, kernel: Kernel, own: Float[Tensor, " own"]) -> Kernel: ...

    @abc.abstractmethod
    def parameters_of(self, kernel: ExtendedKernel) -> Float[np.ndarray, " own"] | None:
        """None if it cannot give its part of that kernel."""

    @abc.abstractmethod
    def at_random(
        self, summary: TargetSummary, rng: np.random.Generator
    ) -> Float[np.ndarray, " own"]: ...

    def passed_on(self, own: Float[np.ndarray, " own"], summary: TargetSummary) -> TargetSummary:
        """The target as what lies within this layer sees it."""
        return summary

    def extent_within(self, extent: Extent) -> Extent:
        """The target's extent as what lies within this layer sees it."""
        return extent

    def remarks(self, own: Float[np.ndarray, " own"]) -> Iterator[str]:
        """What the reader of a result would not see from its distribution."""
        return iter(())

    def reads_phases(self) -> bool:
        return False

    def for_new_phases(self, own: np.ndarray) -> np.ndarray:
        """Without what belonged to the old ones."""
        return own

    def redundancy(self, free: Bool[np.ndarray, " own"]) -> int:
        """How many of its free parameters add nothing to what the phases can do."""
        return 0

    def penalty(self, own: Float[Tensor, " own"]) -> Scalar:
        return 0.0

    def anchored(self, own: Tensor, extent: Extent) -> tuple[Layer, Tensor]:
        """The layer in which to descend on a target, and its parameters there."""
        return self, own

    def of_model(self, own: Tensor) -> Tensor:
        """The parameters as the user's wrapper holds them."""
        return own

    def pruned(self, own: np.ndarray) -> np.ndarray:
        """With a share that is all but zero set there."""
        return own

    def softened(self, own: np.ndarray, floor: float) -> np.ndarray:
        return own


class FieldLayer(Layer):
    """It sets one `field` of an `ExtendedKernel`."""

    field: ClassVar[str]

    @abc.abstractmethod
    def value(self, own: Float[Tensor, " own"]) -> AbstractTransform | Scalar: ...

    def applied(self, kernel: Kernel, own: Tensor) -> Kernel:
        return ExtendedKernel.around(kernel).replace(**{self.field: self.value(own)})


@final
class TransformLayer(FieldLayer):
    """A power that grows without limit can make a spike of the shortest time. Beyond
    `most_log_power` it meets a wall."""

    template: AbstractTransform
    most_log_power: Scalar = np.float64(np.inf)

    field: ClassVar[str] = "transform"
    rank: ClassVar[int] = 2

    def value(self, own: Tensor) -> AbstractTransform:
        return from_vector(self.template, own)

    def parameters_of(self, kernel: ExtendedKernel) -> np.ndarray | None:
        kinds = {jax.tree.structure(each) for each in (kernel.transform, self.template)}
        return np.asarray(to_vector(kernel.transform)) if len(kinds) == 1 else None

    def penalty(self, own: Tensor) -> Scalar:
        excess = log_power_of(self.value(own)) - self.most_log_power
        return namespace(excess).maximum(excess, 0.0) ** 2

    def anchored(self, own: Tensor, extent: Extent) -> tuple[Layer, Tensor]:
        refuse(
            (extent.shortest == 0) & bends_at_zero(self.template),
            f"A row ends exactly at the delay, where the {self.template.name} transform makes the "
            "density zero or infinite, so the likelihood has no maximum. Lower the delay a little, "
            "leave it to be estimated, or give the sample's resolution.",
        )
        return self.replace(most_log_power=most_log_power(extent)), own

    def at_random(self, summary: TargetSummary, rng: np.random.Generator) -> np.ndarray:
        times = summary.unit * summary.quantile(_LEVELS)
        return np.asarray(to_vector(random_like(self.template, times, rng)))

    def passed_on(self, own: np.ndarray, summary: TargetSummary) -> TargetSummary:
        return summary.at_times(np.asarray(self.value(own)(summary.unit * summary.times)))

    def redundancy(self, free: np.ndarray) -> int:
        return int(free[: redundancy_of(self.template)].sum())


class _DelayLayer(FieldLayer):
    field: ClassVar[str] = "delay"
    rank: ClassVar[int] = 1

    @abc.abstractmethod
    def value(self, own: Tensor) -> Scalar: ...

    def passed_on(self, own: np.ndarray, summary: TargetSummary) -> TargetSummary:
        times = summary.unit * summary.times
        return summary.at_times(np.maximum(times - float(self.value(own)), 1e-6 * times))


@final
class GivenDelayLayer(_DelayLayer):
    delay: Scalar

    def value(self, own: Tensor) -> Scalar:
        return self.delay

    def parameters_of(self, kernel: ExtendedKernel) -> np.ndarray | None:
        return np.zeros(0) if kernel.delay == self.delay else None

    def at_random(self, summary: TargetSummary, rng: np.random.Generator) -> np.ndarray:
        return np.zeros(0)

    def extent_within(self, extent: Extent) -> Extent:
        return extent._replace(shortest=extent.shortest - self.delay)

    def anchored(self, own: Tensor, extent: Extent) -> tuple[Layer, Tensor]:
        # An interval must end after the delay; an exact time may end right on it.
        validity = refuse(
            (extent.shortest < self.delay) | ((extent.shortest == self.delay) & extent.is_bound),
            lambda: (
                f"The delay is {self.delay:g}, but a duration had ended by {extent.shortest:g}. "
                "Lower the delay, or leave it to be estimated."
            ),
        )
        return self.replace(delay=self.delay * validity), own


class FreeDelayLayer(_DelayLayer):
    """Its parameter is the delay's logarithm."""

    has_regular_likelihood: ClassVar[bool] = False

    def value(self, own: Tensor) -> Scalar:
        return namespace(own).exp(own[0])

    def remarks(self, own: np.ndarray) -> Iterator[str]:
        if self.value(own) == 0:
            yield "The data shows no delay: its estimate is 0."

    def parameters_of(self, kernel: ExtendedKernel) -> np.ndarray:
        return np.maximum(safe_log(np.atleast_1d(kernel.delay)), LOG_ZERO)

    def at_random(self, summary: TargetSummary, rng: np.random.Generator) -> np.ndarray:
        first, quartile = summary.unit * np.array(
            [summary.times[0], summary.quantile(np.array(0.25))]
        )
        gap = max(quartile - first, 1e-3 * first) * np.exp(rng.uniform(-4, 1.5))
        return np.log([first * first / (first + gap)])

    def anchored(self, own: Tensor, extent: Extent) -> tuple[Layer, Tensor]:
        xp = namespace(self, own, extent)
        if xp is np and extent.shortest == np.inf:
            return self, own
        share = stop_gradient(self.value(own) / extent.shortest)
        share = xp.where(share < 1, xp.maximum(share, 1e-5), 0.5)
        layer = AnchoredDelayLayer(xp.asarray(extent.shortest), xp.asarray(extent.share))
        return layer, (xp.log(share) - xp.log1p(-share))[None]


@final
class AnchoredDelayLayer(FreeDelayLayer):
    """Its parameter is the log-odds of the delay's share of the shortest time, `limit`.

    The likelihood may rise all the way to that time. So the rows there, whose share is `weight`,
    are also scored by the logarithm of the room that the delay leaves them.
    """

    limit: Scalar
    weight: Scalar

    def value(self, own: Tensor) -> Scalar:
        return self.limit * _logistic(own[0])

    def penalty(self, own: Tensor) -> Scalar:
        return self.weight * namespace(self, own).logaddexp(0.0, own[0])

    def parameters_of(self, kernel: ExtendedKernel) -> np.ndarray:
        return self._from_log(super().parameters_of(kernel))

    def at_random(self, summary: TargetSummary, rng: np.random.Generator) -> np.ndarray:
        return self._from_log(super().at_random(summary, rng))

    def anchored(self, own: Tensor, extent: Extent) -> tuple[Layer, Tensor]:
        if extent.shortest == self.limit and extent.share == self.weight:
            return self, own
        return super().anchored(own, extent)

    def of_model(self, own: Tensor) -> Tensor:
        xp = namespace(self, own)
        return xp.log(self.limit) - xp.logaddexp(0.0, -own)

    def pruned(self, own: np.ndarray) -> np.ndarray:
        return np.where(own < _NEGLIGIBLE_LOG_ODDS, LOG_ZERO, own)

    def _from_log(self, logs: np.ndarray) -> np.ndarray:
        return np.asarray(FreeDelayLayer().anchored(logs, Extent(self.limit, self.weight))[1])


@final
class CureLayer(FieldLayer):
    """Its parameter is the log-odds of never ending."""

    field: ClassVar[str] = "cured_share"
    rank: ClassVar[int] = 0

    def value(self, own: Tensor) -> Scalar:
        return _logistic(own[0])

    def remarks(self, own: np.ndarray) -> Iterator[str]:
        if self.value(own) == 0:
            yield "The data shows no cure: the estimate of the share is 0."

    def parameters_of(self, kernel: ExtendedKernel) -> np.ndarray:
        share = np.atleast_1d(kernel.cured_share)
        return np.maximum(safe_log(share / (1 - share)), LOG_ZERO)

    def at_random(self, summary: TargetSummary, rng: np.random.Generator) -> np.ndarray:
        """The longer the time on watch for each end, beside the ends' own, the more are cured."""
        odds = (summary.mean - summary.times @ summary.masses) / summary.times[-1]
        return np.log([max(odds, 1e-2)]) + rng.normal()

    def passed_on(self, own: np.ndarray, summary: TargetSummary) -> TargetSummary:
        return summary._replace(mean=float(summary.times @ summary.masses))

    def pruned(self, own: np.ndarray) -> np.ndarray:
        return np.where(own < _NEGLIGIBLE_LOG_ODDS, LOG_ZERO, own)

    def softened(self, own: np.ndarray, floor: float) -> np.ndarray:
        return np.maximum(own, np.log(floor))


def most_log_power(extent: Extent) -> Tensor:
    return np.log(_STEEPEST) - safe_log(as_floats(extent.log_spread))


def _logistic(log_odds: Tensor) -> Tensor:
    xp = namespace(log_odds)
    return xp.exp(-xp.logaddexp(0.0, -log_odds))
