"""A sum with one very heavy term has narrow valleys, in which descents crawl and stop short.
Its optimum is approached through those of sums in which that term is lighter."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np

from phjax._jobs.blame import unless_refused
from phjax._kernels.base import Kernel
from phjax._numerics.backend import quiet
from phjax.losses._base import AbstractLoss, Sum, parts_of
from phjax.losses._terms import Term, WeightedSum

_HEAVY, _LIGHTER = 1e3, 1e-2
# A term this much smaller than another is lost in its rounding error.
_NEGLIGIBLE = 1e-16


@quiet
def lightened(
    loss: AbstractLoss, terms: WeightedSum, trials: Sequence[Kernel]
) -> AbstractLoss | None:
    """Terms are heavy beside the likelihood or, if there is none, beside the smallest."""
    sizes = np.array([abs(float(weight)) * _size(term, trials) for weight, term in terms.parts])
    smallest = sizes[sizes > _NEGLIGIBLE * sizes.max()].min(initial=np.inf)
    least = float(terms.likelihood_weight() or smallest)
    heavy = sizes > _HEAVY * least
    if not heavy.any():
        return None
    factors = np.where(heavy, np.minimum(_LIGHTER, least / sizes / _NEGLIGIBLE), 1.0)
    pairs = zip(factors, parts_of(loss), strict=True)
    return Sum(tuple((factor * weight, part) for factor, (weight, part) in pairs))


def _size(term: Term, trials: Sequence[Kernel]) -> float:
    if term.likelihood_weight():
        return 1.0

    def size_at(kernel: Kernel) -> float:
        return abs(float(term.value(kernel)))

    sizes = [unless_refused(functools.partial(size_at, kernel), np.nan) for kernel in trials]
    return float(np.median([size for size in sizes if np.isfinite(size)] or 0.0))
