"""The reasons for two choices: the contour kernel, and lanes in turn rather than under vmap."""

import jax
import numpy as np
from common import lognormal, row, timed
from phjax._fitting.descent import as_lanes
from phjax._fitting.problem import Problem, Request
from phjax._fitting.scout import Scout

import phjax as ph
from phjax.solvers._programs import _XLA_OPTIONS

LANES, ROUNDS = 8, 100
problem = Problem(Request.checked(lognormal(10_000), None, (), None, "normal", 0), discrete=False)


def microseconds(goal, lane, vector, batched):
    """For one value and gradient."""

    def descend(vector):
        slope = jax.grad(goal.value)
        return jax.lax.fori_loop(0, ROUNDS, lambda _, v: v - 1e-3 * slope(v, lane), vector)

    run = jax.vmap(descend) if batched else lambda vectors: jax.lax.map(descend, vectors)
    run, vectors = jax.jit(run, compiler_options=_XLA_OPTIONS), np.tile(vector, (LANES, 1))
    run(vectors).block_until_ready()
    return 1e6 * timed(lambda: run(vectors).block_until_ready(), repeats=5)[0] / LANES / ROUNDS


row("order", "ladder µs", "under vmap", "contour µs", "under vmap")
for order in (8, 16):
    model = ph.CF1(order)
    (lane,), (vector,) = as_lanes([model], may_pad=True)
    contour = Scout(problem.guide.nodes, 1.0, None)._goal(order)
    kernels = [
        (problem.goal(), lane, vector),
        (contour, None, np.append(np.ones(order), model.log_rates)),
    ]
    row(order, *(microseconds(*kernel, batched) for kernel in kernels for batched in (False, True)))
