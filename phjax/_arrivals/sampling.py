"""Draws gaps from an arrival process, each by inverting its distribution given the earlier ones.

No phase is ever drawn. The cost is therefore the same however many silent moves the process makes,
and the gaps are differentiable in its parameters.
"""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from phjax._arrivals.kernels import ProcessKernel
from phjax._engine.programs.program import Program
from phjax._numerics import octaves
from phjax._numerics.backend import Tensor, is_traced, stop_gradient
from phjax._numerics.padding import pad_to

# A gap's binary digits are found one by one, from that of the longest gap that could be drawn.
_DIGITS = 64
# No gap is longer than this many times the longest mean wait from any phase.
_REACH = 128
# Concrete gaps are drawn this many at a time, so that one program serves any number.
BLOCK = 2048


def drawn_gaps(
    kernel: ProcessKernel, belief: Float[Tensor, " n"], uniforms: Float[Tensor, " gaps"]
) -> tuple[Float[Tensor, " n"], Float[Tensor, " gaps"]]:
    """One gap for each uniform number, for a first phase with these chances.

    It first returns the chances of the phases after the last gap. For concrete input, those are
    right only if the number of gaps is a multiple of `BLOCK`.
    """
    matrices = (kernel.matrix, kernel.arrivals)
    if is_traced(kernel, belief, uniforms):
        return _drawn((*matrices, belief, uniforms))
    blocks = []
    for block in pad_to(uniforms, -(-len(uniforms) // BLOCK) * BLOCK).reshape(-1, BLOCK):
        belief, gaps = Program(_drawn, (*matrices, belief, block))()
        blocks.append(gaps)
    return belief, (jnp if is_traced(blocks) else np).concatenate(blocks)[: len(uniforms)]


def drawn_counts(
    kernel: ProcessKernel, width: float, intervals: int, rng: np.random.Generator
) -> np.ndarray:
    """The numbers of arrivals in consecutive intervals, from the stationary phase at any time."""
    belief, time, counts = kernel.stationary, 0.0, np.zeros(intervals + 1, int)
    while time < width * intervals:
        belief, gaps = drawn_gaps(kernel, belief, rng.random(BLOCK))
        times = time + np.cumsum(gaps)
        np.add.at(counts, np.minimum(times / width, intervals).astype(int), 1)
        time = times[-1]
    return counts[:-1]


def _drawn(everything: tuple[Tensor, ...]) -> tuple[Array, Array]:
    D0, D1, belief, uniforms = map(jnp.asarray, everything)
    exits, waits = D1.sum(1), jnp.linalg.solve(-stop_gradient(D0), jnp.ones(len(D0)))
    worths = _REACH * waits.max() * 2.0 ** np.arange(1 - _DIGITS, 1)
    moved, log_scale, _ = octaves.transitions(D0, exits[:, None], worths[:, None])
    rungs = jnp.moveaxis(moved * jnp.exp(log_scale), -1, 0)

    def draw(belief: Array, uniform: Array) -> tuple[Array, Array]:
        # The gap is where the chance of no arrival yet falls to this level.
        level = 1 - jnp.maximum(uniform, 2.0**-52)

        def next_digit(alive: Array, rung: Array) -> tuple[Array, Array]:
            later = (alive[:, None] * rung).sum(0)
            is_set = later.sum() > level
            return jnp.where(is_set, later, alive), is_set

        alive, digits = lax.scan(next_digit, belief, rungs, reverse=True)
        # A Newton step covers what is less than the last digit, and carries the derivative.
        rest = (alive.sum() - level) / (alive @ exits)
        rest = rest - stop_gradient(rest - jnp.clip(rest, 0.0, worths[0]))
        after = (alive + rest * (alive @ D0)) @ D1
        return after / after.sum(), digits @ worths + rest

    return lax.scan(draw, belief, uniforms)
