"""Sweeps, the search over Erlang mixtures, and many groups, beside mapfit."""

import numpy as np
from common import in_fresh_process, lognormal, mapfit, row, timed

import phjax as ph
from phjax._engine.programs.program import programs_compiled


def first_call(arguments):
    return in_fresh_process(f"print(timed({arguments})[0])")


def compare(work, first, seconds, theirs, gains):
    row(work, first, seconds, theirs, theirs / seconds, np.min(gains))


times = lognormal(10_000)
ph.sweep(times)
print("compilations of the solver in a sweep:", programs_compiled())
row("work", "first call s", "later s", "mapfit s", "ratio", "least gain in loglik")

first = first_call("ph.sweep, lognormal(10_000)")
seconds, table = timed(ph.sweep, times, repeats=3)
# mapfit's CF1 starts at order 2.
theirs = mapfit([(times, f"cf1({order})") for order in range(2, 17)])
gains = [result.loglik for result in table][1:] - theirs[:, 1]
compare("orders 1 to 16", first, seconds, theirs[:, 0].sum(), gains)

first = first_call("ph.fit, lognormal(10_000), ph.HyperErlang, order=16")
ph.fit(times, ph.HyperErlang, order=16)
seconds, result = timed(ph.fit, times, ph.HyperErlang, order=16, repeats=3)
((theirs, loglik),) = mapfit([(times, "herlang(16)")])
compare("Erlang mixtures of order 16", first, seconds, theirs, result.loglik - loglik)

first = first_call("ph.fit_many, {seed: lognormal(200, seed) for seed in range(1000)}, order=4")
groups = {seed: lognormal(200, seed) for seed in range(1000)}
ph.fit_many(groups, order=4)
seconds, fits = timed(ph.fit_many, groups, order=4, repeats=3)
# The groups are alike, so mapfit is timed on a tenth of them.
theirs = mapfit([(groups[seed], "cf1(4)") for seed in range(100)])
gains = np.array([fits[seed].loglik for seed in range(100)]) - theirs[:, 1]
compare("1,000 groups", first, seconds, 10 * theirs[:, 0].sum(), gains)
