import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import erlang, random_ph

import phjax as ph


def moments(dist, count=3):
    return np.array([dist.moment(k) for k in range(1, count + 1)])


def within_bounds(n2, n3, n):
    """Theorem 3.1 of Bobbio, Horváth and Telek (2005), in normalised moments."""
    if n2 < (n + 1) / n:
        return False
    lower, upper = (n + 1) / n * n2, np.inf
    if n2 <= (n + 4) / (n + 1):
        p = (
            (n + 1)
            * (n2 - 2)
            / (3 * n2 * (n - 1))
            * (-2 * np.sqrt((n + 1) / (4 * (n + 1) - 3 * n * n2 + 0j)) - 1)
        )
        a = (n2 - 2) / (p * (1 - n2) + np.sqrt(p**2 + p * n * (n2 - 2) / (n - 1)))
        lower = ((3 + a) * (n - 1) + 2 * a) / ((n - 1) * (1 + a * p))
        lower = (lower - 2 * a * (n + 1) / (2 * (n - 1) + a * p * (n * a + 2 * n - 2))).real
    if n2 <= n / (n - 1):
        root = np.sqrt(1 + n * (n2 - 2) / (n - 1))
        upper = (2 * (n - 2) * (n * n2 - n - 1) * root + (n + 2) * (3 * n * n2 - 2 * n - 2)) / (
            n**2 * n2
        )
    return lower <= n3 <= upper


@pytest.mark.parametrize("form", ["acyclic", "erlang-mixture"])
@given(st.floats(-6, 6), st.floats(-2, 3), st.floats(-2.3, 3))
@settings(max_examples=150)
def test_any_feasible_three_moments_come_back(form, log_mean, log_cv2, log_slack):
    mean, second = 10**log_mean, 1 + 10**log_cv2
    wanted = np.array([1, second, second**2 * (1 + 10**log_slack)]) * mean ** np.arange(1, 4)
    for count in (1, 2, 3):
        dist = ph.match_moments(wanted[:count], form=form)
        np.testing.assert_allclose(moments(ph.PH(dist.alpha, dist.T), count), wanted[:count], 1e-9)


@given(st.integers(0, 10**6), st.integers(1, 8))
def test_never_more_phases_than_a_distribution_that_has_the_moments(seed, order):
    assert ph.match_moments(moments(random_ph(seed, order, cyclic=False))).order <= order


def test_least_order_against_the_published_bounds():
    rng = np.random.default_rng(0)
    for n2 in rng.uniform(1.08, 1.3, 60):
        n3 = n2 * (1 + rng.uniform(0.1, 0.6))
        least = next(n for n in range(2, 99) if within_bounds(n2, n3, n))
        assert ph.match_moments([1, n2, n2 * n3]).order == least


@pytest.mark.parametrize("order", [1, 2, 7, 100])
def test_an_erlang_comes_back_as_itself(order):
    wanted = moments(erlang(order, 3.0))
    for count in (2, 3):
        np.testing.assert_allclose(ph.match_moments(wanted[:count]).T, erlang(order, 3.0).T)
    for options in ({"form": "erlang-mixture"}, {"order": order + 2}):
        np.testing.assert_allclose(moments(ph.match_moments(wanted, **options)), wanted)


def test_johnsons_minimal_order():
    assert (
        ph.match_moments(ph.Moments.standardized(1, 0.38, 0.21), form="erlang-mixture").order
        == 2 * 9
    )


@pytest.mark.slow
@pytest.mark.parametrize("form", ["acyclic", "erlang-mixture"])
@pytest.mark.parametrize("wanted", [[2.0], [2.0, 6.0], [2.0, 6.0, 30.0], [1.0, 5.0, 40.0]])
def test_differentiable_at_a_fixed_order(form, wanted):
    def round_trip(raw):
        dist = ph.match_moments(raw, 8, form=form)
        return [dist.moment(k + 1) for k in range(len(raw))]

    np.testing.assert_allclose(
        jax.jit(jax.jacrev(round_trip))(np.array(wanted)), np.eye(len(wanted)), atol=1e-7
    )


def test_more_moments_go_to_the_optimiser():
    wanted = moments(random_ph(1, 3, cyclic=False), 5)
    dist = ph.match_moments(wanted)
    assert dist.order == 3
    np.testing.assert_allclose(moments(dist, 5), wanted, rtol=1e-6)


@pytest.mark.parametrize(
    ("raw", "order", "message"),
    [
        ([1, 0.9], None, "No distribution has these moments: m2"),
        ([1, 1], None, "a constant"),
        ([1, 1.1], 4, "order 10 would do"),
        ([1, 1.5, 3.5], 3, "order 4 would do"),
        ([1, 1.0001], None, "limit of 2048.*order 10000"),
    ],
)
def test_unreachable_moments_say_what_would_do(raw, order, message):
    with pytest.raises(ValueError, match=message):
        ph.match_moments(raw, order)
