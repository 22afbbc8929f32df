"""Whole scripts, from start to exit, beside Rscript: each reads 300 rows and fits them once.

phjax runs with an empty store of programs, and with one that a fit to other data has filled.
"""

import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from common import lognormal, row, timed

REPEATS = 3
PYTHON = """import numpy as np, phjax as ph
rows = np.loadtxt("{}"); times, x = rows[:, 0], rows[:, 2:]
data = ph.Sample(np.minimum(times, 4), event=rows[:, 1])
print(ph.{}.loglik)"""
R = """library({}); set.seed(1); d <- as.matrix(read.table("rows.txt")); times <- d[, 1]
ended <- d[, 2] == 1; cat("\\n", {})"""
QUIETLY = "cf1.verbose=FALSE"
CASES = {
    "order 4": ("fit(times, order=4)", "mapfit", f"phfit.point(cf1(4), times, {QUIETLY})$llf"),
    "General(4)": ("fit(times, ph.General(4))", "mapfit", "phfit.point(ph(4), times)$llf"),
    "Weibull transform, order 3": (
        'fit(times, ph.Transformed(ph.CF1(3), "weibull"))',
        "matrixdist",
        'fit(iph(ph(structure="gcoxian", dimension=3), gfun="weibull", gfun_pars=1), times)'
        "@fit$logLik",
    ),
    "regression, order 2": (
        "regress(data, x, order=2)",
        "matrixdist",
        'reg(ph(structure="gcoxian", dimension=2), times[ended], rcen=rep(4, sum(!ended)), '
        "X=d[order(!ended), -(1:2)])@fit$logLik",
    ),
}


def write_rows(path, count, covariates, seed):
    x = np.random.default_rng(seed + 9).normal(size=(count, covariates))
    times = lognormal(count, seed) * np.exp(x[:, 0] / 2)
    np.savetxt(path, np.column_stack([times, times < 4, x]))


def run(line, folder, store=""):
    """The seconds that a program takes, and the last thing that it prints; NaN if it fails."""
    options = {"cwd": folder, "env": os.environ | {"PHJAX_CACHE_DIR": store}}
    try:
        seconds, done = timed(subprocess.run, line, capture_output=True, check=True, **options)
    except (OSError, subprocess.CalledProcessError):
        print(f"{line[0]} failed, so its figures are missing", file=sys.stderr)
        return np.nan, np.nan
    return seconds, float(done.stdout.split()[-1])


def one_round(call, package, expression, folder):
    def python(file, store):
        return run([sys.executable, "-c", PYTHON.format(file, call)], folder, store)

    with tempfile.TemporaryDirectory() as empty, tempfile.TemporaryDirectory() as filled:
        cold, _ = python("rows.txt", empty)
        python("other.txt", filled)
        warm, loglik = python("rows.txt", filled)
    peer, peers_loglik = run(["Rscript", "-e", R.format(package, expression)], folder)
    jax, _ = run([sys.executable, "-c", "import jax; print(0)"], folder)
    return cold, warm, peer, jax, loglik - peers_loglik


row("fit", "peer", "empty store s", "filled store s", "peer s", "import jax s", "loglik gain")
with tempfile.TemporaryDirectory() as folder:
    write_rows(Path(folder, "rows.txt"), 300, 3, seed=0)
    write_rows(Path(folder, "other.txt"), 220, 5, seed=1)
    for name, case in CASES.items():
        rounds = [one_round(*case, folder) for _ in range(REPEATS)]
        row(name, case[1], *map(statistics.median, zip(*rounds, strict=True)))
