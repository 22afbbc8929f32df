"""Mixtures whose shapes are real numbers, which a search for Erlang mixtures passes through."""

from __future__ import annotations

from typing import ClassVar, final

import numpy as np
from jaxtyping import Float

from phjax._durations.kernels.base import Curves
from phjax._durations.kernels.branches import BranchKernel
from phjax._numerics import gamma
from phjax._numerics.backend import Tensor, log_sum_exp, namespace, safe_log, special
from phjax._numerics.query import Query

# Over a window this narrow, relative to its start, the density is as good as constant.
_NARROW = 1e-3
_TINY = 1e-100


@final
class GammaKernel(BranchKernel):
    """A mixture of gamma distributions, whose shapes are real numbers of at least 1.

    Unlike whole shapes, these can be fitted by a gradient. Densities are exact, and survivals are
    good to 0.0003.
    """

    order: ClassVar[int] = 0
    step: ClassVar[None] = None

    def branch_terms(self, query: Query) -> Float[Tensor, "branches terms"]:
        """The query's terms for each branch alone."""
        xp = namespace(self, query)
        return xp.concatenate(
            [xp.exp(self._log_densities(query.density)), *self._branch_chances(query)], 1
        )

    def _log_terms(self, query: Query) -> Float[Tensor, " terms"]:
        parts = [safe_log(self.weights @ chances) for chances in self._branch_chances(query)]
        if len(query.density):
            logs = safe_log(self.weights)[:, None] + self._log_densities(query.density)
            parts.insert(0, log_sum_exp(logs, axis=0))
        return namespace(self, query).concatenate(parts)

    def _curves(self, times: Float[Tensor, " t"]) -> Curves:
        density, sf, _ = Query(times, times).split(
            self.weights @ self.branch_terms(Query(times, times))
        )
        return Curves(density, 1 - sf, sf)

    def _log_densities(self, times: Tensor) -> Float[Tensor, "branches t"]:
        xp, shapes, rates = namespace(self, times), self.shapes[:, None], self.rates[:, None]
        constants = shapes * xp.log(rates) - special(xp).gammaln(shapes)
        return constants + (shapes - 1) * xp.log(xp.maximum(times, 1e-300)) - rates * times

    def _branch_chances(self, query: Query) -> list[Float[Tensor, "branches t"]]:
        """Each branch's survivals and its chances of the windows, where the query has any."""
        xp, parts = namespace(self, query), []
        if len(query.survival):
            parts.append(_normal_tail(self._scores(query.survival)))
        if len(query.lower):
            lower, width = query.lower, query.width
            first, last = self._scores(lower), self._scores(lower + width)
            # The difference is taken in the nearer tail, where it does not cancel.
            side = xp.where(first > 0, 1.0, -1.0)
            between = side * (_normal_tail(side * first) - _normal_tail(side * last))
            level = xp.exp(self._log_densities(lower + width / 2)) * width
            parts.append(xp.where(width < _NARROW * lower, level, between))
        return parts

    def _scores(self, times: Tensor) -> Float[Tensor, "branches t"]:
        """The normal scores of the times, in each branch."""
        scaled = namespace(self, times).maximum(self.rates[:, None] * times, _TINY)
        return gamma.normal_score(self.shapes[:, None], scaled)


def _normal_tail(scores: Tensor) -> Tensor:
    return special(namespace(scores)).erfc(scores / np.sqrt(2)) / 2
