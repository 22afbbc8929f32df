"""Continuation in the weights of a loss.

A sum with one very heavy term has narrow valleys, in which descents crawl and stop short. Its
optimum is approached through the optima of sums in which that term is lighter.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from phjax._engine.kernels import AnyKernel
from phjax._engine.objectives.losses import AbstractLoss, Sum
from phjax._engine.objectives.terms import Term, WeightedSum
from phjax._jobs.blame import unless_refused
from phjax._numerics.backend import quiet

# A term is heavy if its heaviness exceeds this.
_HEAVY = 1e3
# Each step of the continuation multiplies the heaviest term by this.
_LIGHTER = 1e-2
# A term this much smaller than another is lost in its rounding error.
_NEGLIGIBLE = 1e-16


@quiet
def heaviness_of(terms: WeightedSum, trials: Sequence[AnyKernel]) -> Float[np.ndarray, " terms"]:
    """Each term's size, relative to the likelihood or, if there is none, to the smallest term."""
    sizes = np.array(
        [
            abs(float(weight)) * (1 if term.likelihood_weight() else size_of(term, trials))
            for weight, term in terms.parts
        ]
    )
    smallest = sizes[sizes > _NEGLIGIBLE * sizes.max()].min(initial=np.inf)
    return sizes / float(terms.likelihood_weight() or smallest)


@quiet
def lightened(loss: AbstractLoss, heaviness: Float[np.ndarray, " terms"]) -> AbstractLoss | None:
    """Returns the loss with its heaviest terms made lighter, or None if no term is heavy.

    Terms are cut down to one common cap, so that the heavy ones come to be of one size.
    """
    if heaviness.max() <= _HEAVY:
        return None
    cap = min(_LIGHTER * heaviness.max(), 1 / _NEGLIGIBLE)
    factors = cap / np.maximum(heaviness, cap)
    pairs = zip(factors, loss._parts(), strict=True)
    return Sum(tuple((factor * weight, part) for factor, (weight, part) in pairs))


@quiet
def size_of(term: Term, trials: Sequence[AnyKernel]) -> float:
    """The term's usual magnitude: the median of its finite absolute values at the trial kernels."""

    def size_at(kernel: AnyKernel) -> float:
        return abs(float(term.value(kernel)))

    sizes = [unless_refused(functools.partial(size_at, kernel), np.nan) for kernel in trials]
    return float(np.median([size for size in sizes if np.isfinite(size)] or 0.0))
