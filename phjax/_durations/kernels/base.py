"""The functions of a distribution, which follow from the few that each kernel defines."""

from __future__ import annotations

import abc
from types import ModuleType
from typing import ClassVar, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from phjax._durations.kernels.likelihood import LikelihoodKernel
from phjax._errors import InputError
from phjax._numerics import tanh_sinh
from phjax._numerics.backend import (
    Scalar,
    Tensor,
    at_most,
    log_sum_exp,
    namespace,
    safe_log,
    stop_gradient,
)
from phjax._numerics.chunks import in_chunks
from phjax._numerics.query import Query
from phjax._numerics.roots import increasing_root
from phjax._numerics.sealing import sealed

# Times are taken in chunks whose arrays, of one entry for each phase, have about this size.
_CHUNK_ENTRIES = 2**16
# More concrete quantiles than this get their first guesses from a table of this size.
_TABLE_SIZE = 2048
# Where -log sf exceeds this, the hazard as a difference of two logarithms has lost six digits.
_FAR_TAIL = 1e6
# There, the hazard is the slope of -log sf over a step of this relative length.
_SECANT_STEP = 1e-4


class Curves(NamedTuple):
    """A distribution's density, cdf and survival function at some times.

    In discrete time, `density` is the chance to end at the next step.
    """

    density: Float[Tensor, " x"]
    cdf: Float[Tensor, " x"]
    sf: Float[Tensor, " x"]


class Branches(NamedTuple):
    """Erlang branches laid end to end. Padding branches have weight 0."""

    weights: Float[Tensor, " branches"]
    shapes: Int[Tensor, " branches"]
    rates: Float[Tensor, " branches"]


class Kernel(LikelihoodKernel):
    """One distribution of durations, held in the form that suits one way of computing with it.

    A subclass supplies the abstract methods. Every other function of the distribution has a default
    here in terms of those, which a subclass overrides where it knows a better way.

    Arguments are flat arrays. Concrete calls run in NumPy and traced ones in JAX. An answer that
    cannot be computed is NaN. Arguments outside the support are swapped for harmless ones before
    computing, and their answers put in afterwards, so that no NaN reaches a gradient.
    """

    # The logarithm of the hazard at times that no duration reaches.
    _log_hazard_at_end: ClassVar[float] = np.nan

    @abc.abstractmethod
    def _log_terms(self, query: Query) -> Float[Tensor, " terms"]:
        """`log_terms`, for a query that is small enough to answer in one piece."""

    @abc.abstractmethod
    def _curves(self, times: Float[Tensor, " t"]) -> Curves:
        """The three curves, at finite times that are not negative."""

    @abc.abstractmethod
    def typical_time(self) -> Scalar:
        """A time that is safe to evaluate in place of one outside the support."""

    @abc.abstractmethod
    def moments(self, count: int, unit: Scalar = 1.0) -> Float[Tensor, " count"]:
        """Raw moments 1 to `count` of X / unit."""

    @abc.abstractmethod
    def lst(self, s: Tensor) -> Tensor:
        """The Laplace-Stieltjes transform, E[exp(-s X)]."""

    def lengthened(self, order: int) -> Kernel:
        """The positive part of a concrete kernel, padded with unused phases up to the order.

        A kernel that has no phases is returned as it is.
        """
        return self

    def decay_rate(self) -> Scalar:
        """The limit of the hazard."""
        return self.hazard(stop_gradient(self.isf(np.array([1e-200]))))[0]

    def branches(self) -> Branches:
        """The branches of an Erlang mixture. Any other kernel raises an `InputError`."""
        raise InputError(
            "Bounds on branches need an Erlang mixture as the model, "
            "such as ph.HyperErlang((2, 3, 10))."
        )

    def log_terms(self, query: Query) -> Float[Tensor, " terms"]:
        """The logarithm of each term of the query."""
        xp, size = namespace(self, query), self._chunk_size()
        if sum(query.sizes) <= size or query.plan is not None:
            return self._log_terms(query)
        kinds = [
            (lambda x: self._log_terms(Query(density=x)), query.density),
            (lambda x: self._log_terms(Query(survival=x)), query.survival),
            (lambda x, w: self._log_terms(Query(lower=x, width=w)), query.lower, query.width),
        ]
        return xp.concatenate(
            [in_chunks(xp, answer, size, *columns) for answer, *columns in kinds if len(columns[0])]  # type: ignore[arg-type]
        )

    def terms(self, query: Query) -> Float[Tensor, " terms"]:
        """The densities and survivals of a query that holds no intervals."""
        xp = namespace(self, query)
        densities = [self.pdf(query.density)] if len(query.density) else []
        return xp.concatenate(
            densities + ([self.sf(query.survival)] if len(query.survival) else [])
        )

    def survival_around(self, query: Query) -> tuple[Tensor, Tensor]:
        """The survival function just before each of the query's times, and at it."""
        survival = self.terms(query)
        return survival, survival

    def density_and_slope(self, times: Float[Tensor, " t"]) -> tuple[Tensor, Tensor]:
        """The density and its derivative in time; by default, from a forward difference."""
        nudge = 1e-6 * times + 1e-12 * self.typical_time()
        density = self.pdf(times)
        return density, (self.pdf(times + nudge) - density) / nudge

    @sealed
    def curves(self, x: Float[Tensor, " x"]) -> Curves:
        xp = namespace(self, x)
        inside = (x >= 0) & (x < np.inf)
        times = xp.where(inside, x, self.typical_time())
        density, cdf, sf = in_chunks(xp, self._curves, self._chunk_size(), times)
        before = xp.where(xp.isnan(x), np.nan, xp.where(x < 0, 1.0, 0.0))
        return Curves(
            xp.where(inside, density, 0 * before),
            xp.where(inside, at_most(cdf, 1.0), 1 - before),
            xp.where(inside, at_most(sf, 1.0), before),
        )

    def pdf(self, x: Tensor) -> Tensor:
        return self.curves(x).density

    def cdf(self, x: Tensor) -> Tensor:
        return self.curves(x).cdf

    def sf(self, x: Tensor) -> Tensor:
        return self.curves(x).sf

    @sealed
    def logpdf(self, x: Tensor) -> Tensor:
        xp, (outside, times) = namespace(self, x), self._inside(x)
        return xp.where(outside, -np.inf, self.log_terms(Query(times)))

    @sealed
    def logsf(self, x: Tensor) -> Tensor:
        xp, (outside, times) = namespace(self, x), self._inside(x)
        logs = at_most(self.log_terms(Query(survival=times)), 0.0)
        return xp.where(outside, xp.where(x < 0, 0.0, -np.inf), logs)

    @sealed
    def logcdf(self, x: Tensor) -> Tensor:
        xp, (outside, times) = namespace(self, x), self._inside(x)
        # Past the median, log1p(-sf) has all the digits. Before it, the cdf might underflow, so it
        # is taken as the atom plus the interval from zero, in logarithms.
        sf = self.sf(times)
        late, atom = sf < 0.5, xp.broadcast_to(safe_log(self.atom), x.shape)
        widths = xp.where(late | (times == 0), self.typical_time(), times)
        ended = self.log_terms(Query(lower=xp.zeros(len(x)), width=widths))
        # An atom makes the sum large enough to need no logarithms, and keeps its slope at zero.
        early = xp.where(
            self.atom > 1e-200,
            safe_log(self.cdf(times)),
            log_sum_exp(xp.stack([atom, xp.where(times == 0, -np.inf, ended)]), axis=0),
        )
        logs = xp.where(late, xp.log1p(-xp.where(late, sf, 0.0)), early + 0 * sf)
        return xp.where(outside, xp.where(x < 0, -np.inf, 0.0), logs)

    @sealed
    def log_interval(self, lower: Tensor, upper: Tensor) -> Tensor:
        """log P(lower < X <= upper), for 0 <= lower <= upper."""
        xp, typical = namespace(self, lower, upper), self.typical_time()
        empty, unbounded = lower == upper, upper == np.inf
        start = xp.where(empty, typical, lower)
        query = Query(
            survival=start, lower=start, width=xp.where(empty | unbounded, typical, upper - lower)
        )
        _, beyond, within = query.split(self.log_terms(query))
        return xp.where(empty, -np.inf, xp.where(unbounded, beyond, within))

    @sealed
    def hazard(self, x: Tensor) -> Tensor:
        xp = namespace(self, x)
        times = xp.where(x < 0, self.typical_time(), x)
        return xp.where(x < 0, 0.0, self._hazard(times, times, times * (1 + _SECANT_STEP)))

    def _hazard(self, times: Tensor, reached: Tensor, later: Tensor) -> Tensor:
        """The density at `times` over the survival to `reached`.

        Far in the tail, where their logarithms cancel, it is instead the mean rate at which
        survival falls from `reached` to `later`.
        """
        xp = namespace(self, times)
        query = Query(times, xp.concatenate([reached, later]))
        log_density, survivals, _ = query.split(self.log_terms(query))
        log_survival, log_later = survivals[: len(times)], survivals[len(times) :]
        over = log_survival == -np.inf
        direct = xp.where(
            over, self._log_hazard_at_end, log_density - xp.where(over, 0.0, log_survival)
        )
        far = (log_survival < -_FAR_TAIL) & xp.isfinite(log_later)
        fall = xp.where(far, log_survival - log_later, 1.0) / xp.where(far, later - reached, 1.0)
        secant = xp.log(self._hazard_of_rate(fall))
        # A periodic chain's hazard never settles, and is not its mean.
        far &= abs(direct - secant) <= -1e-14 * log_survival
        return xp.exp(xp.where(far, secant, direct))

    def _hazard_of_rate(self, rate: Tensor) -> Tensor:
        """The hazard of a survival function that decays at this rate."""
        return rate

    def ppf(self, q: Tensor) -> Tensor:
        return self.quantiles(q, 1 - q)

    def isf(self, q: Tensor) -> Tensor:
        return self.quantiles(1 - q, q)

    @sealed
    def restricted_mean(self, x: Tensor) -> Tensor:
        xp, (outside, times) = namespace(self, x), self._inside(x)
        areas = in_chunks(xp, self._survival_area, self._chunk_size(), times)
        return xp.where(outside, xp.where(x < 0, x, self.moments(1)[0]), areas)

    @sealed
    def mean_excess(self, x: Tensor) -> Tensor:
        xp, (outside, times) = namespace(self, x), self._inside(x)
        excesses = in_chunks(xp, self._mean_excess, self._chunk_size(), times)
        return xp.where(outside, xp.where(x < 0, self.moments(1)[0] - x, np.nan), excesses)

    def _mean_excess(self, times: Float[Tensor, " t"]) -> Float[Tensor, " t"]:
        """E[X - t | X > t]; by default, the integral of the quantile function beyond t."""
        xp, (_, cdf, sf) = namespace(self, times), self.curves(times)
        below = cdf[:, None] + sf[:, None] * tanh_sinh.BELOW
        above = xp.maximum(sf[:, None] * tanh_sinh.ABOVE, 1e-300)
        later = self.quantiles(below.ravel(), above.ravel()).reshape(below.shape)
        excesses = (later - times[:, None]) @ tanh_sinh.WEIGHTS
        return xp.where(
            self.moments(1)[0] == np.inf, np.inf, xp.where(sf > 1e-280, excesses, np.nan)
        )

    def tail_mean(self, q: Tensor) -> Tensor:
        xp, quantiles = namespace(self, q), self.ppf(q)
        last = (q == 1) | (quantiles == np.inf)
        times = xp.where(last, self.typical_time(), quantiles)
        # With an atom at the quantile, less than 1 - q lies beyond it.
        share, excess = self.sf(times) / xp.where(last, 1.0, 1 - q), self.mean_excess(times)
        infinite = excess == np.inf
        means = times + share * xp.where(infinite, 0.0, excess)
        # Adding to infinity keeps the NaN of a level that is out of range.
        return xp.where(last, quantiles, xp.where(infinite, np.inf + stop_gradient(means), means))

    def _survival_area(self, times: Float[Tensor, " t"]) -> Float[Tensor, " t"]:
        """E[min(X, t)]; by default, the integral of the survival function up to t."""
        survivals = self.sf((times[:, None] * tanh_sinh.ABOVE).ravel())
        return times * (survivals.reshape(len(times), -1) @ tanh_sinh.WEIGHTS)

    def moment(self, k: Float[Tensor, " k"], most: int) -> Float[Tensor, " k"]:
        """Raw moments of whole orders from 0 to `most`."""
        xp = namespace(self, k)
        moments = self._moments_up_to(most, stop_gradient(xp.nanmax(k, initial=1)))
        moments = xp.where(xp.isnan(moments), np.inf, moments)
        known = (k >= 0) & (k <= most) & (k % 1 == 0)
        table = xp.concatenate([np.ones(1), moments, np.full(1, np.nan)])
        return table[xp.where(known, k, -1).astype(int)]

    def _moments_up_to(self, count: int, needed: Tensor) -> Float[Tensor, " count"]:
        """The first `count` raw moments, of which only the first `needed` must be right.

        The others may be anything finite, since an overflow there would spoil gradients.
        """
        return self.moments(count)

    @sealed
    def quantiles(self, below: Tensor, above: Tensor) -> Tensor:
        """The times that have the probability `below` before them, and `above` after them.

        The two add up to 1. Both are given because only the smaller one has all its digits.
        """
        xp = namespace(self, below, above)
        # Levels within the atom, or at the very end, are known. They are swapped for the median of
        # the positive part while the others are solved for.
        inside = (below > self.atom) & (above > 0)
        edge = xp.where(
            (below >= 0) & (below <= self.atom), 0.0, xp.where(above == 0, np.inf, np.nan)
        )
        half = stop_gradient(1 - self.atom) / 2
        below, above = xp.where(inside, below, 1 - half), xp.where(inside, above, half)
        low, high, guess = stop_gradient(self._log_quantile_bracket(below, above))
        if xp is np and len(below) > _TABLE_SIZE and inside.any():
            table = np.linspace(low.min(), high.max(), _TABLE_SIZE)
            guess = np.interp(below, self.cdf(np.exp(table)), table).clip(low, high)

        # Each root is sought in log time, against the logarithm of the smaller tail.
        def roots(below: Tensor, above: Tensor, *bracket: Tensor) -> Tensor:
            early = below < 0.5

            def equation(log_x: Tensor) -> tuple[Tensor, Tensor]:
                log_tail, slope = self._log_tail(xp.exp(log_x), early)
                gap = log_tail - xp.log(xp.where(early, below, above))
                return xp.where(early, gap, -gap), slope

            return increasing_root(equation, xp, *bracket)

        root = in_chunks(xp, roots, self._chunk_size(), below, above, low, high, guess)
        return xp.where(inside, xp.exp(root), edge)

    def _log_quantile_bracket(self, below: Tensor, above: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Bounds on the logarithm of each quantile, and a guess."""
        xp = namespace(self, below)
        return xp.full(len(below), -700.0), xp.full(len(below), 700.0), xp.zeros(len(below))

    def _log_tail(self, x: Tensor, early: Tensor) -> tuple[Tensor, Tensor]:
        """The logarithm of the cdf where `early`, else of the sf; and its steepness in log x."""
        xp, (density, cdf, sf) = namespace(self, x), self.curves(x)
        tail = xp.where(early, cdf, sf)
        return xp.log(tail), x * density / tail

    def _inside(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Which times are negative or infinite, and the times with a typical one in their place."""
        outside = (x < 0) | (x == np.inf)
        return outside, namespace(self, x).where(outside, self.typical_time(), x)

    def _chunk_size(self) -> int:
        return max(_CHUNK_ENTRIES // max(self.order, 1), 8 * self.order)


def counted_loglik(xp: ModuleType, counts: Tensor, chances: Tensor) -> Tensor:
    """The sum of count times log(chance), without the events that cannot happen."""
    return (counts * xp.log(xp.where(chances > 1e-300, chances, 1.0))).sum()
