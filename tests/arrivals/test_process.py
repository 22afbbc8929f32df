import jax
import jax.numpy as jnp
import numpy as np
import pytest
from processes import BURSTY, approx, completed, counted, random_process, random_rates, walked_gaps
from scipy import stats

import phjax as ph
from phjax.arrivals import MAP, Counts

KEY = jax.random.key(0)
PROCESS = random_process(3, 3)


def figures(process):
    """One of each kind of figure."""
    parts = [
        process.rate(),
        process.stationary(),
        process.gap().sf(0.3),
        process.autocorrelation(np.array([1, 7])),
        process.joint_moment(2, 1, 2),
        process.dispersion(2.5),
        process.count_probabilities(0.4, 2),
        process.thinned(0.5).superposed(BURSTY).scaled(2.0).rate(),
    ]
    return jnp.concatenate([jnp.reshape(part, (*process.batch_shape, -1)) for part in parts], -1)


@pytest.mark.parametrize("process", [BURSTY, PROCESS], ids=["bursty", "general"])
@pytest.mark.parametrize("by_inversion", [False, True])
def test_figures_match_simulation(process, by_inversion):
    count, window = 60_000, 3 / float(process.rate())
    gaps = np.asarray(process.sample(KEY, count)) if by_inversion else walked_gaps(process, count)
    counts = counted(gaps, window)
    assert 1 / gaps.mean() == approx(process.rate(), rel=0.04)
    assert stats.kstest(gaps[::60], lambda x: np.asarray(process.gap().cdf(x))).pvalue > 1e-3
    for lag in (1, 3):
        seen = np.corrcoef(gaps[lag:], gaps[:-lag])[0, 1]
        assert seen == approx(process.autocorrelation(lag), abs=0.02)
    seen = np.mean(gaps[:-2] ** 2 * gaps[2:])
    assert seen == approx(process.joint_moment(2, 1, 2), rel=0.1)
    assert counts.var() / counts.mean() == approx(process.dispersion(window), rel=0.06)
    shares = np.bincount(counts)[:5] / len(counts)
    np.testing.assert_allclose(shares, process.count_probabilities(window, 4), atol=0.015)


@pytest.mark.parametrize("switch", [1.0, 1e-9])
def test_the_dispersion_of_two_phases_has_its_closed_form_however_slowly_they_switch(switch):
    process = MAP(*completed(np.array([[0, switch], [3 * switch, 0]]), np.diag([5.0, 1.0])))
    times = np.array([1e-6, 1.0, 1e6, 1e12])
    x = 4 * switch * times
    memory = np.where(x < 1e-4, 1 / 2 - x / 6, (x + np.expm1(-x)) / x**2)
    # The rate has the mean 4 and the variance 3.
    np.testing.assert_allclose(process.dispersion(times), 1 + 2 * 3 / 4 * times * memory, 1e-3)
    np.testing.assert_allclose(process.dispersion(times[:2]), 1 + 1.5 * (times * memory)[:2], 1e-9)


def test_thinning_and_superposition_do_to_counts_what_they_should():
    own, other = (np.asarray(each.count_probabilities(0.5, 80)) for each in (PROCESS, BURSTY))
    both = PROCESS.superposed(BURSTY).count_probabilities(0.5, 80)
    np.testing.assert_allclose(both, np.convolve(own, other)[:81], rtol=1e-9)
    kept = stats.binom.pmf(np.arange(6)[:, None], np.arange(81), 0.3) @ own
    np.testing.assert_allclose(PROCESS.thinned(0.3).count_probabilities(0.5, 5), kept, rtol=1e-9)


def test_a_phase_that_is_left_for_good_has_no_share():
    process = MAP([[-2.0, 1.0], [0.0, -3.0]], [[1.0, 0.0], [0.0, 3.0]])
    assert process.stationary().tolist() == [0, 1] and process.rate() == 3
    assert process.loglik([0.5]) == approx(np.log(3) - 1.5)


@pytest.mark.parametrize(
    ("D0", "D1", "message"),
    [
        ([[-1.0]], [[1.0, 0.0]], "square matrices of one size"),
        ([[-1.0]], [[0.999]], "Row 0 of D0 . D1 sums to -0.001"),
        ([[1.0]], [[-1.0]], r"D0\[0, 0\] is 1: the diagonal"),
        ([[-1, 2], [1, -2]], [[-1, 0], [0, 1]], r"D1\[0, 0\] is -1"),
        ([[-1, -1], [1, -2]], [[2, 0], [0, 1]], r"D0\[0, 1\] is -1"),
        ([[np.nan]], [[1.0]], "finite"),
        (-np.eye(2), np.eye(2), "never lead to each other"),
        ([[-1, 1], [1, -1]], np.zeros((2, 2)), "stop for good"),
    ],
)
def test_invalid_matrices_are_named_or_give_nan(D0, D1, message):
    with pytest.raises(ph.InputError, match=message):
        MAP(D0, D1)
    if np.shape(D0) == np.shape(D1):
        traced = jax.jit(lambda *both: MAP(*both).rate())
        assert np.isnan(traced(np.array(D0, float), np.array(D1, float)))


@pytest.mark.parametrize(
    ("call", "bad"),
    [
        (MAP.autocorrelation, 1.5),
        (MAP.dispersion, -1.0),
        (lambda p, x: p.joint_moment(1, 1, x), 0.0),
        (lambda p, x: p.count_probabilities(x, 1), 0.0),
        (lambda p, x: p.thinned(x).rate(), 1.1),
        (lambda p, x: p.scaled(x).rate(), -1.0),
        (lambda p, x: p.loglik(Counts([1], x)), -1.0),
    ],
)
def test_a_bad_argument_is_refused_or_gives_nan(call, bad):
    with pytest.raises(ph.InputError):
        call(BURSTY, bad)
    assert np.isnan(jax.jit(call)(BURSTY, bad)).all()


@pytest.mark.slow
def test_under_jit_and_vmap_and_as_a_stack():
    members = [PROCESS, random_process(4, 3)]
    stack = jax.tree.map(lambda *parts: jnp.stack(parts), *members)
    expected = np.array([figures(each) for each in members])
    np.testing.assert_allclose(figures(stack), expected, rtol=1e-12)
    np.testing.assert_allclose(jax.jit(jax.vmap(figures))(stack), expected, rtol=1e-9)
    np.testing.assert_array_equal(stack[1].D1, members[1].D1)
    gaps = stack.sample(KEY, 5)
    logliks = jax.jit(jax.vmap(MAP.loglik, (0, 1)))(stack, gaps)
    np.testing.assert_allclose(logliks, [members[i].loglik(gaps[:, i]) for i in (0, 1)], 1e-10)


@pytest.mark.slow
def test_gradients_of_the_figures_and_of_the_draws_match_differences():
    rates = random_rates(3, 3) + 0.1
    direction = np.random.default_rng(0).normal(size=rates.shape)

    def everything(rates):
        process = MAP(*completed(*rates))
        return jnp.append(figures(process), process.sample(KEY, 4))

    slopes = np.tensordot(jax.jit(jax.jacrev(everything))(rates), direction, 3)
    above, below = (everything(rates + step * direction) for step in (1e-6, -1e-6))
    np.testing.assert_allclose(slopes, (above - below) / 2e-6, 1e-5, 1e-8)


def test_a_tiny_share_leaves_a_valid_process():
    thinned = PROCESS.thinned(1e-12)
    assert MAP(thinned.D0, thinned.D1).rate() == approx(1e-12 * PROCESS.rate(), rel=1e-9)
