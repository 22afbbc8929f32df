import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from reference import (
    assert_logs_close,
    erlang,
    exact_logs,
    mp_logs,
    mp_matrix,
    mp_series_logs,
    random_ph,
    series,
)

import phjax as ph


def logs(dist, x):
    return jnp.stack([dist.logpdf(x), dist.logsf(x)])


compiled_logs = jax.jit(logs)


compiled_gradient = jax.jit(jax.jacrev(logs))


series_gradient = jax.jit(jax.jacrev(lambda log_rates, x: logs(series(jnp.exp(log_rates), jnp), x)))


SERIES = {
    "twelve decades": (np.geomspace(1e-6, 1e6, 20), [1e-9, 1e-3, 50.0, 2e6, 1e10]),
    "twelve decades, fast first": (np.geomspace(1e12, 1, 20), [1e-13, 1e-4, 3.0, 1e4]),
    "nearly equal": (1 + 1e-9 * np.arange(20), [0.1, 20.0, 1e4]),
    "order 100": (np.geomspace(1e-6, 1e6, 100), [1e-5, 4e6]),
}


def stiff_cycle(fast):
    T = [[-fast, 0.25 * fast, 0.75 * fast], [fast, -fast - 1, 0], [0, 3 * fast, -3 * fast]]
    return ph.PH([1, 0, 0], T)


THREE_PHASES = {
    "acyclic": random_ph(3, 3, cyclic=False),
    "cyclic": random_ph(3, 3),
    "twelve decades": series([1.0, 1e6, 1e12]),
    "stiff cycle": stiff_cycle(1e12),
}


@pytest.mark.parametrize("order", [1, 2, 5, 12])
@pytest.mark.parametrize("cyclic", [False, True])
def test_random_chains(order, cyclic):
    dist = random_ph(order, order, cyclic=cyclic, spread=2.0)
    for x in [1e-6, 0.3, 7.0, 900.0, 1e5]:
        assert_logs_close(logs(dist, x), exact_logs(dist, x), 1e-11)


@pytest.mark.parametrize(
    ("order", "x"),
    [(20, 0.1), (20, 1e4), (50, 1e-5), (100, 0.01), (100, 0.5), (100, 100.0), (100, 1.1e4)],
)
def test_erlang_far_into_both_tails(order, x):
    with mp.workdps(50):
        wanted = [
            (order - 1) * mp.log(x) - x - mp.loggamma(order),
            mp.log(mp.gammainc(order, x, mp.inf, regularized=True)),
        ]
    assert_logs_close(logs(erlang(order), x), wanted, 1e-11)


@pytest.mark.parametrize("name", SERIES)
def test_values_and_gradients_of_series(name):
    rates, times = SERIES[name]
    rates = np.exp(np.log(rates))
    with mp.workdps(1200 if len(rates) > 20 else 400):
        exact, nudge = [mp.mpf(rate) for rate in rates], mp.mpf(10) ** -30
        for x in times:
            wanted = mp_series_logs(exact, x)
            assert_logs_close(logs(series(rates), x), wanted, 1e-10)
            gradient = series_gradient(np.log(rates), x)
            for i in [0, len(rates) // 2, len(rates) - 1]:
                moved = mp_series_logs([*exact[:i], exact[i] * (1 + nudge), *exact[i + 1 :]], x)
                slopes = [(a - b) / nudge for a, b in zip(moved, wanted, strict=True)]
                assert_logs_close(gradient[:, i], slopes, 1e-8)


def test_gradient_of_erlang_20_early():
    slopes = series_gradient(np.zeros(20), 0.1)[0]
    np.testing.assert_allclose(slopes, np.full(20, 1 - 0.1 / 20), rtol=1e-8)


@pytest.mark.parametrize("name", THREE_PHASES)
@pytest.mark.parametrize("x", [0.5, 2.0, 3e4])
def test_gradient_in_every_entry_zeros_included(name, x):
    dist = THREE_PHASES[name]
    alpha_slopes, T_slopes = jax.tree.leaves(compiled_gradient(dist, x))
    with mp.workdps(100):
        alpha, T, nudge = dist.alpha.tolist(), mp_matrix(dist.T), mp.mpf(10) ** -40
        base = mp_logs(alpha, T, x)
        assert_logs_close(compiled_logs(dist, x), base, 1e-11)
        for i, j in np.ndindex(3, 3):
            moved = T.copy()
            moved[i, j] += nudge
            wanted = [(a - b) / nudge for a, b in zip(mp_logs(alpha, moved, x), base, strict=True)]
            assert_logs_close(T_slopes[:, i, j], wanted, 1e-8)
        moved = mp_logs([alpha[0] + nudge, *alpha[1:]], T, x)
        wanted = [(a - b) / nudge for a, b in zip(moved, base, strict=True)]
        assert_logs_close(alpha_slopes[:, 0], wanted, 1e-8)


@pytest.mark.parametrize("fast", [1e4, 1e8, 1e12])
def test_stiff_cycle_with_a_slow_leak(fast):
    dist = stiff_cycle(fast)
    for x in [1 / fast, 1.0, 40.0, 1e4]:
        assert_logs_close(logs(dist, x), exact_logs(dist, x), 1e-11)
        assert_logs_close(compiled_logs(dist, x), exact_logs(dist, x), 1e-11)


def test_unreached_slow_phase_does_not_drown_the_tail():
    dist = ph.PH([0, 1], [[-1e-3, 0], [0, -5]])
    assert_logs_close(logs(dist, 2000.0), [np.log(5) - 1e4, -1e4], 1e-12)


def test_out_of_range_is_an_error_or_nan_never_a_number():
    dist = random_ph(0, 3)
    with pytest.raises(ValueError, match="beyond what can be computed"):
        dist.logsf(1e40)
    assert np.isnan(compiled_logs(dist, 1e40)).all()
    assert (dist.sf(1e300), dist.pdf(1e300)) == (0, 0)
    with pytest.raises(ValueError, match="beyond what can be computed"):
        ph.PH([0.5, 0.5], [[-1e30, 0], [0, -1]]).sf(1.0)


def test_second_derivatives_all_along_the_far_tail():
    def logpdf(rate, time):
        return ph.PH(jnp.ones(1), -rate * jnp.ones((1, 1))).logpdf(time)

    curvature = jax.jit(jax.hessian(logpdf))
    times = [200.0, 240.0, 360.0, 500.0, 620.0, 630.0, 700.0, 740.0, 1000.0]
    np.testing.assert_allclose([curvature(1.0, time) for time in times], -1.0, rtol=1e-6)
