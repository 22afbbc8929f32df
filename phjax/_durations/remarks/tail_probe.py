"""Whether a function of a distribution depends on its tail beyond some time."""

from __future__ import annotations

import traceback
from collections.abc import Callable
from typing import cast, final

import numpy as np
from jax import Array
from jax.errors import JAXTypeError
from jaxtyping import ArrayLike, Float

from phjax._durations.distributions.base import AbstractDistribution
from phjax._durations.distributions.causes import AbstractCompeting
from phjax._durations.kernels.competing import Cause
from phjax._engine.kernels import kernel_of
from phjax._errors import InputError
from phjax._numerics import stacks
from phjax._numerics.backend import as_floats, on_device, quiet
from phjax._numerics.stacks import for_each_member
from phjax._numerics.tanh_sinh import ABOVE, WEIGHTS

# A figure rests on the tail if it changes by this share when the tail lasts so many times as long.
_NOTICEABLE = 1e-3
_FAR_LONGER = 1e6


@quiet
def rests_on_tail(figure: Callable[[float], ArrayLike]) -> bool:
    """Whether a figure changes when what lies beyond the horizon is made to last far longer.

    `figure` takes a factor, and computes the user's function on what is `stretched` by it.
    """
    try:
        same, longer = (np.asarray(figure(factor), float) for factor in (1.0, _FAR_LONGER))
    except (InputError, JAXTypeError):
        # The function has just worked on the fit itself. So it needs the matrix, which sets the
        # whole tail; or it traces, and then cannot be cleared.
        return True
    except Exception as error:
        if _arose_in_stand_in(error):
            raise
        # A user's function may fail in any way when it finds no matrix, or an absurd mean.
        return True
    return not np.allclose(same, longer, rtol=_NOTICEABLE, atol=0)


def stretched(
    dist: AbstractDistribution, horizon: ArrayLike, factor: float
) -> AbstractDistribution:
    """The distribution, with whatever lies beyond the horizon made `factor` times as long.

    A stack may have a horizon for each member. An infinite horizon leaves its member as it is.
    """
    return _Stretched(dist, np.broadcast_to(as_floats(horizon), dist.batch_shape), factor)


def _arose_in_stand_in(error: Exception) -> bool:
    """Whether a method of the stretched distribution failed, which is a fault in phjax."""
    frames = traceback.walk_tb(error.__traceback__)
    return any(isinstance(frame.f_locals.get("self"), _Stretched) for frame, _ in frames)


@final
class _Stretched(AbstractDistribution):
    """A stand-in for a distribution, whose tail is stretched, to probe a user's function with.

    Its time is X up to the horizon, and `horizon + factor (X - horizon)` beyond it. It is never
    traced.
    """

    inner: AbstractDistribution
    horizon: Float[np.ndarray, "*batch"]
    factor: float

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return np.shape(self.horizon)

    @property
    def atom(self) -> Float[Array, ""]:
        return self.inner.atom

    def logpdf(self, x: ArrayLike) -> Float[Array, "..."]:
        jacobian = np.where(as_floats(x) > self.horizon, np.log(self.factor), 0.0)
        return on_device(as_floats(self.inner.logpdf(self._scaled(x, 1 / self.factor))) - jacobian)

    def pmf(self, k: ArrayLike) -> Float[Array, "..."]:
        return self.pdf(k)

    def logsf(self, x: ArrayLike) -> Float[Array, "..."]:
        return self.inner.logsf(self._scaled(x, 1 / self.factor))

    def ppf(self, q: ArrayLike) -> Float[Array, "..."]:
        return on_device(self._scaled(self.inner.ppf(q), self.factor))

    def isf(self, q: ArrayLike) -> Float[Array, "..."]:
        return on_device(self._scaled(self.inner.isf(q), self.factor))

    def incidence(self, x: ArrayLike, cause: Cause) -> Float[Array, "..."]:
        """The cause's incidence. Times are capped at 1,000 times the horizon, infinite ones too."""
        times = self._scaled(np.minimum(as_floats(x), 1e3 * self.horizon), 1 / self.factor)
        return cast(AbstractCompeting, self.inner).incidence(times, cause)

    def restricted_mean(self, x: ArrayLike) -> Float[Array, "..."]:
        whole = as_floats(self.inner.restricted_mean(self._scaled(x, 1 / self.factor)))
        known = as_floats(self.inner.restricted_mean(np.minimum(as_floats(x), self.horizon)))
        return on_device(known + self.factor * (whole - known))

    @quiet
    def moment(self, k: ArrayLike) -> Float[Array, "..."]:
        if self.batch_shape:
            return for_each_member(_Stretched.moment, self, as_floats(k))
        if self.horizon == np.inf:
            return self.inner.moment(k)
        times = self._scaled(kernel_of(self.inner).isf(ABOVE), self.factor)
        return on_device(times ** as_floats(k)[..., None] @ WEIGHTS)

    def _flattened(self, shape: stacks.Shape) -> _Stretched:
        horizons = np.asarray(stacks.flattened(self.horizon, 0, shape))
        return _Stretched(self.inner._flattened(shape), horizons, self.factor)

    def _scaled(self, x: ArrayLike, factor: float) -> np.ndarray:
        """The times, with their excess over the horizon multiplied by the factor."""
        x = as_floats(x)
        return np.where(x > self.horizon, self.horizon + factor * (x - self.horizon), x)
