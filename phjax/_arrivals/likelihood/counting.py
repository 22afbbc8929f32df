"""The chance of each number of arrivals in an interval, from each phase to each.

These matrices are the coefficients of the powers of z in exp((D0 + z D1) width).
"""

from __future__ import annotations

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from phjax._numerics.backend import Scalar, Tensor, batch_max, namespace, scan, stop_gradient

_SERIES_TERMS = 18
# A traced interval is halved at most this often.
_MOST_HALVINGS = 48
# A squaring makes so many of its matrices at a time that it holds about this many numbers.
_ENTRIES_AT_ONCE = 2**20
# This stands for the logarithm of zero, but can be added to itself and subtracted.
_NOTHING = -1e200

# The quick table halves its interval this often. Counts beyond its points are folded back with the
# first factor, and the second is added to every chance, to cover its rounding error.
_FOURIER_HALVINGS = 32
_FOLDING, _FOURIER_FLOOR = 1e-4, 1e-12


class CountTable(NamedTuple):
    """A matrix for each count from zero up, each divided by a factor against underflow."""

    matrices: Float[Tensor, "counts n n"]
    log_scales: Float[Tensor, " counts"]


def exact_table(
    D0: Float[Tensor, "n n"], D1: Float[Tensor, "n n"], width: Scalar, size: int
) -> CountTable:
    """The table for `size` counts, by a series for a short interval, which is then doubled.

    No term is negative, so the least likely counts keep their digits.
    """
    xp, order = namespace(D0, D1, width), len(D0)
    # A short interval must hold few moves, both on average and on the way to the highest count.
    rate = stop_gradient(-D0).max()
    halvings = xp.ceil(xp.log2(2 * xp.maximum(stop_gradient(rate * width), size * order)))
    if xp is np:
        table = _for_short_interval(D0, D1, rate, width / 2**halvings, size)
        for _ in range(int(np.nan_to_num(halvings))):
            table = _doubled(table)
        return table

    # Reverse mode needs a loop of fixed length, so the turns that are not needed are skipped.
    def turn(table: CountTable, index: Tensor) -> tuple[CountTable, None]:
        return lax.cond(index < halvings, _doubled, lambda same: same, table), None

    halvings = batch_max(jnp.nan_to_num(halvings))
    short = jnp.where(halvings <= _MOST_HALVINGS, width / 2**halvings, np.nan)
    first = _for_short_interval(D0, D1, rate, short, size)
    return lax.scan(jax.checkpoint(turn), first, np.arange(_MOST_HALVINGS))[0]


def quick_table(
    D0: Float[Tensor, "n n"], D1: Float[Tensor, "n n"], width: Scalar, size: int
) -> CountTable:
    """The table by a Fourier transform of its generating function, at points around a circle.

    Its cost grows only in proportion to the size, but it knows no chance below about 1e-12.
    """
    xp, points = namespace(D0, D1, width), 2 * size
    radius = _FOLDING ** (1 / points)
    circle = radius * np.exp(-2j * np.pi * np.arange(size + 1) / points)

    def product(left: Tensor, right: Tensor) -> Tensor:
        return sum((left[:, k, None] * right[k] for k in range(1, len(D0))), left[:, :1] * right[0])

    # The identity is left out of the exponential, where it would round away the slow moves.
    short = (D0[:, :, None] + D1[:, :, None] * circle) * (width / 2**_FOURIER_HALVINGS)
    change = scan(
        xp,
        lambda change, _: (2 * change + product(change, change), None),
        short + product(short, short) / 2,
        np.zeros(_FOURIER_HALVINGS),
    )[0]
    chances = xp.fft.irfft(change + np.eye(len(D0))[:, :, None], points)[:, :, :size]
    matrices = xp.moveaxis(chances / radius ** np.arange(size), -1, 0)
    return CountTable(xp.maximum(matrices + _FOURIER_FLOOR, _FOURIER_FLOOR / 2), np.zeros(size))


def _for_short_interval(
    D0: Tensor, D1: Tensor, rate: Scalar, time: Scalar, size: int
) -> CountTable:
    """The table by uniformisation: Horner's rule for a Poisson number of moves at `rate`."""
    xp, order = namespace(D0, D1, time), len(D0)
    unmoved: Tensor = np.eye(size, 1)[:, :, None] * np.eye(order)
    silent, arriving = (D0 + rate * np.eye(order)) * time, D1 * time

    def add_term(later: Tensor, moves: Tensor) -> tuple[Tensor, None]:
        one_more = xp.concatenate([np.zeros((1, order, order)), arriving @ later[:-1]])
        return unmoved + (silent @ later + one_more) / moves, None

    matrices = scan(xp, add_term, unmoved, np.arange(_SERIES_TERMS, 0.0, -1))[0]
    return _rescaled(matrices * xp.exp(-rate * time), np.zeros(size))


def _doubled(table: CountTable) -> CountTable:
    """The table for twice the interval: a count is split between the two halves in every way."""
    xp, (size, order, _) = namespace(table), table.matrices.shape
    at_once = min(max(_ENTRIES_AT_ONCE // (size * order**2), 1), size)
    counts = np.minimum(np.arange(math.ceil(size / at_once) * at_once), size - 1)

    def convolve(_: None, totals: Tensor) -> tuple[None, tuple[Tensor, Tensor]]:
        firsts = totals[:, None] - np.arange(size)
        logs = xp.take(table.log_scales, firsts, mode="clip") + table.log_scales
        logs = xp.where(firsts >= 0, logs, 4 * _NOTHING)
        largest = logs.max(1)
        weights = xp.exp(logs - largest[:, None])[:, :, None, None]
        weighted = weights * xp.take(table.matrices, firsts, axis=0, mode="clip")
        return None, (xp.tensordot(weighted, table.matrices, ((1, 3), (0, 1))), largest)

    step = convolve if xp is np else jax.checkpoint(convolve)
    matrices, log_scales = scan(xp, step, None, counts.reshape(-1, at_once))[1]
    return _rescaled(matrices.reshape(-1, order, order)[:size], log_scales.ravel()[:size])


def _rescaled(matrices: Tensor, log_scales: Tensor) -> CountTable:
    xp, largest = namespace(matrices, log_scales), stop_gradient(matrices).max((1, 2))
    divisors = xp.where(largest == 0, 1.0, largest)
    log_scales = xp.where(largest == 0, _NOTHING, log_scales + xp.log(divisors))
    return CountTable(matrices / divisors[:, None, None], log_scales)
