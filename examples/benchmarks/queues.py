"""Queues: the times of solutions and replays, and how near automatic fits come to a trace's queue.

python queues.py [FILE OF GAPS ...]
"""

import sys
import warnings

import numpy as np
from common import row, timed

import phjax as ph

ERLANG = ph.least_variable(2)
LOADS = (0.3, 0.5, 0.65, 0.8, 0.9)


def scaled(service, mean):
    return ph.PH(service.alpha, service.T * service.mean() / mean)


def times():
    row("work", "s")
    process = ph.arrivals.ErlangHMM((2,) * 8).dist()
    for shape, servers in ((ph.least_variable(1), 500), (ERLANG, 17), (ERLANG, 59)):
        service = scaled(shape, 0.8 * servers / process.rate())
        seconds, _ = timed(ph.queues.map_ph_c, process, service, servers)
        row(f"16 phases, service of order {shape.order}, {servers} servers", seconds)
    trace = ph.arrivals.Trace(np.random.default_rng(0).exponential(size=10**6))
    for servers in (1, 10):
        seconds, _ = timed(ph.queues.replay, trace, scaled(ERLANG, 0.8 * servers), servers)
        row(f"replay of a million, {servers} servers", seconds)


def predictions(path):
    """The fit's mean number in the system over the trace's, with one exponential server."""
    trace = ph.arrivals.Trace(np.loadtxt(path))
    seconds, result = timed(ph.auto_fit, trace)
    services = [scaled(ph.least_variable(1), load * trace.gaps.mean()) for load in LOADS]
    row("s", "order", "log-likelihood an arrival", *LOADS)
    for fit, took in ((result, seconds), timed(ph.fit, trace, order=4)[::-1]):
        ratios = [
            float(ph.queues.map_ph_c(fit, service).mean_in_system)
            / ph.queues.replay(trace, service, seed=1).mean_in_system
            for service in services
        ]
        row(took, fit.order, f"{fit.loglik / len(trace):.3f}", *ratios)


if __name__ == "__main__":
    warnings.simplefilter("ignore", ph.FitWarning)
    for path in sys.argv[1:]:
        predictions(path)
    times()
