"""Delays on three Dutch intercity lines, after Pulungan and Hermanns (section 6).

A segment with buffer r turns a departure delay D into max(D + T - r, 0), where T is Weibull with r
at its 80th percentile. A train also waits for any train that feeds it.

Assumption: the delays that meet in a maximum are independent. They are not quite, since the lines
feed each other and so share causes. The simulation assumes the same, by shuffling.
"""

import functools

import numpy as np
from scipy import stats

import phjax as ph
from phjax import algebra

# Buffers in minutes, for each line in each direction.
RUNS = [
    {"1-01": 5, "1-02": 5, "1-03": 11},
    {"1-51": 9, "1-52": 6, "1-53": 8},
    {"2-01": 2, "2-02": 3, "2-03": 1, "2-04": 8},
    {"2-51": 3, "2-52": 1, "2-53": 3, "2-54": 7},
    {"3-01": 3, "3-02": 4, "3-03": 9},
    {"3-51": 5, "3-52": 5, "3-53": 6},
]
FEEDER = {
    "3-02": "1-01",
    "3-53": "1-52",
    "3-03": "2-01",
    "1-02": "3-01",
    "2-54": "3-51",
    "2-02": "3-51",
    "1-53": "3-52",
}
BUFFER = {segment: buffer for run in RUNS for segment, buffer in run.items()}
BEFORE = {
    later: earlier for run in RUNS for earlier, later in zip(run, list(run)[1:], strict=False)
}
ORDER, DRAWS = 6, 400_000
rng = np.random.default_rng(0)


def running_time(buffer):
    shape = 2.4 if buffer <= 3 else 1.8 if buffer <= 6 else 1.4
    return stats.weibull_min(shape, scale=buffer / stats.weibull_min(shape).ppf(0.8))


@functools.cache
def fitted_running_time(buffer):
    return ph.fit(running_time(buffer), order=ORDER).dist


def sources(segment):
    return [table[segment] for table in (BEFORE, FEEDER) if segment in table]


@functools.cache
def delay(segment):
    """On arrival. Orders multiply in a maximum, so each departure delay is reduced."""
    total = fitted_running_time(BUFFER[segment])
    if sources(segment):
        departure = algebra.maximum(*map(delay, sources(segment)))
        total = algebra.convolve(algebra.reduce(departure, ORDER).dist, total)
    return algebra.excess(total, BUFFER[segment])


@functools.cache
def simulated(segment):
    waits = [rng.permutation(simulated(source)) for source in sources(segment)]
    running = running_time(BUFFER[segment]).rvs(DRAWS, random_state=rng)
    return np.maximum(np.max([np.zeros(DRAWS), *waits], axis=0) + running - BUFFER[segment], 0)


print("P(delay <= 3 minutes)   model   simulation")
for run in RUNS:
    last = list(run)[-1]
    model, simulation = float(delay(last).cdf(3.0)), np.mean(simulated(last) <= 3)
    print(f"{last:>21} {model:7.4f} {simulation:12.4f}")
    assert abs(model - simulation) < 0.005
