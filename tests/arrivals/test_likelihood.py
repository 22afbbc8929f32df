import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from processes import (
    BURSTY,
    approx,
    bursty_trace,
    completed,
    counted,
    mp_count_loglik,
    mp_gap_loglik,
    random_process,
    random_rates,
)
from scipy import stats

import phjax as ph
from phjax._arrivals.likelihood.terms import WHOLE, likelihood_term
from phjax.arrivals import MAP, Counts, ErlangHMM, Trace

GAPS = np.array([0.3, 1e-6, 2.0, 4e3, 0.02, 17.0, 1e-3, 0.9])
COUNTS = [0, 3, 1, 0, 5, 2]


@pytest.fixture(autouse=True)
def _many_digits():
    with mp.workdps(60):
        yield


@pytest.mark.parametrize("decades", [1, 3, 6])
@pytest.mark.parametrize("seed", range(3))
def test_values_match_mpmath_however_stiff(seed, decades):
    rates = random_rates(seed, 3, decades)
    process = MAP(*completed(*rates))
    assert process.loglik(GAPS) == approx(float(mp_gap_loglik(*rates, GAPS)), rel=1e-10)
    expected = float(mp_count_loglik(*rates, COUNTS, 0.5))
    assert process.loglik(Counts(COUNTS, 0.5)) == approx(expected, rel=1e-8)


def test_a_slow_leak_from_a_fast_cycle_keeps_its_digits():
    rates = np.array([[[0, 1e9], [2e9, 0]], [[1.0, 0.5], [0, 3.0]]])
    expected = float(mp_gap_loglik(*rates, GAPS[:3]))
    assert MAP(*completed(*rates)).loglik(GAPS[:3]) == approx(expected, rel=1e-11)


def test_what_the_forward_algorithm_would_lose_is_found_in_logarithms():
    """The phases alternate. The first gap all but rules out one order, and the rest the other."""
    rates, gaps = np.array([np.zeros((2, 2)), [[0, 1e3], [1.0, 0]]]), [1.0] + [1.5, 1e-3] * 2
    expected = float(mp_gap_loglik(*rates, gaps))
    process = MAP(*completed(*rates))
    assert expected < -900 and process.loglik(gaps) == approx(expected, rel=1e-11)
    assert jax.jit(MAP.loglik)(process, np.array(gaps)) == approx(expected, rel=1e-11)


def test_a_count_far_in_the_tail_does_not_underflow():
    counts = [2, 900, 0]
    expected = stats.poisson(3.0).logpmf(counts).sum()
    assert MAP.poisson(1.5).loglik(Counts(counts, 2.0)) == approx(expected, rel=1e-11)


@pytest.mark.slow
@pytest.mark.parametrize("decades", [1, 4])
def test_gradients_match_mpmath_in_zero_rates_and_in_the_gaps_too(decades):
    rates, gaps = random_rates(1, 2, decades), GAPS[:3]
    rates[1, 0, 0] = 0.0

    def slopes(function, at):
        moves = np.eye(at.size).reshape(-1, *at.shape) * mp.mpf("1e-30")
        return np.reshape([(function(at + m) - function(at)) * 1e30 for m in moves], at.shape)

    def loglik(rates, data):
        return MAP(*completed(*rates)).loglik(data)

    in_rates, in_gaps = jax.jit(jax.grad(loglik, (0, 1)))(rates, gaps)
    expected = slopes(lambda rates: mp_gap_loglik(*rates, gaps), rates).astype(float)
    np.testing.assert_allclose(in_rates, expected, 1e-7, 1e-10)
    expected = slopes(lambda gaps: mp_gap_loglik(*rates, gaps), gaps).astype(float)
    np.testing.assert_allclose(in_gaps, expected, 1e-7)
    expected = slopes(lambda rates: mp_count_loglik(*rates, COUNTS[:3], 0.5), rates).astype(float)
    found = jax.jit(jax.grad(loglik))(rates, Counts(COUNTS[:3], 0.5))
    np.testing.assert_allclose(found, expected, 1e-6, 1e-9)


@pytest.mark.slow
def test_second_derivatives_of_a_poisson_process():
    def loglik(rate, gaps):
        return MAP.poisson(rate).loglik(gaps)

    (twice, across), _ = jax.jit(jax.hessian(loglik, (0, 1)))(2.0, jnp.array(GAPS[:3]))
    assert twice == approx(-3 / 4) and np.allclose(across, -1.0)


@settings(max_examples=15)
@given(st.integers(0, 999), st.integers(-12, 12))
def test_the_unit_and_the_order_of_separate_traces_change_nothing(seed, power):
    process, unit = random_process(seed, 3), 10.0**power
    apart = float(process.loglik(GAPS[:3]) + process.loglik(GAPS[3:]))
    together = process.scaled(unit).loglik(Trace([GAPS[3:] * unit, GAPS[:3] * unit]))
    assert together + len(GAPS) * np.log(unit) == approx(apart, rel=1e-10)
    apart = sum(process.loglik(Counts(part, 0.5)) for part in (COUNTS[:2], COUNTS[2:]))
    together = process.scaled(unit).loglik(Counts([COUNTS[2:], COUNTS[:2]], 0.5 * unit))
    assert together == approx(apart, rel=1e-10)


def test_a_renewal_process_has_the_likelihood_of_its_gap():
    gap = ph.HyperErlang((1, 40), means=[3.0, 1.0]).dist()
    assert MAP.renewal(gap).loglik(GAPS) == approx(gap.logpdf(GAPS).sum(), rel=1e-10)


@pytest.mark.parametrize("model", [ph.arrivals.General(3), ErlangHMM((2, 1, 3))])
def test_padded_and_compressed_kernels_agree_with_the_exact_one(model):
    point, gaps = model._point(), 4 * bursty_trace().gaps
    padded = point.structure.space(4, 8).kernel(point.vector)
    for data in (Trace([gaps[:400], gaps[400:]]), Counts(counted(gaps, 0.7), 0.7)):
        term = likelihood_term(data, WHOLE).padded()
        assert -term.value(padded) * len(data) == approx(model.dist().loglik(data), abs=0.02)


def test_the_chances_of_the_phases_are_those_of_every_path():
    process, gaps = random_process(2, 2), [[0.4, 1.3], [0.2]]
    D0, D1, start = map(np.asarray, (process.D0, process.D1, process.gap().alpha))
    first, second, third = (np.array(mp.expm(D0 * x).tolist(), float) @ D1 for x in (0.4, 1.3, 0.2))
    paths = start[:, None] * first * second.sum(1)
    expected = np.array([paths.sum(1), paths.sum(0), start * third.sum(1)])
    found = process.phase_probabilities(Trace(gaps))
    np.testing.assert_allclose(found, expected / expected.sum(1, keepdims=True), rtol=1e-10)
    busy = BURSTY.phase_probabilities(Counts([0, 1, 14, 11, 9, 0, 1], 1.0))[:, 0]
    assert (busy > 0.5).tolist() == [False, False, True, True, True, False, False]


@pytest.mark.slow
def test_a_bare_grad_reaches_the_gaps_and_the_logarithms():
    slopes = jax.grad(MAP.poisson(2.0).loglik)(jnp.array([1.0, 2.0, 3.0]))
    np.testing.assert_allclose(slopes, -2.0)

    def loglik(fast):
        alternating = MAP(*completed(np.zeros((2, 2)), jnp.array([[0, fast], [1.0, 0]])))
        return alternating.loglik([1.0, 1.5, 1e-3, 1.5, 1e-3])

    assert jax.grad(loglik)(1e3) == approx(3 / 1e3 - 1.002, rel=1e-9)
