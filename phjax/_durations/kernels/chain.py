"""The contour kernel: phases in series, evaluated by inverting their Laplace transform."""

from __future__ import annotations

from typing import ClassVar, Self, final

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from phjax._durations.kernels.base import Curves
from phjax._durations.kernels.continuous import ContinuousKernel, log_quantile_bracket
from phjax._durations.kernels.matrix import PhaseKernel
from phjax._numerics import contour
from phjax._numerics.backend import Scalar, Tensor, is_traced, namespace, scan
from phjax._numerics.query import Query

# Up to this many moments are computed by a plain loop, and more by a scan.
_MOST_UNROLLED = 4
# Keeps logarithms finite where the contour's error exceeds a tail.
_TINY = 1e-30


@final
class ChainKernel(PhaseKernel):
    """A chain of phases in series, entered by `alpha` and left from the last phase.

    This is the kernel of the search, and its rates count in `unit`. Traced curves and quantiles,
    and traced queries with a plan, are answered approximately, by the contour. Moments and
    transforms are exact recurrences, and all else goes to the ladder.
    """

    alpha: Float[Tensor, " n"]
    log_rates: Float[Tensor, " n"]
    unit: Scalar
    atom: Scalar

    step: ClassVar[None] = None

    @property
    def order(self) -> int:
        return len(self.alpha)

    @property
    def rates(self) -> Float[Tensor, " n"]:
        return namespace(self).exp(self.log_rates) / self.unit

    def dense(self) -> ContinuousKernel:
        rates, order = self.rates, self.order
        matrix = rates[:, None] * (np.eye(order, k=1) - np.eye(order))
        exits = rates * np.eye(order)[-1]
        return ContinuousKernel(self.alpha, matrix, exits, self.atom, None, False)

    def with_atom(self, atom: Scalar) -> Self:
        return self.replace(alpha=self.alpha * (1 - atom), atom=atom + (1 - atom) * self.atom)

    def terms(self, query: Query) -> Float[Tensor, " terms"]:
        if query.plan is None or not is_traced(self):
            return super().terms(query)
        values, log_factors = contour.invert(query.plan, self.alpha, self.log_rates)
        return values * jnp.exp(log_factors - self._log_unit(query))

    def _log_terms(self, query: Query) -> Float[Tensor, " terms"]:
        if query.plan is None or not is_traced(self):
            return self.dense().log_terms(Query(*query.columns))
        values, log_factors = contour.invert(query.plan, self.alpha, self.log_rates)
        return jnp.log(values) + log_factors - self._log_unit(query)

    def moments(self, count: int, unit: Scalar = 1.0) -> Float[Tensor, " count"]:
        xp, later = namespace(self, unit), np.triu(np.ones((self.order, self.order)))
        means = 1 / (self.rates * unit)

        def next_moment(column: Tensor, k: Scalar) -> tuple[Tensor, Tensor]:
            """Multiply by k (-T)^-1, which for a chain is a sum over the later phases."""
            column = k * (later * (means * column)).sum(1)
            return column, column @ self.alpha

        column = xp.ones(self.order)
        if count > _MOST_UNROLLED:
            return scan(xp, next_moment, column, np.arange(1.0, count + 1))[1]
        moments = []
        for k in range(1, count + 1):
            column, moment = next_moment(column, k)
            moments.append(moment)
        return xp.stack(moments)

    def lst(self, s: Tensor) -> Tensor:
        xp, later = namespace(self, s), np.tril(np.ones((self.order, self.order)))
        return self.atom + xp.exp(-xp.log1p(s[:, None] / self.rates) @ later) @ self.alpha

    def _curves(self, times: Float[Tensor, " t"]) -> Curves:
        if not is_traced(self):
            return self.dense().curves(times)
        scaled = jnp.maximum(times / self.unit, _TINY)
        density, survival = contour.at_times(self.alpha, self.log_rates, scaled)
        tails = (jnp.maximum(tail, _TINY) for tail in (1 - survival, survival))
        return Curves(density / self.unit, *tails)

    def _log_quantile_bracket(self, below: Tensor, above: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return log_quantile_bracket(self, self.rates[-1], below, above)

    def typical_time(self) -> Scalar:
        return self.unit

    def _log_unit(self, query: Query) -> Tensor:
        """What to subtract from each term's logarithm, as the contour's densities are per unit."""
        return np.repeat([1.0, 0.0, 0.0], query.sizes) * jnp.log(self.unit)
