"""Arrival processes: beside mapfit's `map`, on long traces, and how often intervals cover.

python arrivals.py [peer] [scaling] [coverage]
"""

import sys
import tempfile
from pathlib import Path

import jax
import numpy as np
from common import first_call_seconds, in_fresh_process, in_r, row, timed

import phjax as ph

BURSTY = ph.arrivals.MAP([[-10.5, 0.5], [0.1, -1.1]], [[10.0, 0.0], [0.0, 1.0]])
REGULAR = ph.arrivals.MAP.renewal(ph.HyperErlang((2,), means=[0.5]).dist())


def trace(size):
    """Two bursty streams of different speeds and a regular one, merged. That has 8 phases."""
    process = BURSTY.superposed(BURSTY.scaled(5.0)).superposed(REGULAR)
    return ph.arrivals.Trace(process.sample(jax.random.key(0), size))


def mapfit(data, order):
    """Its seconds with default settings, and its fit's log-likelihood as phjax defines that."""
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(Path(folder, "gaps.txt"), data.gaps)
        code = f"""set.seed(1); x <- scan("gaps.txt", quiet=TRUE); start <- Sys.time()
r <- mapfit.point(map({order}), intervals=x)
cat("figures", as.numeric(Sys.time() - start, units="secs"), r$iter, "\\n")
write.table(rbind(as.matrix(r$D0), as.matrix(r$D1)), "fit.txt", row.names=F, col.names=F)"""
        ((seconds, _),) = in_r("mapfit", code, folder, 1)
        if np.isnan(seconds):
            return seconds, np.nan
        return seconds, float(
            ph.arrivals.MAP(*np.split(np.loadtxt(f"{folder}/fit.txt"), 2)).loglik(data)
        )


def peer():
    row("order", "first call s", "later s", "mapfit s", "ratio", "gain in log-likelihood")
    data = trace(10_000)
    for order in (4, 8):
        first = first_call_seconds(ph.fit, data, order=order)
        # The time depends on the seed, so the median of several is taken.
        runs = [timed(ph.fit, data, order=order, seed=seed) for seed in range(4)][1:]
        later, result = sorted(runs, key=lambda run: run[0])[1]
        seconds, loglik = mapfit(data, order)
        row(order, first, later, seconds, seconds / later, result.loglik - loglik)


def scaling():
    row("gaps", "first call s", "status", "MB")
    for size in (10**5, 10**6):
        code = f"""import runpy
seconds, result = timed(ph.fit, runpy.run_path("arrivals.py")["trace"]({size}), order=8)
print(json.dumps([seconds, result.status, round(peak_megabytes())]))"""
        row(size, *in_fresh_process(code))


def coverage():
    """Of 95% bootstrap intervals, over 100 traces of 1,000 gaps with 40 resamples each."""

    def figures(process):
        return np.array([process.rate(), process.autocorrelation(1)])

    covered = []
    for seed in range(100):
        data = ph.arrivals.Trace(BURSTY.sample(jax.random.key(seed), 1000))
        result = ph.fit(data, ph.arrivals.MMPP(2))
        estimate = ph.bootstrap(figures, result, data, replicates=40, seed=seed)
        covered.append((estimate.lower < figures(BURSTY)) & (figures(BURSTY) < estimate.upper))
    row("rate, lag-1 correlation", *np.mean(covered, 0))


if __name__ == "__main__":
    for part in sys.argv[1:] or ["peer", "scaling", "coverage"]:
        globals()[part]()
