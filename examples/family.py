"""A family of your own: a hidden Markov model of counts, such as the incidents of each day.

A hidden state moves once a day, and each day's count is Poisson with that state's mean.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import poisson

import phjax as ph


class Hmm(NamedTuple):
    moves: jax.Array  # the chance to go from each state to each
    means: jax.Array

    def stationary(self):
        order = len(self.means)
        return jnp.linalg.solve((jnp.eye(order) - self.moves + 1).T, jnp.ones(order))

    def sample(self, days, rng):
        moves, states = np.array(self.moves), [rng.choice(len(self.means), p=self.stationary())]
        for _ in range(days - 1):
            states.append(rng.choice(len(moves), p=moves[states[-1]]))
        return rng.poisson(np.array(self.means)[states])


@jax.jit
def forward_algorithm(hmm, counts):
    def day(belief, log_chances):
        # Taking out the largest chance keeps an unlikely count from underflowing.
        joint = belief * jnp.exp(log_chances - log_chances.max())
        return joint / joint.sum() @ hmm.moves, jnp.log(joint.sum()) + log_chances.max()

    return jax.lax.scan(day, hmm.stationary(), poisson.logpmf(counts[:, None], hmm.means))[1].sum()


class DailyCounts(ph.AbstractFamily):
    def loglik(self, hmm, counts):
        return forward_algorithm(hmm, counts)

    def start(self, model, counts, rng):
        means = np.quantile(counts, rng.random(model.order)) + rng.random(model.order)
        return PoissonHmm(model.order, means)

    def resample(self, model, counts, rng):
        # One day depends on the last, so a replicate is simulated from the fit.
        return model.dist().sample(len(counts), rng)


class PoissonHmm(ph.AbstractRepresentation):
    logits: jax.Array
    log_means: jax.Array
    family = DailyCounts()

    def __init__(self, order, means=None):
        self.logits = 2 * np.eye(order)
        self.log_means = np.log(np.arange(1.0, order + 1) if means is None else means)

    @property
    def order(self):
        return len(self.log_means)

    @property
    def n_parameters(self):
        return self.order**2  # each row of moves adds up to 1

    def dist(self):
        return Hmm(jax.nn.softmax(self.logits), jnp.exp(self.log_means))


truth = Hmm(jnp.array([[0.95, 0.05], [0.2, 0.8]]), jnp.array([2.0, 9.0]))
rng = np.random.default_rng(0)
counts = truth.sample(500, rng)

result = ph.fit(counts, PoissonHmm, order=2)
print(result, result.dist, sep="\n")

table = ph.sweep(counts, [1, 2, 3], PoissonHmm)
print(table)
assert table.best("bic").order == 2

sites = {site: truth.sample(500, rng) for site in ("north", "south", "east")}
print(ph.fit_many(sites, PoissonHmm, order=2))

busy_mean = ph.bootstrap(lambda hmm: hmm.means.max(), result, counts, replicates=50)
print(busy_mean)
assert busy_mean.lower < 9.0 < busy_mean.upper

# A loss that prefers lasting states, and a bound on the mean of the busiest.
lasting = PoissonHmm.family.nll(counts) + (lambda hmm: -0.1 * jnp.log(hmm.moves.diagonal()).sum())
capped = ph.constraints.at_most(lambda hmm: hmm.means, 8.0)
cautious = ph.fit(counts, PoissonHmm, order=2, loss=lasting, constraints=capped)
print(cautious)
assert cautious.converged and abs(cautious.dist.means.max() - 8.0) < 1e-4
