"""A distribution of your own: a Weibull, fitted to censored times beside a phase-type one."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import xlogy

import phjax as ph


class Weibull(ph.AbstractDistribution):
    shape: jax.Array
    scale: jax.Array

    def logpdf(self, x):
        log_hazard = jnp.log(self.shape / self.scale) + xlogy(self.shape - 1, x / self.scale)
        return log_hazard + self.logsf(x)

    def logsf(self, x):
        return -((x / self.scale) ** self.shape)


class WeibullModel(ph.AbstractRepresentation):
    log_shape: jax.Array
    log_scale: jax.Array

    def dist(self):
        return Weibull(jnp.exp(self.log_shape), jnp.exp(self.log_scale))


lifetimes = 5 * np.random.default_rng(0).weibull(1.6, 1000)
data = ph.Sample(np.minimum(lifetimes, 7), event=lifetimes < 7)
weibull, phases = ph.fit(data, WeibullModel(jnp.zeros(()), jnp.zeros(()))), ph.fit(data, order=3)
print(weibull, phases, sep="\n")
print("shape:", ph.delta_method(lambda dist: dist.shape, weibull, data))
assert abs(weibull.dist.shape - 1.6) < 0.1 and weibull.bic < phases.bic
