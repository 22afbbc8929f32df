"""Whether a function of a distribution depends on its tail beyond some time."""

from __future__ import annotations

from collections.abc import Callable
from typing import cast, final

import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Float

from phjax._distributions.base import AbstractDistribution, kernel_of
from phjax._distributions.causes import AbstractCompeting
from phjax._kernels.base import Cause
from phjax._numerics.backend import as_floats, on_device, quiet
from phjax._numerics.tanh_sinh import ABOVE, WEIGHTS

_NOTICEABLE = 1e-3


@quiet
def rests_on_tail(
    function: Callable[..., ArrayLike], dist: AbstractDistribution, horizon: float
) -> bool:
    """Whether it changes when what lies beyond the horizon is made to last far longer."""
    try:
        same, longer = (
            np.asarray(function(_Stretched(dist, horizon, factor)), float) for factor in (1.0, 1e6)
        )
    except Exception:
        # It has just worked on the fit itself. So it needs the matrix, which sets the whole tail.
        return True
    return not np.allclose(same, longer, rtol=_NOTICEABLE, atol=0)


@final
class _Stretched(AbstractDistribution):
    """X up to the horizon, and `horizon + factor (X - horizon)` beyond it. Never traced."""

    inner: AbstractDistribution
    horizon: float
    factor: float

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
        """An infinite time counts as the furthest that it stretches to."""
        times = self._scaled(np.minimum(as_floats(x), 1e3 * self.horizon), 1 / self.factor)
        return cast(AbstractCompeting, self.inner).incidence(times, cause)

    def restricted_mean(self, x: ArrayLike) -> Float[Array, "..."]:
        whole = as_floats(self.inner.restricted_mean(self._scaled(x, 1 / self.factor)))
        known = as_floats(self.inner.restricted_mean(np.minimum(as_floats(x), self.horizon)))
        return on_device(known + self.factor * (whole - known))

    def moment(self, k: ArrayLike) -> Float[Array, "..."]:
        times = self._scaled(kernel_of(self.inner).isf(ABOVE), self.factor)
        return on_device(times ** as_floats(k)[..., None] @ WEIGHTS)

    def _scaled(self, x: ArrayLike, factor: float) -> np.ndarray:
        x = as_floats(x)
        return np.where(x > self.horizon, self.horizon + factor * (x - self.horizon), x)
