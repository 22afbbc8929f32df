"""Prices a reinsurance layer from two fits to simulated losses, beside its true price.

The layer pays the part of a loss between the retention and the limit, so its price is the
difference of two restricted means. It lies beyond every loss seen so far, where only the tail's
form can say anything.
"""

import warnings

import numpy as np
from scipy import integrate, stats

import phjax as ph

RETENTION, LIMIT = 500.0, 5000.0

truth = stats.burr12(2.0, 0.8)  # a tail index of 1.6
losses = truth.rvs(5000, random_state=np.random.default_rng(0))


def price(dist):
    return float(dist.restricted_mean(LIMIT) - dist.restricted_mean(RETENTION))


with warnings.catch_warnings(action="ignore", category=ph.FitWarning):
    plain = ph.fit(losses, order=4)
heavy = ph.fit(losses, ph.Transformed(ph.CF1(4), "pareto"))
true_price = integrate.quad(truth.sf, RETENTION, LIMIT)[0]

print(f"largest loss {losses.max():.0f}; fitted tail index {heavy.dist.tail_index:.2f}")
for name, value in (("true", true_price), ("PH", price(plain.dist)), ("Pareto", price(heavy.dist))):
    print(f"{name:>7} price {value:.5f}")
assert 0.5 < price(heavy.dist) / true_price < 2 and price(plain.dist) < true_price / 4
