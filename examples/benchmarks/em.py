"""What acceleration saves, and the cost of one EM step beside mapfit's."""

import jax
import numpy as np
from common import CASES, lognormal, mapfit, row, timed

import phjax as ph
from phjax.solvers import EM

row("model", "median E-steps to reach 2,000 plain ones", "each sample")
for model in (ph.CF1(8, key=jax.random.key(0)), ph.General(4, key=jax.random.key(0))):
    needed = []
    for name in CASES:
        sample = ph.aalborg.sample(name)
        plain = ph.fit(sample, init=model, solver=EM(2000, 0.0, accelerate=False)).history[-1]
        history = ph.fit(sample, init=model, solver=EM(2000, 1e-11)).history
        needed.append(np.append(np.flatnonzero(history <= plain + 1e-9) + 1.0, np.inf)[0])
    row(
        f"{type(model).__name__}({model.order})",
        np.median(needed),
        " ".join(f"{n:g}" for n in needed),
    )

times = lognormal(10_000)
loss = ph.losses.nll(times).compressed()
row("order", "step ms", "mapfit ms", "ratio")
for order in (8, 16):
    model = ph.CF1(order)
    jax.block_until_ready(ph.solvers.em_step(model, loss))
    ours = timed(
        lambda model=model: jax.block_until_ready(ph.solvers.em_step(model, loss)), repeats=200
    )[0]
    # The same start, and the difference of two runs, so that mapfit's set-up is not counted.
    rates = ", ".join(map(str, np.exp(model.log_rates)))
    start = [(times, f"cf1(alpha=rep(1/{order}, {order}), rate=c({rates}))")]
    short, long = (
        mapfit(start, f", initialize=FALSE, maxiter={n}, reltol=0")[0, 0] for n in (20, 220)
    )
    row(order, 1e3 * ours, 1e3 * (long - short) / 200, (long - short) / 200 / ours)
