"""The reasons for two choices: the contour kernel, and starts in turn rather than under vmap."""

import jax
import numpy as np
from common import lognormal, row, timed

import phjax as ph
from phjax._durations.family import DURATIONS
from phjax._durations.losses.contour import criterion_on_contour
from phjax._durations.representations.spaces import ChainSpace
from phjax._engine.models.representation import point_of
from phjax._engine.programs.compiling import XLA_OPTIONS
from phjax._engine.search.candidate import Candidate
from phjax._engine.search.request import Request

STARTS, STEPS = 8, 100
request = Request.checked(DURATIONS, lognormal(10_000))
problem = request.problem([Candidate(point_of(ph.CF1(16)))])
criterion = problem.criterion(0).cheaper()


def microseconds(criterion, space, vector, batched):
    """For one value and gradient."""

    def descend(vector):
        slope = jax.grad(lambda v: criterion.loss.value(criterion.kernel(space, v)))
        return jax.lax.fori_loop(0, STEPS, lambda _, v: v - 1e-3 * slope(v), vector)

    run = jax.vmap(descend) if batched else lambda vectors: jax.lax.map(descend, vectors)
    run, vectors = jax.jit(run, compiler_options=XLA_OPTIONS), np.tile(vector, (STARTS, 1))
    run(vectors).block_until_ready()
    return 1e6 * timed(lambda: run(vectors).block_until_ready(), repeats=5)[0] / STARTS / STEPS


row("order", "ladder µs", "under vmap", "contour µs", "under vmap")
for order in (8, 16):
    model = ph.CF1(order)
    point, chains = point_of(model), ChainSpace(np.ones(order, bool), problem.scale)
    on_contour, _ = criterion_on_contour(criterion, problem.scale, order)
    kernels = [
        (criterion, point.structure.space(), point.vector),
        (on_contour, chains, np.append(np.ones(order), model.log_rates)),
    ]
    row(order, *(microseconds(*kernel, batched) for kernel in kernels for batched in (False, True)))
