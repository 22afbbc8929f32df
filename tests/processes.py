"""Arrival processes for the tests, and independent ways to simulate and to score them."""

import functools

import mpmath as mp
import numpy as np
import pytest

import phjax as ph

BURSTY = ph.arrivals.MAP([[-10.5, 0.5], [0.1, -1.1]], [[10.0, 0.0], [0.0, 1.0]])


def approx(expected, **tolerances):
    """`pytest.approx`, which does not take JAX's arrays."""
    return pytest.approx(float(expected), **tolerances)


def completed(silent, arriving):
    """D0 and D1, from the rates of the moves alone."""
    silent = silent * (1 - np.eye(len(silent)))
    return silent - np.eye(len(silent)) * (silent + arriving).sum(1)[:, None], arriving


def random_rates(seed, order, decades=1.0):
    """The rates of the silent moves and of those with an arrival, some of which are zero."""
    rng = np.random.default_rng(seed)
    rates = 10 ** rng.uniform(-decades, decades, (2, order, order))
    rates *= rng.random(rates.shape) < 0.7
    rates[1] += np.roll(np.eye(order), 1, 1) * 10 ** rng.uniform(-decades, decades, (order, 1))
    return rates


def random_process(seed, order, decades=1.0):
    return ph.arrivals.MAP(*completed(*random_rates(seed, order, decades)))


def walked_gaps(process, count, seed=0):
    """Gaps from following the chain move by move, after a hundred that are thrown away."""
    rng, D0, D1 = np.random.default_rng(seed), np.asarray(process.D0), np.asarray(process.D1)
    order, leaving = len(D0), -D0.diagonal()
    cumulative = (np.hstack([D0 + np.diag(leaving), D1]) / leaving[:, None]).cumsum(1)
    gaps, phase, waited = [], 0, 0.0
    while len(gaps) < count + 100:
        waited += rng.exponential() / leaving[phase]
        arrives, phase = divmod(int(cumulative[phase].searchsorted(rng.random())), order)
        if arrives:
            gaps.append(waited)
            waited = 0.0
    return np.array(gaps[100:])


@functools.cache
def bursty_trace(seed=0, count=1000):
    return ph.arrivals.Trace(walked_gaps(BURSTY, count, seed))


def counted(gaps, width):
    times = np.cumsum(gaps)
    return np.histogram(times, np.arange(0, times[-1], width))[0]


def mp_process(silent, arriving):
    """D0, D1 and the stationary row, at mpmath's working precision."""
    D0, D1 = mp.matrix(np.asarray(silent).tolist()), mp.matrix(np.asarray(arriving).tolist())
    order = D0.rows
    for i in range(order):
        D0[i, i] = 0
        D0[i, i] = -sum(D0[i, :]) - sum(D1[i, :])
    system = (D0 + D1).T
    system[0, :] = mp.ones(1, order)
    return D0, D1, mp.lu_solve(system, mp.eye(order)[:, 0]).T


def mp_gap_loglik(silent, arriving, gaps):
    D0, D1, stationary = mp_process(silent, arriving)
    row = stationary * D1 / sum(stationary * D1)
    for gap in gaps:
        row = row * mp.expm(D0 * mp.mpf(gap)) * D1
    return mp.log(sum(row))


def mp_count_loglik(silent, arriving, counts, width):
    """By the exponential of the chain that also counts the arrivals."""
    D0, D1, row = mp_process(silent, arriving)
    n, levels = D0.rows, max(counts) + 1
    whole = mp.zeros(n * levels)
    for k in range(levels):
        whole[k * n : k * n + n, k * n : k * n + n] = D0
        if k:
            whole[k * n - n : k * n, k * n : k * n + n] = D1
    top = mp.expm(whole * width)
    for count in map(int, counts):
        row = row * top[:n, count * n : count * n + n]
    return mp.log(sum(row))
