"""Transforms and regression beside matrixdist and lifelines, and how often their intervals cover.

python regression.py [peers] [scaling] [coverage] [recovery]
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
from common import DATA, first_call_seconds, in_r, lognormal, row, timed

import phjax as ph

SLOPES = np.array([0.5, -0.3, 0.2, 0.0, 0.1, -0.1, 0.4, 0.0, -0.2, 0.3])
BASELINE = ph.PH([0.4, 0.6], [[-0.5, 0.5], [0.0, -3.0]])


def study(size, count, seed=0):
    """A fifth of the rows are censored. Every other covariate is binary."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(size, count))
    x[:, 1::2] = x[:, 1::2] > 0
    ends = np.asarray(BASELINE.ppf(rng.random(size))) * np.exp(x @ SLOPES[:count])
    watched = rng.exponential(4, size)
    return ph.Sample(np.minimum(ends, watched), event=ends <= watched), x


def matrixdist(call, data, covariates=None):
    """Its seconds and log-likelihood with default settings, on times whose mean is 1."""
    ended = np.ones(len(data), bool) if data.event is None else data.event == 1
    rows, unit = np.argsort(~ended, kind="stable"), data.times.mean()
    columns = np.column_stack([data.times / unit, ended, *(covariates or {}).values()])[rows]
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(Path(folder, "rows.txt"), columns)
        code = f"""set.seed(1); d <- as.matrix(read.table("rows.txt")); X <- scale(d[, -(1:2)])
y <- d[d[, 2] == 1, 1]; rcen <- d[d[, 2] == 0, 1]; start <- Sys.time(); r <- {call}
cat("\\nfigures", as.numeric(Sys.time() - start, units="secs"), r@fit$logLik, "\\n")"""
        ((seconds, loglik),) = in_r("matrixdist", code, folder, 1)
    return seconds, loglik - ended.sum() * np.log(unit)


def peers():
    row("case", "first call s", "later s", "matrixdist s", "ratio", "gain in log-likelihood")
    losses, trial = (
        ph.Sample(lognormal(1000)),
        ph.read(DATA / "veteran_trial.csv", covariates="trt,prior,karno"),
    )
    for name, order in (("pareto", 1), ("pareto", 3), ("weibull", 3)):
        model = ph.Transformed(ph.GeneralizedCoxian(order), name)
        call = (
            f'fit(iph(ph(structure="gcoxian", dimension={order}), gfun="{name}", gfun_pars=1), y)'
        )
        compare(f"{name}, order {order}", matrixdist(call, losses), ph.fit, losses, model)
    for order in (2, 4):
        call = f'reg(ph(structure="gcoxian", dimension={order}), y, rcen=rcen, X=X)'
        peer = matrixdist(call, trial, trial.covariates)
        compare(
            f"regression, order {order}",
            peer,
            ph.regress,
            trial,
            trial.covariates,
            ph.GeneralizedCoxian(order),
        )


def compare(name, peer, *call):
    first, (later, fit) = first_call_seconds(*call), timed(*call, repeats=5)
    row(name, first, later, peer[0], peer[0] / later, fit.loglik - peer[1])


def scaling():
    import pandas as pd
    from lifelines import WeibullAFTFitter

    row("rows", "first call s", "later s", "lifelines s")
    for size in (10**5, 10**6):
        data, x = study(size, 10)
        frame = pd.DataFrame(x).add_prefix("x").assign(time=data.times, event=data.event)
        later = [timed(ph.regress, data, x, order=4)[0] for _ in range(2)][-1]
        ours = first_call_seconds(ph.regress, data, x, order=4), later
        row(size, *ours, timed(WeibullAFTFitter().fit, frame, "time", "event")[0])


def coverage():
    """Of each coefficient's 95% Wald interval, over 200 samples of 500 rows."""
    tables = (ph.regress(*study(500, 3, seed), order=2).coefficients for seed in range(200))
    ends = np.array([[(r["lower"], r["upper"]) for r in table.records()] for table in tables])
    row("coefficients", *np.mean((ends[..., 0] < SLOPES[:3]) & (ends[..., 1] > SLOPES[:3]), 0))


def recovery():
    """Of 95% bootstrap intervals, over 100 samples of 500 rows with 60 resamples each."""
    model, truth, covered = (
        ph.Cured(ph.Delayed(ph.Transformed(ph.CF1(1), "pareto"))),
        [2, 1, 0.3],
        [],
    )
    for seed in range(100):
        rng = np.random.default_rng(seed)
        ends = np.where(rng.random(500) < truth[2], np.inf, truth[1] + rng.pareto(truth[0], 500))
        data = ph.Sample(np.minimum(ends, 200), event=ends < 200)
        estimate = ph.bootstrap(
            lambda d: np.array([d.tail_index, d.delay, d.cured_share]),
            ph.fit(data, model),
            data,
            replicates=60,
        )
        covered.append((estimate.lower < truth) & (truth < estimate.upper))
    row("tail index, delay, cured share", *np.mean(covered, 0))


for part in sys.argv[1:] or ["peers", "scaling", "coverage", "recovery"]:
    globals()[part]()
