"""First passages of a quasi-birth-death process, whose level moves by one at a time."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from phjax._numerics.backend import Tensor, is_traced, namespace, while_loop
from phjax._numerics.promotion import promoting

# Each round of a doubling covers twice as many levels as the last.
_MOST_DOUBLINGS = 70
# A doubling ends once all further rounds could add no more than this.
_NEGLIGIBLE = 1e-20

Blocks = tuple[Tensor, Tensor, Tensor]


def generator_of(moves: Float[Tensor, "m m"], leaving: Float[Tensor, " m"]) -> Float[Tensor, "m m"]:
    """The matrix with these moves, whose diagonal is made anew from them and the exits."""
    moves = moves * (1 - np.eye(len(moves)))
    return moves - np.eye(len(moves)) * (moves.sum(1) + leaving)


def sojourns(moves: Float[Tensor, "m m"], leaving: Float[Tensor, " m"]) -> Float[Tensor, "m m"]:
    """The mean time in each state, from each, before the chain leaves by one of the exits."""
    # The transpose needs no pivoting, so its elimination only adds numbers of one sign.
    return solved(-generator_of(moves, leaving).T, np.eye(len(moves))).T


def solved(matrix: Float[Tensor, "m m"], right: Float[Tensor, " m ..."]) -> Tensor:
    """`linalg.solve`, which gives NaN for a singular matrix in NumPy as it does in JAX."""
    try:
        return namespace(matrix, right).linalg.solve(matrix, right)
    except np.linalg.LinAlgError:
        return right * np.nan


def first_passage(
    down: Float[Tensor, "m m"], local: Float[Tensor, "m m"], up: Float[Tensor, "m m"]
) -> Float[Tensor, "m m"]:
    """From each phase, the chance of each phase on first reaching the level below.

    `down`, `local` and `up` are the blocks of the generator, whose diagonal is not read. If the
    level drifts upwards, the rows sum to less than 1.
    """
    blocks = (down, local, up)
    return (
        _differentiable(jax.tree.map(jnp.asarray, blocks))
        if is_traced(blocks)
        else _reduced(blocks)
    )[0]


def _reduced(blocks: Blocks) -> tuple[Tensor, Tensor]:
    """The passage and the chance of none, by logarithmic reduction (Latouche, Ramaswami 1993)."""
    down, local, up = blocks

    def next_change(down: Tensor, local: Tensor, up: Tensor) -> tuple[Tensor, Tensor]:
        """The chances that the next change of level is down, and that it is up."""
        times = sojourns(local, (down + up).sum(1))
        return times @ down, times @ up

    def double(carry: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
        """Watches the process at every second level only, and adds the passages that this finds."""
        fall, rise, passage, detour, rounds = carry
        fall, rise = next_change(fall @ fall, fall @ rise + rise @ fall, rise @ rise)
        return fall, rise, passage + detour @ fall, detour @ rise, rounds + 1

    def going(carry: tuple[Tensor, ...]) -> Tensor:
        fall, _, _, detour, rounds = carry
        return (fall.max() * detour.max() > _NEGLIGIBLE) & (rounds < _MOST_DOUBLINGS)

    fall, rise = next_change(down, local, up)
    first: tuple[Tensor, ...] = (fall, rise, fall, rise, np.array(0))
    _, _, passage, detour, _ = while_loop(namespace(fall), going, double, first)
    return passage, detour.sum(1)


@jax.custom_jvp
def _differentiable(blocks: Blocks) -> tuple[Tensor, Tensor]:
    return _reduced(blocks)


@_differentiable.defjvp
@promoting
def _implicit_derivative(
    primals: tuple[Blocks], tangents: tuple[Blocks]
) -> tuple[tuple[Tensor, Tensor], tuple[Tensor, Tensor]]:
    """The passage G solves down + local G + up G G = 0, and that is differentiated.

    This costs a few matrix products for each doubling, and keeps nothing from the reduction.
    """
    ((down, local, up),), (passage, escape) = primals, _differentiable(*primals)

    def equation(blocks: Blocks) -> Tensor:
        down, local, up = blocks
        return down + (generator_of(local, (down + up).sum(1)) + up @ passage) @ passage

    times = sojourns(local + up @ passage, down.sum(1) + up @ escape)
    change = _geometric_sum(times @ up, times @ jax.jvp(equation, primals, tangents)[1], passage)
    return (passage, escape), (change, -change.sum(1))


def _geometric_sum(left: Tensor, middle: Tensor, right: Tensor) -> Array:
    """The sum over k of left^k middle right^k, by doubling the number of its terms (Smith 1968)."""

    def summed(*factors: Tensor) -> Array:
        def double(carry: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
            left, total, right, rounds = carry
            return left @ left, total + left @ total @ right, right @ right, rounds + 1

        def going(carry: tuple[Tensor, ...]) -> Tensor:
            left, _, right, rounds = carry
            return (left.max() * right.max() > _NEGLIGIBLE) & (rounds < _MOST_DOUBLINGS)

        return jnp.asarray(lax.while_loop(going, double, (*factors, np.array(0)))[1])

    return lax.custom_linear_solve(
        lambda total: total - left @ total @ right,
        middle,
        lambda _, given: summed(left, given, right),
        lambda _, given: summed(left.T, given, right.T),
    )
