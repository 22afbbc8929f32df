"""The kernel of a user's own distribution, which follows from its log-density and log-survival."""

from __future__ import annotations

from typing import ClassVar, Protocol, Self, final

import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Float

from phjax._durations.kernels.base import Curves, Kernel
from phjax._numerics.backend import Scalar, Tensor, namespace, on_device, safe_log
from phjax._numerics.derivatives import call_reversibly
from phjax._numerics.query import Query
from phjax._numerics.tanh_sinh import ABOVE, BELOW, WEIGHTS


class HasLogDensity(Protocol):
    """What a derived kernel asks of a distribution. `AbstractDistribution` provides all of it."""

    @property
    def atom(self) -> Array: ...
    def logpdf(self, x: ArrayLike) -> Array: ...
    def logsf(self, x: ArrayLike) -> Array: ...
    def log_interval(self, lower: ArrayLike, upper: ArrayLike) -> Array: ...
    def ppf(self, q: ArrayLike) -> Array: ...
    def moment(self, k: ArrayLike) -> Array: ...
    def lst(self, s: ArrayLike) -> Array: ...


class DerivedKernel(Kernel):
    """The kernel of a user's distribution, derived from its `logpdf` and `logsf` alone.

    Moments and transforms are integrals over the quantiles, by the tanh-sinh rule.

    Attributes:
        dist: The distribution.
        witness: Any one of its values. The distribution may read a traced variable without holding
            it, and this leaf then shows that its answers are traced.
    """

    dist: HasLogDensity
    witness: Tensor

    order: ClassVar[int] = 0
    step: ClassVar[None] = None

    @property
    def atom(self) -> Scalar:
        return namespace(self).asarray(self.dist.atom)

    def with_atom(self, atom: Scalar) -> Self:
        """The kernel as it is, since only the distribution itself can say where its mass lies."""
        return self

    def moments(self, count: int, unit: Scalar = 1.0) -> Float[Tensor, " count"]:
        xp, orders = namespace(self, unit), np.arange(1, count + 1)[:, None]
        times = self.quantiles(BELOW, ABOVE) / unit
        parts = xp.exp(orders * safe_log(times) + np.log(WEIGHTS))
        # A tail still contributing where floats give out has no moment that can be trusted.
        unfinished = (parts[:, -1] > 1e-9 * parts.sum(1)) | (times[-1] > 1e300)
        return xp.where(unfinished, np.inf, parts.sum(1))

    def lst(self, s: Tensor) -> Tensor:
        return namespace(self, s).exp(-s[:, None] * self.quantiles(BELOW, ABOVE)) @ WEIGHTS

    def typical_time(self) -> Scalar:
        return 1.0

    def _log_terms(self, query: Query) -> Float[Tensor, " terms"]:
        xp = namespace(self, query)
        parts: list[Tensor] = [np.zeros(0)]
        if len(query.density):
            parts.append(call_reversibly(self.dist.logpdf, on_device(query.density)))
        if len(query.survival):
            parts.append(self._logsf(query.survival))
        if len(query.lower):
            parts.append(self._log_window(query.lower, query.width))
        return xp.concatenate(parts)

    def _logsf(self, times: Tensor) -> Tensor:
        """The user's log-survival, except at zero.

        The value there is known, and a formula seldom has a usable derivative at zero.
        """
        xp = namespace(self, times)
        logs = call_reversibly(self.dist.logsf, on_device(xp.where(times == 0, 1.0, times)))
        return xp.where(times == 0, xp.log1p(-self.atom), logs)

    def _log_window(self, lower: Tensor, width: Tensor) -> Tensor:
        xp, reached = namespace(self, lower, width), self._logsf(lower)
        return reached + safe_log(-xp.expm1(self._logsf(lower + width) - reached))

    def _curves(self, times: Float[Tensor, " t"]) -> Curves:
        xp, log_sf = namespace(self, times), self._logsf(times)
        return Curves(xp.exp(self._log_terms(Query(times))), -xp.expm1(log_sf), xp.exp(log_sf))

    def _log_tail(self, x: Tensor, early: Tensor) -> tuple[Tensor, Tensor]:
        xp, log_sf = namespace(self, x), self._logsf(x)
        log_tail = xp.where(early, safe_log(-xp.expm1(log_sf)), log_sf)
        return log_tail, xp.exp(xp.log(x) + self._log_terms(Query(x)) - log_tail)


@final
class DelegatingKernel(DerivedKernel):
    """The kernel of a user's distribution as the losses see it.

    It calls the distribution's public methods, so that a user's closed forms replace the defaults.
    Those defaults use a plain `DerivedKernel`, or they would call themselves.
    """

    def moments(self, count: int, unit: Scalar = 1.0) -> Float[Tensor, " count"]:
        xp, orders = namespace(self, unit), np.arange(1, count + 1)
        return xp.stack([self.dist.moment(k) for k in orders.tolist()]) / unit**orders

    def lst(self, s: Tensor) -> Tensor:
        return namespace(self, s).asarray(self.dist.lst(on_device(s)))

    def ppf(self, q: Tensor) -> Tensor:
        return namespace(self, q).asarray(self.dist.ppf(on_device(q)))

    def _log_window(self, lower: Tensor, width: Tensor) -> Tensor:
        return self.dist.log_interval(on_device(lower), on_device(lower + width))
