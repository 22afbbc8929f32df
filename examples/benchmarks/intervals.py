"""How often 95% intervals cover the truth, and how often a true model gets a warning.

    python intervals.py [DESIGN ...]

Each design draws 200 samples of about 300 rows.
"""

import sys

import numpy as np
from common import row

import phjax as ph

SAMPLES, ROWS, REPLICATES = 200, 300, 100
TRUTH = ph.PH([0.4, 0.6], [[-0.5, 0.5], [0.0, -3.0]])
MEDIAN = float(TRUTH.ppf(0.5))


def draw(rng, size=ROWS, truth=TRUTH):
    return np.asarray(truth.ppf(rng.random(size)))


def surveyed(rng):
    """Long durations are three times as likely to be sampled."""
    times = draw(rng, 2 * ROWS)
    chance = np.where(times > 1, 0.9, 0.3)
    seen = rng.random(len(times)) < chance
    return ph.Sample(times[seen], 1 / chance[seen])


def half_censored(rng):
    times = draw(rng)
    return ph.Sample(np.minimum(times, MEDIAN), event=times < MEDIAN)


def right_truncated(rng):
    times, cutoff = draw(rng, 350), rng.uniform(0, 10, 350)
    return ph.Sample(times[times < cutoff], cutoff=cutoff[times < cutoff])


def mean_and_quantile(dist):
    return np.array([dist.mean(), dist.ppf(0.9)])


def restricted_mean(dist):
    return np.array([dist.restricted_mean(MEDIAN)])


DESIGNS = {
    "plain": (draw, mean_and_quantile, None),
    "weights": (surveyed, mean_and_quantile, None),
    "censored": (half_censored, restricted_mean, None),
    "truncated": (right_truncated, mean_and_quantile, None),
    "moments": (draw, mean_and_quantile, lambda data: ph.constraints.moments(data, 2)),
}


def coverage(make_data, function, make_constraints):
    covered, truth = [], function(TRUTH)
    for seed in range(SAMPLES):
        data = make_data(np.random.default_rng(seed))
        held = make_constraints(data) if make_constraints else ()
        result = ph.fit(data, order=2, constraints=held)
        estimate = ph.bootstrap(function, result, data, replicates=REPLICATES, seed=seed)
        covered.append((estimate.lower <= truth) & (truth <= estimate.upper))
    return np.mean(covered, axis=0)


def warnings():
    truths = {
        "exponential": ph.PH([1.0], [[-1.0]]),
        "Erlang-3": ph.least_variable(3),
        "two phases": TRUTH,
        "four phases": ph.HyperErlang((1, 3), weights=[0.3, 0.7], means=[1, 6]).dist(),
    }
    row("share with any warning", "30 rows", "300 rows", "10,000 rows")
    for name, truth in truths.items():
        shares = []
        for size in (30, 300, 10_000):
            groups = {s: draw(np.random.default_rng(s), size, truth) for s in range(SAMPLES)}
            fits = ph.fit_many(groups, order=truth.order).values()
            shares.append(np.mean([bool(fit.warnings) for fit in fits]))
        row(name, *shares)


for name in sys.argv[1:] or [*DESIGNS, "warnings"]:
    if name == "warnings":
        warnings()
    else:
        row(name, *coverage(*DESIGNS[name]))
