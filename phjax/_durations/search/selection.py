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

# The sizes at which a trade-off is shown.
SIZES = (
    1,
    2,
    3,
    4,
    5,
    6,
    *(int(factor * 2**power) for power in range(3, 12) for factor in (1, 1.5)),
)
# Fits whose criteria differ by less than this cannot be told apart.
MARGIN = 2.0
_SAME_RATE = 0.02
# A starting weight that stands for less than this share of one row is zero.
_NO_ENTRY = 0.1


class Rank(NamedTuple):
    """A fit's rank among fits of other sizes: the lower the better, constraints first."""

    violation: float
    criterion: float

    @classmethod
    def of(cls, violation: float, loss: float, n_parameters: int, rows: float) -> Rank:
        price = max(2 * math.log(math.log(max(rows, 2))), 2)
        criterion = 2 * rows * loss + price * n_parameters
        return cls(violation, criterion) if math.isfinite(criterion) else cls(math.inf, math.inf)

    def is_near(self, best: Rank, margin: float = MARGIN) -> bool:
        return self.violation <= best.violation and self.criterion <= best.criterion + margin


class Contender(NamedTuple):
    """A fit that an automatic fit may choose."""

    optimum: Optimum
    n_parameters: int
    rank: Rank

    @classmethod
    def of(cls, optimum: Optimum, n_parameters: int, rows: float) -> Contender:
        """For a fit by likelihood."""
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
        """A chain and a mixture may be one distribution, and rounding must not choose its name."""
        as_chain = is_chain(self.optimum.point.structure)
        return self.rank.violation, round(self.rank.criterion, 3), not as_chain


def chosen(contenders: Iterable[Contender]) -> Contender:
    """Of those that the data cannot tell from the best, the one of lowest order."""
    ranked = sorted(contenders, key=lambda each: (each.order, each.sort_key))
    best = min(each.rank for each in ranked)
    return next(each for each in ranked if each.rank.is_near(best))


def best_of_each_size(contenders: list[Contender], spare: int) -> list[Contender]:
    """With room for `spare` more phases; and the chosen one. Others are left out if they miss the
    constraints, or are worse in every way than a smaller one."""
    ranked = sorted(contenders, key=lambda each: each.sort_key)
    sizes = {int(np.searchsorted(SIZES, each.order + spare)): each for each in reversed(ranked)}
    choice = chosen(ranked)
    shown = {each.order: each for each in (*sizes.values(), choice)}
    kept: list[Contender] = []
    for _, each in sorted(shown.items()):
        outdone = each.rank.violation or any(_outdoes(smaller, each) for smaller in kept)
        if each is choice or not outdone:
            kept.append(each)
    return kept


def _outdoes(one: Contender, other: Contender) -> bool:
    as_likely = one.optimum.score.values[0] <= other.optimum.score.values[0] + 1e-7
    return as_likely and one.rank.is_near(other.rank, 1e-3)


def free_parameters(chain: Chain, rows: float) -> int:
    """A good chain is a few blocks of equal rates, entered at a few phases. Each distinct rate
    counts, each entry but one, and the length of each run of phases that has neither."""
    entered = chain.alpha / chain.alpha.sum() > min(_NO_ENTRY / rows, 1e-3)
    used = slice(int(entered.argmax()), None)
    entered, new_rate = (
        entered[used],
        np.diff(np.log(chain.rates[used]), prepend=-np.inf) > _SAME_RATE,
    )
    plain = ~entered & ~new_rate
    return int(new_rate.sum() + entered.sum() - 1 + np.count_nonzero(plain[1:] & ~plain[:-1]))
