"""Closed forms for mixtures of Pascal distributions, the discrete kin of Erlang's."""

from __future__ import annotations

from typing import ClassVar, Self, final

import numpy as np
from jaxtyping import Float

from phjax._durations.kernels.base import Curves
from phjax._durations.kernels.branches import BranchKernel
from phjax._numerics.backend import Scalar, Tensor, log_sum_exp, namespace, safe_log, special
from phjax._numerics.query import Query


@final
class PascalKernel(BranchKernel):
    """A mixture of Pascal distributions, each the number of steps to the `shape`-th success.

    `rates` are the chances of success, and lie strictly between 0 and 1. This kernel serves a
    search, in which all times lie on the lattice.
    """

    step: Scalar

    order: ClassVar[int] = 0

    def with_step(self, step: Scalar | None) -> Self:
        return self if step is None else self.replace(step=step)

    def moments(self, count: int, unit: Scalar = 1.0) -> Float[Tensor, " count"]:
        """The raw moments, from the rising ones E[K (K + 1) ...], which have Erlang's form."""
        rising = np.zeros((count, count))
        for k in range(count):
            rising[k, : k + 1] = np.polynomial.polynomial.polyfromroots(-np.arange(k + 1.0))[1:]
        powers = (self.step / unit) ** np.arange(1, count + 1)
        return np.linalg.inv(rising) @ super().moments(count) * powers

    def lst(self, s: Tensor) -> Tensor:
        return super().lst(namespace(self, s).expm1(s * self.step))

    def _log_terms(self, query: Query) -> Float[Tensor, " terms"]:
        xp, parts = namespace(self, query), []
        if len(query.density):
            logs = safe_log(self.weights)[:, None] + self._log_masses(query.density)
            parts.append(log_sum_exp(logs, axis=0))
        if len(query.survival):
            parts.append(safe_log(self.weights @ self._survivals(query.survival)))
        if len(query.lower):
            within = self._survivals(query.lower) - self._survivals(query.lower + query.width)
            parts.append(safe_log(self.weights @ within))
        return xp.concatenate(parts)

    def _curves(self, times: Float[Tensor, " t"]) -> Curves:
        masses = namespace(self, times).exp(self._log_masses(times + self.step))
        sf = self.weights @ self._survivals(times)
        return Curves(self.weights @ masses, 1 - sf, sf)

    def _failures(self, times: Tensor) -> Float[Tensor, "branches t"]:
        """The failures in each branch, if it ends at each time; negative if that is too soon."""
        return namespace(self, times).floor(times / self.step + 1e-9) - self.shapes[:, None]

    def _log_masses(self, times: Tensor) -> Float[Tensor, "branches t"]:
        xp, shapes, chances = namespace(self, times), self.shapes[:, None], self.rates[:, None]
        failures, log_gamma = self._failures(times), special(xp).gammaln
        made = xp.maximum(failures, 0)
        ways = log_gamma(made + shapes) - log_gamma(shapes) - log_gamma(made + 1)
        logs = ways + shapes * xp.log(chances) + made * xp.log1p(-chances)
        return xp.where(failures < 0, -np.inf, logs)

    def _survivals(self, times: Tensor) -> Float[Tensor, "branches t"]:
        xp, failures = namespace(self, times), self._failures(times)
        tails = special(xp).betainc(
            xp.maximum(failures, 0) + 1, self.shapes[:, None], 1 - self.rates[:, None]
        )
        return xp.where(failures < 0, 1.0, tails)

    def typical_time(self) -> Scalar:
        return self.step
