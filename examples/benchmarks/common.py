"""Timing, data and the peers, for the benchmarks in this folder."""

import json
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import cloudpickle
import numpy as np

import phjax as ph

DATA = Path(__file__).parent.parent / "data"
CASES = ph.aalborg.NAMES[:9]
warnings.simplefilter("ignore", ph.FitWarning)
# No figure may depend on what an earlier run left in the store.
_STORE = tempfile.TemporaryDirectory()
os.environ["PHJAX_CACHE_DIR"] = _STORE.name


def lognormal(rows, seed=0):
    return np.random.default_rng(seed).lognormal(-0.32, 0.8, rows)


def timed(function, *arguments, repeats=1, **options):
    """The median time, and the last result."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = function(*arguments, **options)
        times.append(time.perf_counter() - start)
    return statistics.median(times), result


def in_fresh_process(code, cores=None, timeout=None):
    """Runs code that prints one JSON value, with this module's names, on the first `cores`.

    The process starts with an empty store of programs.
    """
    pin = (
        f"import os; os.sched_setaffinity(0, {sorted(os.sched_getaffinity(0))[:cores]})\n"
        if cores
        else ""
    )
    line = [sys.executable, "-c", f"{pin}from common import *\n{code}"]
    done = subprocess.run(
        line, cwd=Path(__file__).parent, stdout=subprocess.PIPE, check=True, timeout=timeout
    )
    return json.loads(done.stdout.splitlines()[-1])


def first_call_seconds(function, *arguments, **options):
    """The time that this call takes as the first of a fresh process."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "call")
        path.write_bytes(cloudpickle.dumps((function, arguments, options)))
        return in_fresh_process(
            f"call, arguments, options = cloudpickle.loads(Path({str(path)!r}).read_bytes())\n"
            "print(timed(call, *arguments, **options)[0])"
        )


def peak_megabytes():
    status = Path("/proc/self/status").read_text()
    return int(status.split("VmHWM:")[1].split()[0]) / 1024


def in_r(package, code, folder, count):
    """The pair of numbers on each of the `count` lines that start with "figures".

    Without R and the package, they are NaN.
    """
    check = ["Rscript", "-e", f"library({package})"]
    if not shutil.which("Rscript") or subprocess.run(check, capture_output=True).returncode:
        print(f"{package} is not installed, so its figures are missing", file=sys.stderr)
        return np.full((count, 2), np.nan)
    script = f"library({package})\n{code}"
    done = subprocess.run(
        ["Rscript", "-"], input=script, cwd=folder, capture_output=True, text=True, check=True
    )
    return np.array(
        [line.split()[1:] for line in done.stdout.splitlines() if line.startswith("figures")], float
    )


def mapfit(jobs, options=""):
    """Seconds and log-likelihood for each (times, model), all in one warmed-up R process."""
    with tempfile.TemporaryDirectory() as folder:
        lines = [
            f"fit <- function(model, x) phfit.point(model, x, cf1.verbose=FALSE, "
            f"shape.verbose=FALSE{options})",
            "for (i in 1:3) suppressWarnings(fit(cf1(2), c(1, 2, 4)))",
        ]
        for index, (times, model) in enumerate(jobs):
            np.savetxt(Path(folder) / f"{index}.txt", times)
            lines.append(
                f'x <- scan("{index}.txt", quiet=TRUE); start <- Sys.time(); r <- fit({model}, x); '
                'cat("figures", as.numeric(Sys.time() - start, units="secs"), '
                'sprintf("%.6f", r$llf), "\\n")'
            )
        return in_r("mapfit", "\n".join(lines), folder, len(jobs))


def phasedist(data_code, order, limit):
    """Its default generalized Coxian fit, as text; stopped after `limit` seconds."""
    code = f"""
try:
    import phasedist
except ImportError:
    print('"not installed"')
else:
    seconds, fit = timed(phasedist.fit, {data_code}, {order}, "gencoxian", seed=0)
    print(json.dumps(f"{{seconds:.1f}} s, {{fit.getloglik():.3f}}"))
"""
    try:
        return in_fresh_process(code, timeout=limit)
    except subprocess.TimeoutExpired:
        return f"unfinished after {limit} s"


def row(*cells):
    print(
        "| " + " | ".join(f"{c:.3g}" if isinstance(c, float) else str(c) for c in cells) + " |",
        flush=True,
    )
