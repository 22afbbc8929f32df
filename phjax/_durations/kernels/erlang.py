"""Closed forms for mixtures of Erlang distributions, which are quick at any order."""

from __future__ import annotations

import functools
import math
from typing import ClassVar, Self, final

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from phjax._durations.kernels.base import Curves, counted_loglik
from phjax._durations.kernels.branches import BranchKernel
from phjax._durations.kernels.continuous import ContinuousKernel, log_quantile_bracket
from phjax._durations.kernels.matrix import CountingLoss, ExpectedCounts, PhaseKernel
from phjax._numerics import gamma
from phjax._numerics.backend import (
    Scalar,
    Tensor,
    log_sum_exp,
    namespace,
    safe_log,
    softmax,
    special,
)
from phjax._numerics.ladder import SMALLEST
from phjax._numerics.query import Query
from phjax._numerics.records import static
from phjax._numerics.sealing import sealed
from phjax._numerics.terms import with_wide_terms

# Up to this order, probabilities are sums over the phases; above it, integrals over each branch.
MOST_SUMMED_PHASES = 64
_CHUNK_ENTRIES = 2**16


@final
class ErlangKernel(BranchKernel, PhaseKernel):
    """A mixture of Erlang distributions, evaluated in closed form.

    `order` is static, and may exceed the sum of the shapes to leave room for padding. A branch that
    only pads has shape 0. `underflow_fallback` is as for `MatrixKernel`.
    """

    order: int = static()
    underflow_fallback: bool = static()

    step: ClassVar[None] = None

    def dense(self) -> ContinuousKernel:
        xp, (branch, before, left) = namespace(self), self._phases()
        rates = xp.asarray(self.rates)[branch]
        alpha = xp.where((before == 0) & (left > 0), xp.asarray(self.weights)[branch], 0.0)
        onward = np.eye(self.order, k=1) * (left > 1)[:, None]
        matrix = rates[:, None] * (onward - np.eye(self.order))
        exits = xp.where(left > 1, 0.0, rates)
        return ContinuousKernel(alpha, matrix, exits, self.atom, None, self.underflow_fallback)

    def without_underflow_fallback(self) -> Self:
        return self.replace(underflow_fallback=False)

    def density_and_slope(self, times: Float[Tensor, " t"]) -> tuple[Tensor, Tensor]:
        return self.dense().density_and_slope(times)

    def expected_counts(self, counting_loss: CountingLoss) -> tuple[Array, ExpectedCounts]:
        """The loss, and the expected starts and time in each branch.

        Moves need no count: followed to its end, each path through a branch makes exactly `shape`
        of them.
        """

        def of_parameters(weights: Array, rates: Array) -> tuple[Tensor, Tensor]:
            return counting_loss(self.replace(weights=weights, rates=rates))

        slopes, value = jax.grad(of_parameters, (0, 1), has_aux=True)(self.weights, self.rates)
        starts = self.weights * slopes[0]
        return value, ExpectedCounts(starts, self.shapes * starts / self.rates - slopes[1], None)

    def complete_loglik(self, counts: ExpectedCounts) -> Tensor:
        moving = (
            counted_loglik(jnp, self.shapes * counts.starts, self.rates) - counts.times @ self.rates
        )
        return counted_loglik(jnp, counts.starts, self.weights) + moving

    def _log_quantile_bracket(self, below: Tensor, above: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return log_quantile_bracket(self, self.rates.max(), below, above)

    def _chunk_size(self) -> int:
        return _CHUNK_ENTRIES // min(self.order, MOST_SUMMED_PHASES)

    @sealed
    def _curves(self, times: Float[Tensor, " t"]) -> Curves:
        xp, (shapes, scaled) = namespace(self, times), self._standard(times)
        density = xp.exp(self._log_terms(Query(times)))
        # gammainc has no usable derivative at 0.
        ended = special(xp).gammainc(shapes, xp.maximum(scaled, 1e-300))
        ended = xp.where(times > 0, ended, xp.where(shapes == 1, scaled, 0.0))
        if xp is np:
            # The upper tail needs its own function only where 1 - cdf would lose digits.
            late = ended > 0.5
            lasting = 1 - ended
            lasting[late] = special(np).gammaincc(
                np.broadcast_to(shapes, late.shape)[late], scaled[late]
            )
            sf = self.weights @ lasting
        else:
            sf = xp.exp(self._log_terms(Query(survival=times)))
        return Curves(density, self.atom + self.weights @ ended, sf)

    def _survival_area(self, times: Float[Tensor, " t"]) -> Float[Tensor, " t"]:
        """E[min(X, t)], as E[X; X <= t] + t P(X > t).

        The first part is the cdf of a mixture whose branches are each one phase longer, and
        weighted by their means.
        """
        means = self.weights * self.shapes / self.rates
        longer = self.replace(
            weights=means, shapes=self.shapes + 1, atom=0.0, order=self.order + len(means)
        )
        return longer._curves(times).cdf + times * self._curves(times).sf

    def decay_rate(self) -> Scalar:
        return namespace(self).where(self.weights > 0, self.rates, np.inf).min()

    def _mean_excess(self, times: Float[Tensor, " t"]) -> Float[Tensor, " t"]:
        """The mean time left from each phase, weighted by the chance to be there."""
        xp, (branch, before, left) = namespace(self, times), self._phases()
        rates, weights = xp.asarray(self.rates)[branch], safe_log(self.weights)[branch]
        logs = xp.where(left > 0, weights, -np.inf)[:, None] + self._log_poisson(
            before, rates, times
        )
        return softmax(logs.T) @ (left / rates)

    def _standard(self, times: Tensor) -> tuple[Tensor, Float[Tensor, "branches t"]]:
        """The shapes as a column, with 1 for padding; and the times in each branch's unit."""
        shapes = namespace(self.shapes).maximum(self.shapes, 1.0)[:, None]
        return shapes, self.rates[:, None] * times

    @sealed
    def _log_terms(self, query: Query) -> Float[Tensor, " terms"]:
        xp = namespace(self, query)
        parts: list[Tensor] = [np.zeros(0)]
        if len(query.density):
            exiting = self._log_poisson(xp.maximum(self.shapes - 1, 0), self.rates, query.density)
            logs = safe_log(self.weights) + xp.log(self.rates)
            parts.append(log_sum_exp(logs[:, None] + exiting, axis=0))
        chances = self._by_phases if self.order <= MOST_SUMMED_PHASES else self._by_branches
        return xp.concatenate(parts + chances(query))

    def _by_branches(self, query: Query) -> list[Tensor]:
        """The logarithms of the survivals and of the windows, where the query has any."""

        def mixed(lower: Tensor, width: Tensor) -> Tensor:
            logs = gamma.log_window(*self._standard(lower), width)
            return log_sum_exp(safe_log(self.weights)[:, None] + logs, axis=0)

        parts = [mixed(query.survival, np.array(np.inf))] if len(query.survival) else []
        if len(query.lower):
            parts.append(mixed(query.lower, self.rates[:, None] * query.width))
        return parts

    def _by_phases(self, query: Query) -> list[Tensor]:
        """The same as `_by_branches`, as sums over the phase that is occupied at each time."""
        xp, parts = namespace(self, query), []
        branch, before, left = self._phases()
        phase_weights = xp.where(left > 0, safe_log(self.weights)[branch], -np.inf)
        rates = xp.asarray(self.rates)[branch]
        if len(query.survival):
            occupied = phase_weights[:, None] + self._log_poisson(before, rates, query.survival)
            parts.append(log_sum_exp(occupied, axis=0))
        if len(query.lower):
            occupied = phase_weights[:, None] + self._log_poisson(before, rates, query.lower)
            scaled = rates[:, None] * query.width
            ending = special(xp).gammainc(xp.maximum(left, 1.0)[:, None], scaled)
            parts.append(
                self._past_underflow(query, log_sum_exp(occupied + safe_log(ending), axis=0))
            )
        return parts

    def _past_underflow(self, query: Query, windows: Tensor) -> Tensor:
        """The logarithms of the windows, with any that underflowed redone by the wide ladder.

        Densities and survivals never need this, since they are computed in logarithms.
        """
        if not self.underflow_fallback:
            return windows
        query = Query(lower=query.lower, width=query.width)
        return with_wide_terms(self.dense().walk(), query, windows, windows < np.log(SMALLEST))

    def _phases(self) -> tuple[Tensor, Tensor, Tensor]:
        """For each phase: its branch, the phases before it there, and those left, itself included.

        Phases beyond the last branch have none left.
        """
        xp = namespace(self.shapes)
        ends, phases = xp.cumsum(self.shapes), np.arange(self.order)
        real = phases < ends[-1]
        branch = xp.where(real, (phases[:, None] >= ends).sum(1), 0)
        left = xp.where(real, ends[branch] - phases, 0)
        return branch, xp.where(real, self.shapes[branch] - left, 0), left

    def _log_poisson(self, counts: Tensor, rates: Tensor, times: Tensor) -> Tensor:
        """The log-chance of each count of moves, at its own rate, by each of the times."""
        xp = namespace(counts, rates, times)
        log_factorials = xp.asarray(_log_factorials(self.order))
        constant = counts * xp.log(rates) - log_factorials[counts]
        power = counts[:, None] * xp.where(counts[:, None] > 0, safe_log(times), 0.0)
        return constant[:, None] + power - rates[:, None] * times


@functools.cache
def _log_factorials(count: int) -> Float[np.ndarray, " count"]:
    return np.array([math.lgamma(k + 1) for k in range(count)])
