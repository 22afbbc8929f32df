"""Closed forms for mixtures of Erlang distributions, at a cost linear in the order."""

from __future__ import annotations

import math
from typing import ClassVar, Self, final

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from phjax._kernels.base import Branches, Curves, counted
from phjax._kernels.continuous import ContinuousKernel
from phjax._kernels.matrix import Counts, PhaseKernel, Score
from phjax._numerics.backend import (
    Scalar,
    Tensor,
    log_sum_exp,
    namespace,
    safe_log,
    special,
    stop_gradient,
)
from phjax._numerics.ladder import SMALLEST
from phjax._numerics.query import Query
from phjax._numerics.records import static
from phjax._numerics.sealing import sealed
from phjax._numerics.terms import with_wide_terms


@final
class ErlangKernel(PhaseKernel):
    """The first three fields are those of `Branches`; `order` may leave room for padding."""

    weights: Float[Tensor, " branches"]
    shapes: Int[Tensor, " branches"]
    rates: Float[Tensor, " branches"]
    atom: Scalar
    order: int = static()
    underflow_fallback: bool = static()

    step: ClassVar[None] = None

    def branches(self) -> Branches:
        return Branches(self.weights, self.shapes, self.rates)

    def dense(self) -> ContinuousKernel:
        xp, (branch, before, left) = namespace(self), self._phases()
        rates = xp.asarray(self.rates)[branch]
        alpha = xp.where((before == 0) & (left > 0), xp.asarray(self.weights)[branch], 0.0)
        onward = np.eye(self.order, k=1) * (left > 1)[:, None]
        matrix, exits = (
            rates[:, None] * (onward - np.eye(self.order)),
            xp.where(left > 1, 0.0, rates),
        )
        return ContinuousKernel(alpha, matrix, exits, self.atom, None, self.underflow_fallback)

    def with_atom(self, atom: Scalar) -> Self:
        return self.replace(weights=self.weights * (1 - atom), atom=atom + (1 - atom) * self.atom)

    def without_underflow_fallback(self) -> Self:
        return self.replace(underflow_fallback=False)

    def moments(self, count: int, unit: Scalar = 1.0) -> Float[Tensor, " count"]:
        factors = (self.shapes + np.arange(count)[:, None]) / (self.rates * unit)
        return namespace(factors).cumprod(factors, axis=0) @ self.weights

    def lst(self, s: Tensor) -> Tensor:
        return self.atom + (self.rates / (self.rates + s[:, None])) ** self.shapes @ self.weights

    def density_and_slope(self, times: Float[Tensor, " t"]) -> tuple[Tensor, Tensor]:
        return self.dense().density_and_slope(times)

    def expected_counts(self, score: Score) -> tuple[Array, Counts]:
        """Followed to its end, each path through a branch makes exactly `shape` moves."""

        def of_parameters(weights: Array, rates: Array) -> tuple[Tensor, Tensor]:
            return score(self.replace(weights=weights, rates=rates))

        slopes, value = jax.grad(of_parameters, (0, 1), has_aux=True)(self.weights, self.rates)
        starts = self.weights * slopes[0]
        return value, Counts(starts, self.shapes * starts / self.rates - slopes[1], None)

    def complete_loglik(self, counts: Counts) -> Tensor:
        moving = counted(jnp, self.shapes * counts.starts, self.rates) - counts.times @ self.rates
        return counted(jnp, counts.starts, self.weights) + moving

    def _typical_time(self) -> Scalar:
        return 1 / stop_gradient(self.rates[0])

    def _log_quantile_bracket(self, below: Tensor, above: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return self.dense()._log_quantile_bracket(below, above)

    @sealed
    def _curves(self, times: Float[Tensor, " t"]) -> Curves:
        xp, query = namespace(self, times), Query(times, times)
        density, sf, _ = query.split(xp.exp(self._log_terms(query)))
        # gammainc has no usable derivative at 0.
        scaled = xp.maximum(self.rates[:, None] * times, 1e-300)
        ended = special(xp).gammainc(xp.maximum(self.shapes, 1.0)[:, None], scaled)
        return Curves(density, self.atom + self.weights @ xp.where(times > 0, ended, 0.0), sf)

    @sealed
    def _log_terms(self, query: Query) -> Float[Tensor, " terms"]:
        if self.shapes.dtype.kind == "f":
            return _gamma_log_terms(self.branches(), query)
        xp = namespace(self, query)
        log_weights, rates = safe_log(self.weights), self.rates
        parts: list[Tensor] = [np.zeros(0)]
        if len(query.density):
            exiting = self._log_poisson(xp.maximum(self.shapes - 1, 0), rates, query.density)
            parts.append(log_sum_exp((log_weights + xp.log(rates))[:, None] + exiting, axis=0))
        branch, before, left = self._phases()
        phase_weights, rates = xp.where(left > 0, log_weights[branch], -np.inf), rates[branch]
        if len(query.survival):
            occupied = phase_weights[:, None] + self._log_poisson(before, rates, query.survival)
            parts.append(log_sum_exp(occupied, axis=0))
        if len(query.lower):
            occupied = phase_weights[:, None] + self._log_poisson(before, rates, query.lower)
            scaled = rates[:, None] * query.width
            ending = special(xp).gammainc(xp.maximum(left, 1.0)[:, None], scaled)
            parts.append(self._checked(query, log_sum_exp(occupied + safe_log(ending), axis=0)))
        return xp.concatenate(parts)

    def _checked(self, query: Query, windows: Tensor) -> Tensor:
        """Only the chance to end within an interval can underflow."""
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
        xp = namespace(counts, rates, times)
        log_factorials = xp.asarray([math.lgamma(k + 1) for k in range(self.order)])
        constant = counts * xp.log(rates) - log_factorials[counts]
        power = counts[:, None] * xp.where(counts[:, None] > 0, safe_log(times), 0.0)
        return constant[:, None] + power - rates[:, None] * times


def _gamma_log_terms(branches: Branches, query: Query) -> Tensor:
    """Densities and survivals for real shapes, the latter by Peizer and Pratt's approximation.

    That is good to about 0.003 at shape 1 and better above, which is enough to choose whole
    shapes by; the true function's derivative in the shape costs thirty times as much.
    """
    xp = namespace(branches, query)
    weights, shapes, rates = branches[0], branches[1][:, None], branches[2][:, None]
    exact, beyond = (xp.maximum(rates * times, 1e-30) for times in query.columns[:2])
    densities = rates * xp.exp((shapes - 1) * xp.log(exact) - exact - special(xp).gammaln(shapes))
    ratio = (shapes - 0.5) / beyond
    central = abs(ratio - 1) < 1e-3
    apart = xp.where(central, 2.0, ratio)
    bend = xp.where(
        central, 1 + (1 - ratio) / 3, 2 * (1 - apart + apart * xp.log(apart)) / (1 - apart) ** 2
    )
    scores = (beyond - shapes + 1 / 3 - 0.02 / shapes) * xp.sqrt(bend / beyond)
    survivals = xp.where(query.survival > 0, special(xp).erfc(scores / np.sqrt(2)) / 2, 1.0)
    return safe_log(weights @ xp.concatenate([densities, survivals], 1))
