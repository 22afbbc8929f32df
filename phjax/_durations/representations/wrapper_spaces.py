"""The spaces of the wrappers: what each adds to the kernel of the model inside it."""

from __future__ import annotations

import abc
import dataclasses
from typing import ClassVar, cast, final

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from phjax._checks import refuse
from phjax._durations.kernels.base import Kernel
from phjax._durations.kernels.extended import ExtendedKernel
from phjax._durations.representations.spaces import LOG_ZERO
from phjax._durations.targets.base import Extent
from phjax._engine.kernels import AnyKernel
from phjax._engine.models.structure import Space
from phjax._engine.models.vectors import from_vector, to_vector
from phjax._numerics.backend import (
    Scalar,
    Tensor,
    as_floats,
    namespace,
    quiet,
    safe_log,
    stop_gradient,
)
from phjax._numerics.sealing import sealed
from phjax.transforms import AbstractTransform

# The most that a transform's power times the spread of the log times may be without a penalty. A
# Weibull distribution has 1.3.
_STEEPEST = 1000.0
# An anchored delay starts at no less than 1e-5 of the shortest time, or at half of that time if it
# was not below it.
_LEAST_DELAY_SHARE, _FALLBACK_DELAY_SHARE = 1e-5, 0.5


class WrapperSpace(Space):
    """The space of a wrapper, around the space of the model that it wraps.

    The inner space reads the front of the vector. The wrapper's own parameters, called `own`
    throughout, are at `slots`. `WrappedStructure.around` fills in `inner` and `slots`.
    """

    inner: Space | None = dataclasses.field(default=None, kw_only=True)
    slots: Int[Tensor, " own"] | None = dataclasses.field(default=None, kw_only=True)

    # Wrappers act on a time in this order, however they are nested.
    rank: ClassVar[int]

    @quiet
    @sealed
    def kernel(self, vector: Float[Tensor, " p"]) -> AnyKernel:
        return self.applied(cast(Space, self.inner).kernel(vector), self._own(vector))

    def penalty(self, vector: Float[Tensor, " p"]) -> Scalar:
        inner = cast(Space, self.inner).penalty(vector)
        return self.own_penalty(self._own(vector)) + (0.0 if inner is None else inner)

    def _own(self, vector: Tensor) -> Tensor:
        return namespace(self, vector).asarray(vector)[self.slots]

    @abc.abstractmethod
    def applied(self, kernel: Kernel, own: Float[Tensor, " own"]) -> AnyKernel:
        """The inner model's kernel, as this wrapper changes it at these parameters."""

    @abc.abstractmethod
    def parameters_of(self, kernel: ExtendedKernel) -> Float[np.ndarray, " own"] | None:
        """The wrapper's parameters that give its part of this kernel, or None if none do."""

    def own_penalty(self, own: Float[Tensor, " own"]) -> Scalar:
        """The wrapper's part of `penalty`, in nats a row."""
        return 0.0

    def padded(self) -> WrapperSpace:
        """The same space for compiled code, in a shape that it shares with others of its kind."""
        return self

    def reads_phases(self) -> bool:
        """Whether the wrapper tells the phases apart, so that their order changes what it fits."""
        return False

    def redundancy(self, free: Bool[np.ndarray, " own"]) -> int:
        """How many of the wrapper's free parameters add nothing to what the phases can do."""
        return 0

    def anchored(self, own: Tensor, extent: Extent) -> tuple[WrapperSpace, Tensor]:
        """A space that cannot close in on single rows of the target, and the parameters there."""
        return self, own

    def extent_within(self, extent: Extent) -> Extent:
        """The target's extent as the inner model sees it."""
        return extent

    def of_model(self, own: Tensor) -> Tensor:
        """The parameters as the user's wrapper holds them."""
        return own


class ExtensionSpace(WrapperSpace):
    """The space of a wrapper that sets one `field` of an `ExtendedKernel`."""

    field: ClassVar[str]

    @abc.abstractmethod
    def value(self, own: Float[Tensor, " own"]) -> AbstractTransform | Scalar:
        """The value that the kernel's field takes at these parameters."""

    def applied(self, kernel: Kernel, own: Tensor) -> Kernel:
        return ExtendedKernel.around(kernel).replace(**{self.field: self.value(own)})


@final
class TransformSpace(ExtensionSpace):
    """The space of `Transformed`.

    A power that grows without limit can make a spike of the shortest time, so beyond
    `most_log_power` it is penalised.
    """

    template: AbstractTransform
    most_log_power: Scalar = np.float64(np.inf)

    field: ClassVar[str] = "transform"
    rank: ClassVar[int] = 2

    def value(self, own: Tensor) -> AbstractTransform:
        return from_vector(self.template, own)

    def parameters_of(self, kernel: ExtendedKernel) -> np.ndarray | None:
        kinds = {jax.tree.structure(each) for each in (kernel.transform, self.template)}
        return np.asarray(to_vector(kernel.transform)) if len(kinds) == 1 else None

    def own_penalty(self, own: Tensor) -> Scalar:
        excess = self.value(own)._log_power() - self.most_log_power
        return namespace(excess).maximum(excess, 0.0) ** 2

    def anchored(self, own: Tensor, extent: Extent) -> tuple[WrapperSpace, Tensor]:
        refuse(
            (extent.shortest == 0) & self.template._bends_at_zero(),
            f"A row ends exactly at the delay, where the {self.template.name} transform makes the "
            "density zero or infinite, so the likelihood has no maximum. Lower the delay a little, "
            "leave it to be estimated, or give the sample's resolution.",
        )
        return self.replace(most_log_power=most_log_power(extent)), own

    def redundancy(self, free: np.ndarray) -> int:
        return int(free[: self.template._redundant].sum())


class DelaySpace(ExtensionSpace):
    """The base of the spaces of `Delayed`."""

    field: ClassVar[str] = "delay"
    rank: ClassVar[int] = 1

    @abc.abstractmethod
    def value(self, own: Tensor) -> Scalar: ...


@final
class GivenDelaySpace(DelaySpace):
    """The space of a delay that the user gave, which has no parameter."""

    delay: Scalar

    def value(self, own: Tensor) -> Scalar:
        return self.delay

    def parameters_of(self, kernel: ExtendedKernel) -> np.ndarray | None:
        return np.zeros(0) if kernel.delay == self.delay else None

    def extent_within(self, extent: Extent) -> Extent:
        return extent._replace(shortest=extent.shortest - self.delay)

    def anchored(self, own: Tensor, extent: Extent) -> tuple[WrapperSpace, Tensor]:
        # An interval must end after the delay; an exact time may end right on it.
        validity = refuse(
            (extent.shortest < self.delay) | ((extent.shortest == self.delay) & extent.is_bound),
            lambda: (
                f"The delay is {self.delay:g}, but a duration had ended by {extent.shortest:g}. "
                "Lower the delay, or leave it to be estimated."
            ),
        )
        return self.replace(delay=self.delay * validity), own


class FreeDelaySpace(DelaySpace):
    """The space of an estimated delay, whose parameter is its logarithm."""

    def value(self, own: Tensor) -> Scalar:
        return namespace(own).exp(own[0])

    def parameters_of(self, kernel: ExtendedKernel) -> np.ndarray:
        return self.from_log(np.maximum(safe_log(np.atleast_1d(kernel.delay)), LOG_ZERO))

    def from_log(self, log_delay: np.ndarray) -> np.ndarray:
        """The parameter that gives the delay with this logarithm."""
        return log_delay

    def anchored(self, own: Tensor, extent: Extent) -> tuple[WrapperSpace, Tensor]:
        xp = namespace(self, own, extent)
        if xp is np and extent.shortest == np.inf:
            return self, own
        share = stop_gradient(self.value(own) / extent.shortest)
        share = xp.where(share < 1, xp.maximum(share, _LEAST_DELAY_SHARE), _FALLBACK_DELAY_SHARE)
        space = AnchoredDelaySpace(xp.asarray(extent.shortest), xp.asarray(extent.share))
        return space, (xp.log(share) - xp.log1p(-share))[None]


@final
class AnchoredDelaySpace(FreeDelaySpace):
    """The space of an estimated delay that stays below the shortest time, `limit`.

    Its parameter is the log-odds of the delay's share of that time. The likelihood may rise all the
    way to the limit. So the rows there, whose share is `weight`, are also scored by the logarithm
    of the room that the delay leaves them.
    """

    limit: Scalar
    weight: Scalar

    def value(self, own: Tensor) -> Scalar:
        return self.limit * _logistic(own[0])

    def own_penalty(self, own: Tensor) -> Scalar:
        return self.weight * namespace(self, own).logaddexp(0.0, own[0])

    def from_log(self, log_delay: np.ndarray) -> np.ndarray:
        return np.asarray(FreeDelaySpace().anchored(log_delay, Extent(self.limit, self.weight))[1])

    def anchored(self, own: Tensor, extent: Extent) -> tuple[WrapperSpace, Tensor]:
        if extent.shortest == self.limit and extent.share == self.weight:
            return self, own
        return super().anchored(own, extent)

    def of_model(self, own: Tensor) -> Tensor:
        xp = namespace(self, own)
        return xp.log(self.limit) - xp.logaddexp(0.0, -own)


@final
class CureSpace(ExtensionSpace):
    """The space of `Cured`, whose parameter is the log-odds of never ending."""

    field: ClassVar[str] = "cured_share"
    rank: ClassVar[int] = 0

    def value(self, own: Tensor) -> Scalar:
        return _logistic(own[0])

    def parameters_of(self, kernel: ExtendedKernel) -> np.ndarray:
        share = np.atleast_1d(kernel.cured_share)
        return np.maximum(safe_log(share / (1 - share)), LOG_ZERO)


def most_log_power(extent: Extent) -> Tensor:
    """The logarithm of the greatest power that a transform may have on this target, unpenalised."""
    return np.log(_STEEPEST) - safe_log(as_floats(extent.log_spread))


def _logistic(log_odds: Tensor) -> Tensor:
    xp = namespace(log_odds)
    return xp.exp(-xp.logaddexp(0.0, -log_odds))
