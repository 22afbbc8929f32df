"""effort="quick" on small data sets, beside mapfit."""

import numpy as np
from common import CASES, DATA, mapfit, row, timed

import phjax as ph

samples = [ph.aalborg.sample(name).times for name in CASES]
samples.append(np.loadtxt(DATA / "faithful.csv", skiprows=1))
row("order", "median s", "mapfit median s", "least ratio", "within 0.02 or better")
for order in (2, 4, 8, 16):
    ours = []
    for times in samples:
        ph.fit(times, order=order, effort="quick")
        seconds, result = timed(ph.fit, times, order=order, effort="quick", repeats=3)
        ours.append((seconds, result.loglik))
    ours, theirs = np.array(ours), mapfit([(times, f"cf1({order})") for times in samples])
    good = f"{(ours[:, 1] > theirs[:, 1] - 0.02).sum()} of {len(samples)}"
    row(
        order,
        np.median(ours[:, 0]),
        np.median(theirs[:, 0]),
        (theirs[:, 0] / ours[:, 0]).min(),
        good,
    )
