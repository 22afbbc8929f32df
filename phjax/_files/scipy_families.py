"""A distribution behind scipy's interface. Importing this imports scipy.stats, which is slow."""

from __future__ import annotations

import abc
import itertools
from collections.abc import Callable
from typing import Any, cast

import numpy as np
from scipy import integrate, special, stats

from phjax._durations.distributions.base import AbstractDistribution
from phjax._durations.distributions.extended import ExtendedPH, extended
from phjax._durations.kernels.extended import uncured
from phjax._durations.targets.coerce import distribution_view, lattice_counts
from phjax._engine.kernels import as_distribution, kernel_of

# Integrals are split into panels at the quantiles that leave these probabilities in a tail.
_TAILS = np.array([1e-300, 1e-100, 1e-30, 1e-12, 1e-6, 1e-3, 0.03, 0.2, 0.5])


def _delegate(name: str) -> Callable[[_ScipyAdapter, np.ndarray], np.ndarray]:
    """Returns a method that calls the method of this name on the adapter's `source`."""
    return lambda self, x: np.asarray(getattr(self.source, name)(x))


class _ScipyAdapter:
    """What the continuous and the discrete adapter share.

    scipy builds a family's public methods on private ones such as `_cdf`. Here those are answered
    by `source`, the phjax distribution.
    """

    source: AbstractDistribution

    _cdf, _logcdf, _ppf = map(_delegate, ("cdf", "logcdf", "ppf"))
    _sf, _logsf, _isf = map(_delegate, ("sf", "logsf", "isf"))

    def __reduce__(self) -> tuple[type, tuple[AbstractDistribution]]:
        return type(self), (self.source,)

    def _updated_ctor_param(self) -> dict[str, AbstractDistribution]:
        """Returns the arguments with which scipy makes the family again when it freezes it."""
        return {"source": self.source}

    def _munp(self, k: float) -> float:
        return float(self.source.moment(int(k)))

    @abc.abstractmethod
    def _expectation(
        self, function: Callable[[Any], Any], low: float, high: float, **options: Any
    ) -> float: ...

    def expect(
        self,
        func: Callable[[Any], Any] | None = None,
        args: object = (),
        loc: float = 0.0,
        *given: Any,
        **options: Any,
    ) -> float:
        """Returns E[func(X)] over lb <= X <= ub.

        It replaces scipy's own method, whose integration misses mass that lies in a narrow range.
        """
        # scipy passes these by position, and leaves out the scale for a discrete family.
        names = ("scale", "lb", "ub", "conditional")[-len(given) :] if given else ()
        options |= dict(zip(names, given, strict=True))
        scale, conditional = options.pop("scale", 1.0), options.pop("conditional", False)
        lb, ub = options.pop("lb", None), options.pop("ub", None)
        low = 0.0 if lb is None else max((lb - loc) / scale, 0.0)
        high = np.inf if ub is None else (ub - loc) / scale
        function = func or (lambda x: x)
        value = self._expectation(lambda x: function(loc + scale * x), low, high, **options)
        return value / self._expectation(np.ones_like, low, high) if conditional else value


class Continuous(_ScipyAdapter, stats.rv_continuous):
    """A continuous phjax distribution as a scipy family with no parameters."""

    _pdf, _logpdf = map(_delegate, ("pdf", "logpdf"))

    def __init__(self, source: AbstractDistribution) -> None:
        self.source = source
        # scipy takes the cdf to be 0 at the lower end, which an atom at zero would contradict.
        least = -np.finfo(float).tiny if source.atom > 0 else float(source.ppf(0.0))
        super().__init__(a=least, name="phase_type")

    def _stats(self) -> tuple[float | None, ...]:
        """Returns the mean, variance, skewness and kurtosis, with None for scipy to fill in.

        scipy uses raw moments, in which a long delay would drown the shape. So with a delay, the
        last three are taken from the distribution without it.
        """
        dist = self.source
        if not (isinstance(dist, ExtendedPH) and dist.delay > 0 and dist.atom == 0):
            return float(dist.mean()), float(dist.var()), None, None
        return float(dist.mean()), *Continuous(extended(dist, delay=0.0)).stats(moments="vsk")

    def _entropy(self) -> float:
        cured, ending = self._parts()
        entropy = cast(float, distribution_view(ending, "The entropy").entropy(None))
        return (1 - cured) * entropy + float(special.entr([cured, 1 - cured]).sum())

    def _parts(self) -> tuple[float, AbstractDistribution]:
        """Returns the chance never to end, and the distribution of the durations that do end."""
        return float(self.source.sf(np.inf)), as_distribution(uncured(kernel_of(self.source)))

    def _expectation(
        self, function: Callable[[Any], Any], low: float, high: float, **options: Any
    ) -> float:
        """Sums the parts from the atom at zero, from the density, and from the cured share."""
        cured, dist = self._parts()
        atom = float(dist.atom)
        total = atom * float(function(np.float64(0))) if atom > 0 and low <= 0 <= high else 0.0
        tails = (1 - atom) * _TAILS
        quantiles = np.concatenate([[0.0], dist.ppf(atom + tails[3:]), dist.isf(tails[2:])])
        # Between the modes of a mixture, panels must not be much wider than they are far out.
        spaced = np.geomspace(quantiles[1], quantiles.max(), 24)
        edges = np.concatenate([quantiles, spaced, dist.isf(tails[:2]), options.pop("points", [])])
        # With full_output, quad does not warn of a panel whose integral is all but zero.
        options = {"epsabs": 0.0, "epsrel": 1e-10, "full_output": True} | options

        def integrand(x: float) -> float:
            density = float(dist.pdf(x))
            return function(x) * density if density else 0.0

        for panel in itertools.pairwise(np.unique(edges.clip(low, max(low, high)))):
            total += integrate.quad(integrand, *panel, **options)[0]
        never = cured * float(function(np.float64(np.inf))) if cured and high == np.inf else 0.0
        return (1 - cured) * total + never


class Discrete(_ScipyAdapter, stats.rv_discrete):
    """A discrete phjax distribution with a step of 1, as a scipy family with no parameters."""

    _pmf, _logpmf = map(_delegate, ("pmf", "logpmf"))

    def __new__(cls, source: AbstractDistribution) -> Discrete:
        # scipy's own `__new__` expects the arguments of its own constructor.
        return object.__new__(cls)

    def __init__(self, source: AbstractDistribution) -> None:
        self.source = source
        super().__init__(a=0, name="phase_type")

    def _entropy(self) -> float:
        return cast(float, distribution_view(self.source, "The entropy").entropy(1.0))

    def _expectation(
        self, function: Callable[[Any], Any], low: float, high: float, **options: Any
    ) -> float:
        # The sum stops where all but 1e-20 of the probability from `low` on has been counted.
        reached = float(self.source.sf(np.ceil(low) - 1))
        counts = lattice_counts(min(float(self.source.isf(1e-20 * reached)), np.floor(high)))
        counts = counts[counts >= low]
        return float(np.sum(function(counts) * np.asarray(self.source.pdf(counts))))
