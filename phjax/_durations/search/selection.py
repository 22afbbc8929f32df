"""How fits of different sizes are compared: by Hannan and Quinn's criterion, on free parameters.

Like BIC, it finds a true order from enough rows. Its smaller price for a parameter predicts better
where no finite model is true, which is the usual case.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from phjax._durations.distributions.canonical import Chain
from phjax._durations.kernels.matrix import PhaseKernel
from phjax._durations.search.traits import is_chain
from phjax._engine.search.refinement import Optimum

# The sizes at which a trade-off is shown: 1 to 6, and then two in each doubling.
_LARGER_SIZES = [int(factor * 2**power) for power in range(3, 12) for factor in (1, 1.5)]
SIZES = (1, 2, 3, 4, 5, 6, *_LARGER_SIZES)
# Fits whose criteria differ by less than this cannot be told apart.
MARGIN = 2.0
# Neighbouring phases whose log-rates differ by no more than this count as having one rate.
_SAME_RATE = 0.02
# A starting weight that stands for less than this share of one row is zero.
_NO_ENTRY = 0.1


class Rank(NamedTuple):
    """A fit's rank among fits of other sizes: the lower the better, constraints first."""

    violation: float
    criterion: float

    @classmethod
    def of(cls, violation: float, loss: float, n_parameters: int, rows: float) -> Rank:
        """The rank of a fit with this mean negative log-likelihood, by Hannan and Quinn."""
        # A parameter never costs less than it does in AIC.
        price = max(2 * math.log(math.log(max(rows, 2))), 2)
        criterion = 2 * rows * loss + price * n_parameters
        return cls(violation, criterion) if math.isfinite(criterion) else cls(math.inf, math.inf)

    def is_near(self, best: Rank, margin: float = MARGIN) -> bool:
        """Whether this rank is within the margin of `best`, and violates no more than it."""
        return self.violation <= best.violation and self.criterion <= best.criterion + margin


class Contender(NamedTuple):
    """A fit that an automatic fit may choose."""

    optimum: Optimum
    n_parameters: int
    rank: Rank

    @classmethod
    def of(cls, optimum: Optimum, n_parameters: int, rows: float) -> Contender:
        """The contender for an optimum whose loss is the likelihood alone."""
        violation, (loss,) = sum(optimum.score.violations), optimum.score.values
        return cls(optimum, n_parameters, Rank.of(violation, loss, n_parameters, rows))

    @property
    def order(self) -> int:
        return self.optimum.point.structure.order

    @property
    def is_phase_type(self) -> bool:
        """False for a model with a transform, a delay or a cure."""
        return isinstance(self.optimum.score.kernel, PhaseKernel)

    @property
    def sort_key(self) -> tuple[float, float, bool]:
        """The rank, rounded, with chains before other models.

        A chain and a mixture may be one distribution, and rounding errors must not choose its name.
        """
        as_chain = is_chain(self.optimum.point.structure)
        return self.rank.violation, round(self.rank.criterion, 3), not as_chain


def chosen(contenders: Iterable[Contender]) -> Contender:
    """Of those that the data cannot tell from the best, the one of lowest order."""
    ranked = sorted(contenders, key=lambda each: (each.order, each.sort_key))
    best = min(each.rank for each in ranked)
    return next(each for each in ranked if each.rank.is_near(best))


def best_of_each_size(contenders: list[Contender], spare: int) -> list[Contender]:
    """The contenders that a trade-off shows, by rising order: the best of each size in `SIZES`.

    Each leaves room in its size for `spare` more phases. The chosen contender is always shown.
    """
    ranked = sorted(contenders, key=lambda each: each.sort_key)
    best_by_size: dict[int, Contender] = {}
    for each in ranked:
        best_by_size.setdefault(int(np.searchsorted(SIZES, each.order + spare)), each)
    choice = chosen(ranked)
    by_order = {each.order: each for each in (*best_by_size.values(), choice)}

    # Others are left out if they miss the constraints, or are no better than a smaller one.
    kept: list[Contender] = []
    for _, each in sorted(by_order.items()):
        outdone = each.rank.violation or any(_outdoes(smaller, each) for smaller in kept)
        if each is choice or not outdone:
            kept.append(each)
    return kept


def _outdoes(one: Contender, other: Contender) -> bool:
    """Whether `one` is as good as `other` in both likelihood and rank, but for rounding."""
    as_likely = one.optimum.score.values[0] <= other.optimum.score.values[0] + 1e-7
    return as_likely and one.rank.is_near(other.rank, 1e-3)


def free_parameters(chain: Chain, rows: float) -> int:
    """The number of parameters that are free at this fitted chain.

    A good chain is a few blocks of equal rates, entered at a few phases. Each distinct rate counts,
    each entry but one, and the length of each run of phases that has neither.
    """
    entered = chain.alpha / chain.alpha.sum() > min(_NO_ENTRY / rows, 1e-3)
    # The phases before the first entry are never visited.
    first = int(entered.argmax())
    entered, rates = entered[first:], chain.rates[first:]

    new_rate = np.diff(np.log(rates), prepend=-np.inf) > _SAME_RATE
    plain = ~entered & ~new_rate
    plain_runs = np.count_nonzero(plain[1:] & ~plain[:-1])
    return int(new_rate.sum() + entered.sum() - 1 + plain_runs)
