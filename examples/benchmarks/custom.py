"""Other objectives beside the likelihood, one far time under vmap, and mini-batches."""

import itertools

import jax
import numpy as np
import optax
from common import first_call_seconds, lognormal, row, timed

import phjax as ph
from phjax import constraints, losses

times = lognormal(10_000)
likelihood, goals = losses.nll(times), itertools.count(0.01, 0.001)


def with_new_lambda():
    goal = next(goals)
    return {"loss": likelihood + (lambda dist: 100 * (dist.sf(5.0) - goal) ** 2)}


OBJECTIVES = {
    "likelihood": dict,
    "plus three moments": lambda: {"loss": likelihood + 10 * losses.moments(times, 3)},
    "three moments held": lambda: {"constraints": constraints.moments(times, 3, rtol=1e-6)},
    "plus a new lambda": with_new_lambda,
    "cdf area": lambda: {"loss": losses.cdf_area(times)},
}
row("objective", "first call s", "later calls s", "over the likelihood's")
later = {}
for name, options in OBJECTIVES.items():

    def fit(options=options):
        return ph.fit(times, order=8, **options())

    first = first_call_seconds(ph.fit, times, order=8, **options())
    later[name] = timed(fit, repeats=5)[0]
    row(name, first, later[name], later[name] / later["likelihood"])

model, rows = ph.Coxian(4), lognormal(64 * 200).reshape(64, 200)
slopes = jax.jit(jax.vmap(jax.grad(lambda m, x: m.dist().logpdf(x).sum()), (None, 0)))
with_far_time = rows.copy()
with_far_time[0, 0] = 1e4
jax.block_until_ready(slopes(model, rows))
usual, far = (
    timed(lambda x=x: jax.block_until_ready(slopes(model, x)), repeats=9)[0]
    for x in (rows, with_far_time)
)
row("64 gradients under vmap, with one far time over without", far / usual)

solver = ph.solvers.Optax(optax.adam(0.01), max_steps=2000, tolerance=0.0, batch_size=64)
seconds = []
for size in (10**4, 10**6):
    loss = losses.nll(lognormal(size))

    def descend(loss=loss):
        return int(ph.solve(loss, model, solver).steps)

    descend()
    taken, steps = timed(descend)
    seconds.append(taken)
    row(f"mini-batches of 64 from {size:,} rows", taken, f"{steps} steps")
row("a hundred times the rows", np.divide(*seconds[::-1]))
