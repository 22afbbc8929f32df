"""A known distribution as a target."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Protocol, TypeAlias, final

import equinox as eqx
import numpy as np

from phjax._checks import reject
from phjax._durations.distributions.base import AbstractDistribution
from phjax._durations.distributions.extended import ExtendedPH
from phjax._durations.distributions.phase_type import DPH, PH, single
from phjax._durations.kernels.base import Kernel
from phjax._durations.targets.base import (
    AbstractTarget,
    Curve,
    DistributionView,
    Extent,
    Nodes,
    spread_grid,
)
from phjax._durations.targets.rows import NO_TALLY, NO_WINDOWS, Rows, tally
from phjax._engine.kernels import kernel_of
from phjax._errors import InputError
from phjax._numerics import quadrature
from phjax._numerics.backend import Scalar, Tensor, is_traced, quiet
from phjax._numerics.query import NONE

UNFROZEN = (
    "This scipy distribution has missing or invalid parameters. Freeze it with one valid value "
    "for each, as in scipy.stats.weibull_min(1.5)."
)

# Mass is sought at times from 2^-200 to 2^200.
_OCTAVES = 200
# A density must integrate to 1 within this.
_MASS_TOLERANCE = 1e-5
# The points of the survival curve at the coarsest level.
_CURVE_POINTS = 240
# The points that orthogonal distance is measured from.
_DENSITY_POINTS = 128
# The quantiles at these levels are among the first edges of panels, so no mass is overlooked.
_SEED_LEVELS = np.concatenate([np.geomspace(1e-12, 0.5, 25), 1 - np.geomspace(1e-12, 0.5, 25)])


class ScipyDistribution(Protocol):
    """A frozen scipy distribution, of either the older or the newer kind."""

    def support(self) -> tuple[float, float]: ...


Pdf: TypeAlias = Callable[[np.ndarray], Scalar] | Callable[[float], float]
DensityLike: TypeAlias = ScipyDistribution | AbstractDistribution | Pdf


@final
class Density(AbstractTarget):
    """A distribution on the non-negative reals: a frozen scipy one, a `PH`, or a pdf.

    Adaptive quadrature copes with a pole at zero, jumps, bounded support and heavy tails. A
    density is a function, not data: it is a pytree with no leaves, and cannot be traced.

    Args:
        distribution: The distribution, or a function that gives its density.
        support: For a function, where the density may be positive.
        breakpoints: Places not to miss, such as a very narrow peak.

    Raises:
        InputError: If it does not integrate to 1 within 1e-5, or has mass below zero.

    Examples:
        >>> triangle = ph.Density(lambda x: 2 * x, support=(0, 1))
        >>> round(float(ph.fit(triangle, order=1).dist.mean()), 6)
        0.666667
    """

    _integrated: DensityView = eqx.field(static=True)

    def __init__(
        self,
        distribution: DensityLike,
        *,
        support: tuple[float, float] | None = None,
        breakpoints: Sequence[float] = (),
    ) -> None:
        _require_concrete(distribution, support)
        self._integrated = DensityView(distribution, support, breakpoints)

    def __repr__(self) -> str:
        return "Density(support=({:g}, {:g}))".format(*self._integrated.support)

    def _view(self) -> DensityView:
        return self._integrated


class DensityView(DistributionView):
    """The view of a `Density`, which integrates it once over adaptive panels.

    The nodes and masses of that rule then stand for the distribution, as rows do for a sample. A
    `PH` keeps its kernel too, for exact survivals, quantiles and moments.
    """

    @quiet
    def __init__(
        self,
        distribution: DensityLike,
        support: tuple[float, float] | None,
        breakpoints: Sequence[float],
    ) -> None:
        self._zeros, self.is_of_a_model = 0.0, False
        self._exact: Kernel | None = None
        self._function, natural, seeds = self._unpack(distribution)
        low, high = self.support = tuple(map(float, support or natural))
        if not 0 <= low < high:
            raise InputError(
                f"The support is ({low:g}, {high:g}), but durations cannot be negative. "
                "Shift or truncate the distribution, so that 0 <= lower end < upper end."
            )

        # The first panels are geometric, and also end at the quantiles and the breakpoints.
        grid = np.exp2(np.arange(-_OCTAVES, _OCTAVES, 1 / 8))
        if self._exact is not None:
            # A PH is smooth and may be dear to evaluate, so its quantiles alone set the range.
            grid = grid[(grid > seeds.min() / 1e3) & (grid < 2 * natural[1])][::4]
        ends = np.array([max(low, grid[0]), min(high, grid[-1])])
        edges = np.concatenate([grid, seeds, np.asarray(breakpoints, float), ends])
        edges = np.unique(edges[(edges >= ends[0]) & (edges <= ends[1])])

        # The density is integrated as it was given, and normalised once its total is known.
        self._norm = 1.0
        edges, self._jumps, times, masses = quadrature.integrate(self.pdf, edges, (low, high))
        # A pole at zero may hold mass even below the first edge.
        if low == 0 and hasattr(distribution, "cdf") and self._exact is None:
            masses[0, 0] += float(distribution.cdf(edges[0]))
        total = masses.sum() + self._zeros
        if not abs(total - 1) <= _MASS_TOLERANCE or masses.sum() == 0:
            raise InputError(
                f"The density integrates to {total:.6g} over ({low:g}, {high:g}), not 1. "
                "Normalise it, or point to its mass with support= or breakpoints=."
            )
        self._norm = (1 - self._zeros) / masses.sum()

        # Empty panels at either end are dropped. Each tail is summed from its own end, so that
        # small probabilities keep their digits.
        first, last = np.flatnonzero(masses.sum(1))[[0, -1]]
        self._edges = edges[first : last + 2]
        self._times, self._masses = times[first : last + 1], masses[first : last + 1] * self._norm
        panels = self._masses.sum(1)
        self._edge_sf = np.append(np.cumsum(panels[::-1])[::-1], 0.0)
        self._edge_cdf = np.append(0.0, np.cumsum(panels))

    def _unpack(
        self, given: DensityLike
    ) -> tuple[Callable[..., Scalar], Sequence[float], np.ndarray]:
        """The density, its support, and times that show where its mass is."""
        if isinstance(given, DPH) or is_discrete(given):
            raise InputError(
                "A discrete distribution has no density. Use ph.discretize(distribution, 1), or "
                "a ProbabilityTable of its values."
            )
        if isinstance(given, AbstractDistribution):
            self._zeros = float(single(given, "A target").atom)
            if isinstance(given, ExtendedPH) and given.cured_share > 0:
                raise InputError(
                    f"{float(given.cured_share):.3g} of this distribution never ends, so it is no "
                    "target by itself. Fit to dist.uncured(), and keep the share apart."
                )
            seeds = np.asarray(given.ppf(self._zeros + (1 - self._zeros) * _SEED_LEVELS))
            if not isinstance(given, PH):
                start = float(given.delay) if isinstance(given, ExtendedPH) else 0.0
                self.is_of_a_model = True
                return lambda x: np.asarray(given.pdf(x)), (start, np.inf), seeds
            self._exact = kernel_of(given)
            return self._exact.pdf, (0, 8 * seeds.max()), seeds
        if hasattr(given, "pdf") and hasattr(given, "support"):
            quantile = getattr(given, "ppf", None) or getattr(given, "icdf")  # noqa: B009
            try:
                support, seeds = given.support(), np.asarray(quantile(_SEED_LEVELS))
            except (TypeError, ValueError):
                support = (np.nan,)
            if np.ndim(support) != 1 or np.isnan(support).any():
                raise InputError(UNFROZEN)
            return given.pdf, support, seeds
        if callable(given):
            return given, (0, np.inf), NONE
        raise TypeError(
            "Density takes a frozen scipy distribution, a PH or a function, "
            f"not {type(given).__name__}."
        )

    @quiet
    def pdf(self, x: Tensor) -> np.ndarray:
        _require_concrete(x)
        inside = (x >= self.support[0]) & (x <= self.support[1])
        values = np.zeros(x.shape)
        try:
            values[inside] = self._function(x[inside])
        except (TypeError, ValueError, OverflowError):
            # The function may take only one number at a time.
            values[inside] = [self._scalar_pdf(point) for point in x[inside].tolist()]
        for point in x[values < 0][:1]:
            raise InputError(f"The density is negative at {point:g}; is its support= right?")
        # Formulas overflow at absurd arguments. If that loses any mass, the total shows it.
        return np.where(np.isfinite(values), values * self._norm, 0.0)

    def _scalar_pdf(self, point: float) -> float:
        try:
            return float(self._function(point))
        except (OverflowError, ZeroDivisionError):
            return 0.0

    def sf(self, x: Tensor) -> Tensor:
        if self._exact is not None:
            return self._exact.sf(x)
        _require_concrete(x)
        inner = np.clip(x, self._edges[0], self._edges[-1])
        following = np.searchsorted(self._edges, inner)
        rest = quadrature.rule(self.pdf, inner, self._edges[following])[1].sum(1)
        return np.where(x < 0, 1.0, self._edge_sf[following] + rest)

    def ppf(self, q: Tensor) -> Tensor:
        _require_concrete(q)
        reject(q >= 1, q, "q", "it must be below 1.")
        if self._exact is not None:
            return self._exact.ppf(q)
        # The edges show which panel holds each quantile, and bisection finds it there.
        panel = np.searchsorted(-self._edge_sf, q - 1).clip(1, len(self._edges) - 1)
        low, high = self._edges[panel - 1], self._edges[panel]
        for _ in range(50):
            middle = (low + high) / 2
            early = self.sf(middle) > 1 - q
            low, high = np.where(early, middle, low), np.where(early, high, middle)
        return np.where(q <= self._zeros, 0.0, high)

    def points(self) -> tuple[np.ndarray, np.ndarray]:
        return np.append(0.0, self._times), np.append(self._zeros, self._masses)

    def extent(self) -> Extent:
        # A delay may leave out the mass that the likelihood does.
        nodes = self.nodes(None)
        logs = np.log(nodes.query.density)
        spread = np.sqrt(np.cov(logs, aweights=nodes.weights, bias=True))
        return Extent(nodes.query.density[0], log_spread=spread)

    def has_mean(self) -> bool:
        return self._moment_or_infinity(1) < np.inf

    @quiet
    def _moment_or_infinity(self, k: int) -> float:
        if self._exact is not None:
            return float(self._exact.moments(k)[-1])
        parts = np.exp(k * np.log(self._times) + np.log(self._masses)).sum(1)
        # A tail still contributing where floats give out has no moment that can be trusted.
        at_limit = self._edge_sf[-9:][0] < 1e-40 or self._edges[-1] > 2.0 ** (_OCTAVES - 1)
        unfinished = at_limit and parts[-8:].sum() > 1e-9 * parts.sum()
        return np.inf if unfinished else float(parts.sum())

    def moments(self, count: int) -> np.ndarray:
        moments = np.array([self._moment_or_infinity(k) for k in range(1, count + 1)])
        for k in np.flatnonzero(np.isinf(moments))[:1]:
            raise InputError(
                f"Moment {k + 1} of this density is infinite, or its tail too heavy to integrate. "
                "Use fewer moments, or a loss that needs none."
            )
        return moments

    def scale(self) -> float:
        """The mean of the positive part, with its far tail capped so that it is always finite."""
        cap = self._edges[np.searchsorted(-self._edge_sf, -1e-4 * self._edge_sf[0])]
        return float((np.minimum(self._times, cap) * self._masses).sum() / self._edge_sf[0])

    def atom(self) -> float:
        return self._zeros

    def cv2(self) -> float:
        first, second = self._moment_or_infinity(1), self._moment_or_infinity(2)
        return np.nan if np.isinf(second) else second * (1 - self._zeros) / first**2 - 1

    def nodes(self, level: int | None, step: Scalar | None = None) -> Nodes:
        if step is not None:
            raise InputError(
                "A discrete model cannot be fitted to a density by likelihood. "
                "Discretise it first, with ph.discretize(target, step) or --step."
            )
        # Tails with no weight to speak of would only make the fit stiff.
        kept = (self._edge_sf[:-1] > 1e-13) & (self._edge_cdf[1:] > 1e-13)
        times = np.clip(self._times[kept].ravel(), 1e-11 * self.scale(), 1e9 * self.scale())
        exact = tally(times, self._masses[kept].ravel())
        rows = Rows(exact, NO_TALLY, NO_WINDOWS, NO_TALLY, self._zeros, 1.0)
        return (rows if level is None else rows.compressed(level, whole=False)).nodes()

    def entropy(self, step: Scalar | None) -> float:
        times, masses = self.points()
        values = np.append(self._zeros, self.pdf(times[1:]))
        return float(-masses[masses > 0] @ np.log(np.maximum(values[masses > 0], 1e-300)))

    def curve(self, level: int | None) -> Curve:
        size = _CURVE_POINTS * 2 ** (5 if level is None else level)
        end = min(int(np.searchsorted(-self._edge_sf, -1e-10)), len(self._edges) - 1) + 1
        edges = np.append(0.0, self._edges[:end])
        cdf, sf = (np.append(part[0], part[:end]) for part in (self._edge_cdf, self._edge_sf))
        x = np.interp(np.arange(size + 1), spread_grid(edges, cdf, sf, size), edges)
        extra = np.concatenate([self._jumps[:8], [self.support[0]]])
        x = np.unique(np.concatenate([x, extra[extra < x[-1]]]))
        values = self.sf(x)
        return Curve(x, values, values[1:], np.float64(self._moment_or_infinity(1)))

    def density_curve(self, level: int | None) -> tuple[Curve, bool]:
        return self.curve(level), True

    def density_points(self) -> tuple[Tensor, Tensor, Tensor]:
        """Points on the density's graph: half are even in time, and half in probability."""
        end, half = self.ppf(np.array([1 - 1e-3 * self._edge_sf[0]]))[0], _DENSITY_POINTS // 2
        even = (np.arange(half) + 0.5) / half
        x = np.sort(np.append(end * even, self.ppf(1 - self._edge_sf[0] * even)))
        return x, self.pdf(x), np.ones(len(x))


def _require_concrete(*given: object) -> None:
    if is_traced(given):
        raise InputError(
            "A density is integrated in NumPy, so neither it nor the points taken from it can be "
            "traced by jit, vmap or grad. Build the loss outside, or use a ProbabilityTable."
        )


def is_discrete(distribution: object) -> bool:
    """Whether this is a discrete scipy distribution; the newer ones all have a `pmf`."""
    kinds = {kind.__name__ for kind in type(distribution).__mro__}
    return bool(kinds & {"rv_discrete_frozen", "rv_discrete", "DiscreteDistribution"})
