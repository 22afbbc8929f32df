"""Terms too small for the plain ladder, under a trace: in logarithms, and one at a time.

Each term is start E end, for a transition matrix E that comes by scaling and squaring. Its slope
in the one-step matrix is a convolution of E with itself, which squares along with E. First
derivatives are thus explicit. That compiles far sooner than differentiating the loops, and lets a
term that is not needed cost nothing, even under vmap.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from phjax._numerics import ladder
from phjax._numerics.backend import Tensor, batch_max, choose, log_sum_exp
from phjax._numerics.promotion import promoting
from phjax._numerics.wide import NOTHING, logarithm, product

# The slope in an entry that is exactly zero is left out above this logarithm.
_STEEPEST = 200.0
_MOST_BITS = int(np.log2(ladder.MAX_STEPS)) + 1


class FarTerms(NamedTuple):
    """A batch of terms `start E end` of one chain, where E is its transition matrix over a time.

    The slopes of the terms' logarithms are held in this class too. They have the same shapes, with
    a leading axis of terms added to `start` and `jumps`.

    Attributes:
        start: The starting probabilities, with the absorbing state last.
        jumps: The one-step matrix, as in `ladder.Walk`.
        ends: What each state is worth to each term.
        steps: Each term's time, counted in steps.
        spans: If given, each term is instead the chance to end within its span after `steps`, and
            `ends` is ignored.
    """

    start: Float[Tensor, " states"]
    jumps: Float[Tensor, "states states"]
    ends: Float[Tensor, "terms states"]
    steps: Float[Tensor, " terms"]
    spans: Float[Tensor, " terms"] | None


class _Passage(NamedTuple):
    """The result of carrying a start and an end through the transition matrix E.

    Attributes:
        row: The logarithm of start E.
        column: The logarithm of E end.
        jump_slopes: The slopes of log(start E end) in the one-step matrix.
        step_slope: Its slope in the number of steps.
    """

    row: Tensor
    column: Tensor
    jump_slopes: Tensor
    step_slope: Tensor


# A loop takes the number of turns, a static bound on that, the step and the first state.
_Loop = Callable[[Array, int, Callable[[Array, Array], Array], Array], Array]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def log_terms(
    discrete: bool, terms: FarTerms, needed: Bool[Tensor, " terms"]
) -> Float[Array, " terms"]:
    """The logarithm of each term that is needed, and 0 for the others."""
    return _in_turn(discrete, False)(terms, needed)[0]


@log_terms.defjvp
@promoting
def _log_terms_jvp(
    discrete: bool, primals: tuple[FarTerms, Array], tangents: tuple[FarTerms, Array]
) -> tuple[Array, Array]:
    (values, slopes), change = _with_slopes(discrete, *primals), tangents[0]
    moved = slopes.start @ change.start + (slopes.jumps * change.jumps).sum((1, 2))
    moved += (slopes.ends * change.ends).sum(1) + slopes.steps * change.steps
    if slopes.spans is not None and change.spans is not None:
        moved += slopes.spans * change.spans
    return values, jnp.asarray(moved)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _with_slopes(discrete: bool, terms: FarTerms, needed: Array) -> tuple[Array, FarTerms]:
    return _in_turn(discrete, True)(terms, needed)


@_with_slopes.defjvp
@promoting
def _with_slopes_jvp(
    discrete: bool, primals: tuple[FarTerms, Array], tangents: tuple[FarTerms, Array]
) -> tuple[tuple[Array, FarTerms], tuple[Array, FarTerms]]:
    """Higher derivatives do differentiate the loops, which must then have a fixed length."""
    evaluate = functools.partial(_evaluate, discrete, True, _fixed_loop, needed=primals[1])
    return jax.jvp(evaluate, primals[:1], tangents[:1])


@functools.cache
def _in_turn(
    discrete: bool, with_slopes: bool
) -> Callable[[FarTerms, Tensor], tuple[Array, FarTerms]]:
    """The function that evaluates terms. Under vmap it takes the members one after another."""

    @promoting
    def evaluate(terms: FarTerms, needed: Array) -> tuple[Array, FarTerms | None]:
        return _evaluate(discrete, with_slopes, _open_loop, terms, needed)

    return jax.custom_batching.sequential_vmap(evaluate)


def _evaluate(
    discrete: bool, with_slopes: bool, loop: _Loop, terms: FarTerms, needed: Array
) -> tuple[Array, FarTerms | None]:
    """The logarithm of each needed term, and its slopes if they are asked for; zeros elsewhere."""
    passage = functools.partial(_passage, discrete, with_slopes, loop, terms.jumps)

    @jax.checkpoint
    def computed(end: Array, steps: Array, span: Array | None) -> tuple[Array, FarTerms | None]:
        value, slopes = _term(passage, terms._replace(ends=end, steps=steps, spans=span))
        return value, slopes if with_slopes else None

    def one(term: tuple[Array, Array, Array | None, Array]) -> tuple[Array, FarTerms | None]:
        end, steps, span, wanted = term
        slopes = terms._replace(ends=end, steps=steps, spans=span) if with_slopes else None
        zeros = jax.tree.map(jnp.zeros_like, (steps, slopes))
        found = lax.cond(batch_max(wanted), computed, lambda *_: zeros, end, steps, span)
        return choose(wanted, found, zeros)

    return lax.map(one, (terms.ends, terms.steps, terms.spans, needed))


def _term(passage: Callable[..., _Passage], term: FarTerms) -> tuple[Array, FarTerms]:
    """One term's logarithm and its slopes."""
    start, end = logarithm(term.start), logarithm(term.ends)
    span_slope = None
    if term.spans is None:
        row, column, jump_slopes, step_slope = passage(start, end, jnp.asarray(term.steps))
    else:
        ended = logarithm(np.eye(len(start))[-1])

        def stage(last: _Passage, index: Array) -> tuple[_Passage, _Passage]:
            """One of an interval's three passages: backwards over the span, over the time before
            the span, and over the span again from where that time leaves the chain."""
            row, column = _while_alive(last.row), _while_alive(last.column)
            given = choose(index == 1, (start, column, term.steps), (row, ended, term.spans))
            return (passage(*given),) * 2

        blank = _Passage(start, start, jnp.zeros_like(term.jumps), jnp.zeros(()))
        each = lax.scan(stage, blank, jnp.arange(3))[1]
        row, column, end = each.row[1], each.column[1], _while_alive(each.column[0])
        jump_slopes, (step_slope, span_slope) = each.jump_slopes[1:].sum(0), each.step_slope[1:]

    # The slope in one end of the product is the rest of the product, over the whole.
    value = log_sum_exp(row + end)
    start_slopes = _slopes(column, log_sum_exp(start + column), term.start)
    end_slopes = _slopes(row, value, term.ends)
    # As on the plain ladder, a slope in a zero exit is dropped where it would swamp the others.
    swamping = (term.ends == 0) & (end_slopes * ladder.pace(term.jumps, term.steps) > 1)
    end_slopes = jnp.where(swamping | (term.spans is not None), 0.0, end_slopes)
    slopes = FarTerms(start_slopes, jump_slopes, end_slopes, step_slope, span_slope)
    possible = value > NOTHING / 2
    slopes = jax.tree.map(lambda slope: jnp.where(possible, slope, 0.0), slopes)
    return jnp.where(possible, value, -jnp.inf), slopes


def _while_alive(logs: Tensor) -> Array:
    """The logarithms, with no probability left in the absorbing state."""
    return jnp.asarray(logs).at[-1].set(NOTHING)


def _passage(
    discrete: bool,
    with_slopes: bool,
    loop: _Loop,
    jumps: Tensor,
    start: Tensor,
    end: Tensor,
    steps: Tensor,
) -> _Passage:
    """Carry the logarithms `start` and `end` through E, the transition matrix over `steps`.

    The loop's state holds log E. With slopes it also holds, to the right of that, the convolution
    of E with `end start`. The two are the top row of the block matrix [[E, C], [0, E]], whose
    powers give both at once (Van Loan 1978).
    """
    states, log_jumps = len(jumps), logarithm(jumps)
    one_step = log_jumps
    if with_slopes:
        one_step = jnp.hstack([log_jumps, jnp.maximum(end[:, None] + start, NOTHING)])
    identity = logarithm(np.eye(*one_step.shape))
    bits = jnp.frexp(lax.stop_gradient(steps))[1]

    def times(left: Array, right: Tensor) -> Array:
        """The product of two block matrices, each given by its top row."""
        if with_slopes:
            below = jnp.pad(right[:, :states], ((0, 0), (states, 0)), constant_values=NOTHING)
            right = jnp.vstack([right, below])
        return jnp.asarray(product(left, right))

    def conserved(power: Array) -> Array:
        """The power with each row of E scaled to sum to 1, so that rounding does not grow."""
        totals = lax.stop_gradient(log_sum_exp(power[:, :states]))
        return power - totals[:, None] * (np.arange(power.shape[1]) < states)

    def by_bits(index: Array, power: Array) -> Array:
        """Square, then take one step more if that bit of the count is set; highest bit first."""
        bit = jnp.floor(steps / 2.0 ** (bits - 1 - index // 2)) % 2
        following = conserved(times(power, jnp.where(index % 2 == 0, power, one_step)))
        return jnp.where((index % 2 == 0) | (bit == 1), following, power)

    terms, least = ladder.MATRIX_TERMS, ladder.halvings(2 * states)
    squarings = jnp.maximum(bits, 0) + least
    short = steps / 2.0**squarings

    def by_series(index: Array, power: Array) -> Array:
        """Horner's rule for a short time, and then squarings."""
        summing = index < terms
        following = times(power, jnp.where(summing, one_step, power))
        later = following + logarithm(short / jnp.maximum(terms - index, 1))
        decay = jnp.where(index == terms - 1, short, 0)
        summed = jnp.logaddexp(later, identity) - decay
        return jnp.where(summing, summed, conserved(following))

    if discrete:
        power = loop(2 * bits, 2 * _MOST_BITS, by_bits, jnp.asarray(identity))
    else:
        power = loop(
            terms + squarings, terms + _MOST_BITS + least, by_series, jnp.asarray(identity)
        )
    moved = power[:, :states]
    row, column = log_sum_exp(jnp.stack([moved.T + start, moved + end]))
    # Every step is spent somewhere. Scaling to that keeps the slopes right however large the logs.
    logs = power[:, -states:].T
    spent = log_sum_exp((logs + log_jumps).ravel() if discrete else ladder.diagonal(logs))
    shares = _slopes(logs, spent, jumps)
    step_slope = jnp.zeros(()) if discrete else ((jumps - np.eye(states)) * shares).sum()
    return _Passage(row, column, steps * shares, step_slope)


def _slopes(logs: Tensor, total: Tensor, entries: Tensor) -> Array:
    """exp(logs - total), but 0 if the term is impossible or a zero entry's slope too steep."""
    dropped = (total < NOTHING / 2) | ((entries == 0) & (logs - total > _STEEPEST))
    return jnp.where(dropped, 0.0, jnp.exp(jnp.where(dropped, 0.0, logs - total)))


def _open_loop(
    count: Array, most: int, step: Callable[[Array, Array], Array], state: Array
) -> Array:
    """A loop of `count` turns. It is quick, but has no reverse mode."""
    return lax.fori_loop(0, jnp.minimum(count, most), step, state)


def _fixed_loop(
    count: Array, most: int, step: Callable[[Array, Array], Array], state: Array
) -> Array:
    """A loop of `most` turns that idles after `count`, and so can be differentiated."""

    @jax.checkpoint
    def maybe(state: Array, index: Array) -> tuple[Array, None]:
        moved = lax.cond(batch_max(index < count), step, lambda _, state: state, index, state)
        return jnp.where(index < count, moved, state), None

    return lax.scan(maybe, state, np.arange(most))[0]
