"""The kernel of a distribution whose time is transformed and delayed, and which may never end."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import ClassVar, Self, final

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from phjax._durations.kernels.base import Curves, Kernel
from phjax._numerics.backend import (
    Scalar,
    Tensor,
    log_sum_exp,
    namespace,
    safe_log,
    stop_gradient,
)
from phjax._numerics.chunks import in_chunks
from phjax._numerics.query import Query
from phjax._numerics.sealing import sealed
from phjax.transforms import AbstractTransform, Identity, log_slope_of, value_of

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
# The number of Gauss panels in an integral over the base's time, for up to 16 phases.
_PANELS = 64
# Each time needs a whole rule of its own, so only this many are integrated at once.
_INTEGRALS_AT_ONCE = 64
# Integrals reach to this survival, or this time, and are continued from there as exponentials.
_DEEPEST, _LONGEST = 1e-200, 1e300
# So many of a phase's means out, the logarithm of a tail is proportional to the time.
_PROPORTIONAL = 1e14
# That holds only for a tail whose logarithm has fallen this far by then.
_FALLEN = 1e3
# Where a tail's logarithm has fallen this far, an integral over it has lost half its digits.
_REMOTE = 5e5
# Over a window this narrow, relative to its start, the transform is as good as straight.
_NARROW = 1e-5
_TINY = 1e-300


@final
class ExtendedKernel(Kernel):
    """The kernel of an `ExtendedPH`: a base distribution with a transform, a delay and a cure.

    X is infinite with the chance `cured_share`. Otherwise h(X - delay) has the `base` distribution,
    whose atom stays at zero.
    """

    base: Kernel
    transform: AbstractTransform
    delay: Scalar
    cured_share: Scalar

    step: ClassVar[None] = None

    @classmethod
    def around(cls, kernel: Kernel) -> ExtendedKernel:
        """The kernel as an extended one: if need be, with no transform, delay or cure."""
        return kernel if isinstance(kernel, cls) else cls(kernel, Identity(), 0.0, 0.0)

    @property
    def order(self) -> int:
        return self.base.order

    @property
    def atom(self) -> Scalar:
        # Every answer takes in the atom, which so carries a NaN from anywhere.
        return (1 - self.cured_share) * self.base.atom + nan_if_invalid(self.delay, self.transform)

    def with_atom(self, atom: Scalar) -> Self:
        share = self.cured_share * (1 - atom)
        return self.replace(base=self.base.with_atom(atom / (1 - share)), cured_share=share)

    def without_underflow_fallback(self) -> Self:
        return self.replace(base=self.base.without_underflow_fallback())

    def as_reported(self) -> Self:
        return self.replace(base=self.base.as_reported())

    def lengthened(self, order: int) -> Self:
        """The positive part, with the base padded up to the order."""
        positive = self.cured_share / (1 - self.atom)
        return self.replace(base=self.base.lengthened(order), cured_share=positive)

    @sealed
    def curves(self, x: Float[Tensor, " x"]) -> Curves:
        xp, (density, cdf, sf) = namespace(self, x), super().curves(x)
        never = xp.where(x == np.inf, self.cured_share, 0.0)
        return Curves(density, cdf - never, sf + never)

    def logsf(self, x: Tensor) -> Tensor:
        return namespace(self, x).where(x == np.inf, safe_log(self.cured_share), super().logsf(x))

    def logcdf(self, x: Tensor) -> Tensor:
        xp = namespace(self, x)
        return xp.where(x == np.inf, xp.log1p(-self.cured_share), super().logcdf(x))

    def tail_index(self) -> Scalar:
        """The power at which the tail of the durations that end falls, or infinity."""
        xp, growth = namespace(self), self.transform._growth()
        finite = growth < np.inf
        return xp.where(finite, xp.where(finite, growth, 1.0) * self.base.decay_rate(), np.inf)

    def moments(self, count: int, unit: Scalar = 1.0) -> Float[Tensor, " count"]:
        xp, orders = namespace(self, unit), np.arange(1, count + 1)
        logs = self._log_expectations(lambda t: orders[:, None] * xp.log(t / unit), np.zeros(1))
        # The exponential overflows just above 709.
        infinite = self._lacks_moment(orders) | ~(logs < 709)
        return xp.where(infinite, np.inf, xp.exp(xp.where(infinite, 0.0, logs)))

    def lst(self, s: Tensor) -> Tensor:
        xp, (y, weights) = namespace(self, s), self._rule(np.full(1, np.inf))
        masses = weights[0] * self.base.pdf(y[0])
        ended = self.base.atom + xp.exp(-s[:, None] * self._time(y[0])) @ masses
        return (1 - self.cured_share) * ended

    def _mean_excess(self, times: Float[Tensor, " t"]) -> Float[Tensor, " t"]:
        xp, remote = namespace(self, times), uncured(self).logsf(times) < -_REMOTE
        near = xp.where(remote, 0.0, times)

        def excess(times: Tensor, reached: Tensor) -> Tensor:
            logs = self._log_expectations(
                lambda t: safe_log(xp.maximum(t - times[:, None], 0)), reached
            )
            return logs - self.base.log_terms(Query(survival=reached))

        logs = in_chunks(xp, excess, _INTEGRALS_AT_ONCE, near, self.clock(near))
        # So far out, what is left ends before the hazard has changed.
        rates = uncured(self).hazard(xp.where(remote, times, self.typical_time()))
        logs = xp.where(remote, -xp.log(xp.where(remote, rates, 1.0)), logs)
        infinite = self._lacks_moment(1) | (logs == np.inf)
        return xp.where(infinite, np.inf, xp.exp(xp.where(infinite, 0.0, logs)))

    @sealed
    def hazard(self, x: Tensor) -> Tensor:
        xp, early = namespace(self, x), x < self.delay
        times = xp.where(early, self.typical_time(), x)
        rates = self.base.hazard(xp.minimum(self.clock(times), self._far_time()))
        # Of those still waiting, the share that is not cured.
        ending = xp.log1p(-self.cured_share) + uncured(self).logsf(times)
        log_share = -xp.logaddexp(0.0, safe_log(self.cured_share) - ending)
        return xp.where(early, 0.0, rates * xp.exp(self._log_slope(times) + log_share))

    def _survival_area(self, times: Float[Tensor, " t"]) -> Float[Tensor, " t"]:
        """E[min(X, t)], as E[X; X <= t] + t P(X > t)."""
        xp = namespace(self, times)

        def ended(limits: Tensor) -> Tensor:
            y, weights = self._rule(limits)
            return (self._time(y) * weights * self.base.pdf(y.ravel()).reshape(y.shape)).sum(1)

        partial_means = in_chunks(xp, ended, _INTEGRALS_AT_ONCE, self.clock(times))
        return (1 - self.cured_share) * partial_means + times * self.sf(times)

    def _lacks_moment(self, k: Scalar) -> Tensor:
        index = stop_gradient(self.tail_index())
        return namespace(self).asarray((self.cured_share > 0) | (k >= index * (1 - 1e-12)))

    def _log_expectations(
        self, log_function: Callable[[Tensor], Tensor], starts: Float[Tensor, " s"]
    ) -> Tensor:
        """The logarithm of the integral of a function of X over the base, beyond each start."""
        xp, (offsets, weights) = namespace(self, starts), self._rule(np.full(1, np.inf))
        last = self._integration_range()[1]
        # Two more points, at the end of the range, show how fast the integrand falls there.
        y = starts[:, None] + xp.append(offsets, last * np.array([0.99, 1.0]))
        densities = self.base.log_terms(Query(y.ravel())).reshape(y.shape)
        logs = log_function(self._time(y)) + densities
        before, end = (xp.maximum(logs[:, i], -1e6) for i in (-2, -1))
        inside = log_sum_exp(logs[:, :-2] + safe_log(weights))
        # Beyond the range, the integrand is continued as an exponential. If it has not begun to
        # fall by then, and is not negligible, the integral diverges.
        fall = xp.maximum(before - end, 1e-9)
        total = log_sum_exp(xp.stack([inside, end + xp.log(0.01 * last / fall)], -1))
        return xp.where((fall == 1e-9) & (end > inside - 50), np.inf, total)

    def _rule(
        self, limits: Float[Tensor, " s"]
    ) -> tuple[Float[Tensor, "s n"], Float[Tensor, "s n"]]:
        """Gauss nodes and weights over the base's time, from zero up to each limit."""
        xp, (least, most) = namespace(self, limits), self._integration_range()
        panels = _PANELS * math.ceil(math.sqrt(max(self.order, 1) / 16))
        high = xp.clip(limits, _TINY, most)[:, None]
        # The first panel starts at zero, and the others grow geometrically up to the limit.
        shares = stop_gradient(xp.minimum(least / high, 1e-9)) ** np.linspace(1, 0, panels)
        edges = high * xp.pad(shares, ((0, 0), (1, 0)))
        halves = xp.diff(edges)[..., None] / 2
        nodes = edges[:, :-1, None] + halves * (1 + _NODES)
        return nodes.reshape(len(limits), -1), (halves * _WEIGHTS).reshape(len(limits), -1)

    def _integration_range(self) -> tuple[Tensor, Tensor]:
        """The least and the greatest of the base's times that matter to an integral."""
        fixed = stop_gradient(self)
        xp, above = namespace(self), (1 - fixed.base.atom) * np.array([1 - 1e-5, _DEEPEST])
        early, late = fixed.base.isf(above)
        return 1e-6 * early, xp.minimum(late, fixed.clock(np.array([_LONGEST]))[0])

    @sealed
    def _log_terms(self, query: Query) -> Float[Tensor, " terms"]:
        return self.through(self.base.log_terms, query)

    def through(self, answer: Callable[[Query], Tensor], query: Query) -> Float[Tensor, " terms"]:
        """The logarithms of the query's terms, given a function that answers for the base.

        `answer` is called once, with a query of the same sizes on the base's clock.
        """
        xp, (exact, beyond, lower, width) = namespace(self, query), query.columns
        reached = self.clock(xp.concatenate([exact, beyond, lower]))
        widths = self._base_widths(lower, width, query.split(reached)[2]) if len(lower) else width

        # The base is asked no further out than it can compute. Beyond that, a logarithm that has
        # fallen far enough goes on in proportion to the time, and any other is unknown.
        far = self._far_time()
        seen = query.split(xp.minimum(reached, far))
        logs = answer(Query(*seen, xp.minimum(xp.where(widths > 0, widths, 1.0), far)))
        beyond_far, fallen = reached > far, logs < -_FALLEN
        onward = xp.where(beyond_far, logs, 0.0) * (reached / far)
        logs = xp.where(beyond_far, xp.where(fallen, onward, np.nan), logs)
        densities, survivals, windows = query.split(logs + xp.log1p(-self.cured_share))

        # A density gains the transform's slope, and a survival the share that never ends.
        parts: list[Tensor] = [np.zeros(0)]
        if len(exact):
            parts.append(xp.where(exact < self.delay, -np.inf, densities + self._log_slope(exact)))
        if len(beyond):
            cured = xp.broadcast_to(safe_log(self.cured_share), beyond.shape)
            parts.append(log_sum_exp(xp.stack([cured, survivals]), axis=0))
        if len(lower):
            parts.append(xp.where(widths > 0, windows, -np.inf))
        return xp.concatenate(parts)

    def _curves(self, times: Float[Tensor, " t"]) -> Curves:
        xp, ending = namespace(self, times), 1 - self.cured_share
        reached, far = self.clock(times), self._far_time()
        curves = self.base.curves(xp.minimum(reached, far))
        unknown = (reached > far) & (curves.sf > 0)
        density, cdf, sf = (xp.where(unknown, np.nan, curve) for curve in curves)
        slope = xp.exp(xp.minimum(self._log_slope(times), 700.0))
        density = xp.where(times < self.delay, 0.0, density * slope)
        return Curves(ending * density, ending * cdf, self.cured_share + ending * sf)

    def quantiles(self, below: Tensor, above: Tensor) -> Tensor:
        xp, ending = namespace(self, below, above), 1 - self.cured_share
        never = (above >= 0) & (above <= self.cured_share)
        levels = (xp.where(never, 0.5, part / ending) for part in (below, above - self.cured_share))
        y = self.base.quantiles(*levels)
        times = xp.where(
            y == 0, xp.where(self.atom > 0, 0.0, self.delay), self._time(xp.where(y == 0, 1.0, y))
        )
        return xp.where(never, np.inf, times)

    def clock(self, x: Tensor) -> Tensor:
        """The base's own time at x, which is h(x - delay), and 0 before the delay.

        Exactly at the delay it takes the slope of h just after zero, since a formula for h seldom
        has a usable derivative at zero itself.
        """
        xp, since = namespace(self, x), x - self.delay
        inside = xp.asarray(value_of(self.transform, xp.where(since > 0, since, 1.0)))
        if xp is np:
            return np.where(since > 0, inside, 0 * since)
        slope = stop_gradient(
            xp.exp(xp.minimum(self.transform.log_slope(np.full(1, _TINY)), 300.0))
        )
        return xp.where(since > 0, inside, xp.where(since == 0, slope, 0.0) * since)

    def _base_widths(self, lower: Tensor, width: Tensor, reached: Tensor) -> Tensor:
        """The windows' widths on the base's clock, on which they start at `reached`."""
        xp, narrow = namespace(self, lower, width), width < _NARROW * (lower - self.delay)
        slopes = xp.exp(xp.where(narrow, self._log_slope(lower + width / 2), 0.0))
        return xp.where(narrow, slopes * width, self.clock(lower + width) - reached)

    def _log_slope(self, times: Tensor) -> Tensor:
        xp = namespace(self, times)
        return xp.asarray(log_slope_of(self.transform, xp.maximum(times - self.delay, _TINY)))

    def _time(self, y: Tensor) -> Tensor:
        """The time at which the base's clock shows y."""
        return self.delay + namespace(self, y).asarray(self.transform.inverse(y))

    def _far_time(self) -> Scalar:
        """The furthest time on its own clock at which the base is evaluated."""
        return _PROPORTIONAL * stop_gradient(self.base.typical_time()) if self.order else _LONGEST

    def typical_time(self) -> Scalar:
        return self.delay + 1.0


def uncured(kernel: Kernel) -> Kernel:
    """The kernel of the durations that end."""
    return kernel.replace(cured_share=0.0) if isinstance(kernel, ExtendedKernel) else kernel


def phases_of(kernel: Kernel) -> Kernel:
    """The kernel without any transform, delay or cure."""
    return kernel.base if isinstance(kernel, ExtendedKernel) else kernel


def with_phases(kernel: Kernel, phases: Kernel) -> Kernel:
    """These phases, with the kernel's transform, delay and cure."""
    return kernel.replace(base=phases) if isinstance(kernel, ExtendedKernel) else phases


def nan_if_invalid(delay: Scalar, transform: AbstractTransform) -> Scalar:
    """NaN if the delay or the transform holds one, as a bad traced value leaves; otherwise 0."""
    numbers = stop_gradient([delay, *filter(eqx.is_array, jax.tree.leaves(transform))])
    return 0 * sum(namespace(each).sign(each).sum() for each in numbers)
