"""A constraint of your own: a service level that the fitted queue must not flatter."""

import jax
import numpy as np

import phjax as ph


class CautiousWaits(ph.AbstractConstraint):
    """At this arrival rate, the model's chances of long waits are at least those observed."""

    arrival_rate: float
    waits: jax.Array
    observed: jax.Array

    def values(self, dist):
        return ph.queues.m_ph_1(self.arrival_rate, dist).waiting_time.sf(self.waits)

    def bounds(self):
        return self.observed, None


service_times = np.random.default_rng(0).lognormal(0, 0.8, 1000)
cautious = CautiousWaits(0.4, np.array([2.0, 10.0]), np.array([0.26, 0.02]))
free, held = ph.fit(service_times, order=2), ph.fit(service_times, order=2, constraints=cautious)
print("free:", cautious.values(free.dist), "held:", cautious.values(held.dist), held, sep="\n")
assert cautious.violation(free.dist) > 0 and held.converged
