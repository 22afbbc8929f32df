"""Losses of your own: one that prices a forecast, and a sum of squares on stop-loss premiums."""

import jax
import jax.numpy as jnp
import numpy as np

import phjax as ph

claims = ph.Sample(np.random.default_rng(0).lognormal(0, 1, 2000))


class Pinball(ph.AbstractLoss):
    """The mean cost of forecasting each claim by the model's quantile at this level."""

    target: ph.Sample
    level: float

    def value(self, dist):
        error = self.target.times - dist.ppf(self.level)
        return jnp.maximum(self.level * error, (self.level - 1) * error).mean()


class StopLoss(ph.AbstractSquares):
    """The relative errors of E[max(X - retention, 0)]."""

    retentions: jax.Array
    premiums: jax.Array

    def residuals(self, dist):
        return ph.algebra.excess(dist, self.retentions).mean() / self.premiums - 1


forecast = ph.fit(claims, order=2, loss=ph.losses.nll(claims) + 100 * Pinball(claims, 0.9))
print(forecast.terms, forecast.dist.ppf(0.9), np.quantile(claims.times, 0.9))
assert abs(forecast.dist.ppf(0.9) / np.quantile(claims.times, 0.9) - 1) < 0.02

retentions = jnp.array([0.0, 2.0, 8.0])
premiums = jnp.maximum(claims.times[:, None] - retentions, 0).mean(0)
priced = ph.fit(claims, order=2, loss=StopLoss(retentions, premiums))
print(priced)
assert priced.converged and priced.loss < 1e-10
