import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import erlang, random_ph
from scipy import integrate, stats

import phjax as ph

seeds, orders = st.integers(0, 10**6), st.integers(1, 7)


X = np.array([[0.01, 0.7], [3.0, 40.0]])


@pytest.mark.parametrize("dist", [erlang(3, 2.0), ph.HyperErlang((3,), means=[1.5]).dist()])
def test_every_method_against_the_gamma_distribution(dist):
    truth = stats.gamma(3, scale=0.5)
    for name in ("pdf", "logpdf", "cdf", "sf", "logsf"):
        np.testing.assert_allclose(getattr(dist, name)(X), getattr(truth, name)(X), 1e-12, 1e-15)
    np.testing.assert_allclose(dist.hazard(X), truth.pdf(X) / truth.sf(X), rtol=1e-12)
    levels = np.array([0, 1e-30, 0.3, 0.99, 1 - 1e-12, 1])
    np.testing.assert_allclose(dist.ppf(levels), truth.ppf(levels), rtol=1e-11)
    np.testing.assert_allclose(dist.lst(X + 1j), (2 / (2 + X + 1j)) ** 3, rtol=1e-12)
    np.testing.assert_allclose([dist.moment(k) for k in range(5)], [1, 1.5, 3, 7.5, 22.5])
    for moments in (dist.moment, jax.vmap(dist.moment)):
        np.testing.assert_allclose(moments(np.array([0, 3])), [1, 7.5])
    assert dist.var() == pytest.approx(0.75)


def test_atom_and_the_ends_of_the_line():
    dist = ph.PH([0.75], [[-2.0]])
    x = np.array([-np.inf, -1, 0, np.inf])
    np.testing.assert_array_equal(dist.cdf(x), [0, 0, 0.25, 1])
    np.testing.assert_array_equal(dist.sf(x), [1, 1, 0.75, 0])
    np.testing.assert_allclose(dist.pdf(x), [0, 0, 1.5, 0])
    np.testing.assert_allclose(np.exp(dist.logpdf(x)), [0, 0, 1.5, 0])
    np.testing.assert_allclose(np.exp(dist.logsf(x)), [1, 1, 0.75, 0])
    np.testing.assert_allclose(dist.ppf([0.1, 0.25, 0.625]), [0, 0, np.log(2) / 2])
    assert (dist.atom, dist.mean(), dist.lst(2.0)) == pytest.approx((0.25, 0.375, 0.625))
    assert erlang(2).logpdf(0.0) == -np.inf
    assert dist.pdf(np.zeros((0, 3))).shape == (0, 3)


@given(seeds, orders, st.sampled_from([1.0, 0.6]))
def test_curves_agree_with_each_other(seed, order, mass):
    dist = random_ph(seed, order, spread=3.0, mass=mass)
    levels = np.array([0.41, 0.7, 0.999999])
    x = dist.ppf(levels)
    np.testing.assert_allclose(dist.cdf(x), levels, rtol=1e-11)
    np.testing.assert_allclose(dist.sf(x), 1 - levels, rtol=1e-9)
    slope = (dist.sf(x * (1 - 1e-5)) - dist.sf(x * (1 + 1e-5))) / (2e-5 * x)
    np.testing.assert_allclose(dist.pdf(x), slope, rtol=1e-5)


def test_moments_by_quadrature():
    dist = random_ph(1, 4, mass=0.8)
    x = np.linspace(0, float(dist.ppf(1 - 1e-15)), 20001)
    assert dist.moment(3) == pytest.approx(integrate.simpson(3 * x**2 * dist.sf(x), x=x), rel=1e-8)


def test_samples_follow_the_distribution():
    draws = erlang(3).sample(jax.random.key(0), (100, 200))
    assert draws.shape == (100, 200)
    assert stats.kstest(draws.ravel(), stats.gamma(3).cdf).pvalue > 0.01
    counts = ph.DPH([0.7], [[0.5]], step=2.0).sample(jax.random.key(1), (20000,))
    shares = [np.mean(counts == k) for k in (0, 2, 4)]
    np.testing.assert_allclose(shares, [0.3, 0.35, 0.175], atol=0.01)


@pytest.mark.parametrize(
    ("method", "at", "formula"),
    [
        ("logpdf", 1.5, lambda r, x: 2 * jnp.log(r) + jnp.log(x) - r * x),
        ("cdf", 1.5, lambda r, x: 1 - (1 + r * x) * jnp.exp(-r * x)),
        ("ppf", 0.3, lambda r, q: stats.gamma(2).ppf(0.3) / r),
        ("lst", 1.5, lambda r, s: (r / (r + s)) ** 2),
    ],
)
@pytest.mark.slow
def test_value_gradient_and_hessian_under_jit_and_vmap(method, at, formula):
    def ours(rate):
        return getattr(ph.PH([1, 0], rate * jnp.array([[-1, 1], [0, -1]])), method)(at)

    def derivatives(function):
        return jax.jit(
            jax.vmap(lambda r: (jax.value_and_grad(function)(r), jax.hessian(function)(r)))
        )

    # The last rate puts the density below the range of a float.
    rates = jnp.array([0.5, 2.0, 30.0, 3000.0])
    got, wanted = derivatives(ours)(rates), derivatives(lambda r: formula(r, at))(rates)
    np.testing.assert_allclose(jax.tree.leaves(got), jax.tree.leaves(wanted), 1e-8, 1e-12)


def test_derivative_in_time_at_whole_steps():
    slopes = jax.jit(jax.vmap(jax.grad(erlang(2).cdf)))(jnp.array([0.0, 1.0, 2.5]))
    np.testing.assert_allclose(slopes, stats.gamma(2).pdf([0, 1, 2.5]), atol=1e-14)


def test_bad_arguments():
    with pytest.raises(ValueError, match=r"x\[1\] is nan"):
        erlang(2).cdf([1, np.nan])
    with pytest.raises(ValueError, match="between 0 and 1"):
        erlang(2).ppf(1.5)
    with pytest.raises(ValueError, match="whole number"):
        erlang(2).moment(0.5)
    with pytest.raises(ValueError, match="Row 0 of B"):
        ph.DPH([1], [[1.5]])


def test_immutable_picklable_pytree():
    alpha = np.array([1.0])
    dist = ph.PH(alpha, [[-1.0]])
    alpha[0] = 0.5
    assert pickle.loads(pickle.dumps(dist)).mean() == 1
    assert len(jax.tree.leaves(dist)) == 2
    with pytest.raises(AttributeError):
        dist.alpha = alpha


def test_discrete_against_the_negative_binomial():
    dist = ph.DPH([1, 0, 0], 0.8 * np.eye(3) + 0.2 * np.eye(3, k=1))
    truth, k = stats.nbinom(3, 0.2, loc=3), np.array([-1, 0, 2, 3, 3.5, 10, 200])
    for name in ("pmf", "logpmf", "cdf", "sf", "logsf"):
        np.testing.assert_allclose(getattr(dist, name)(k), getattr(truth, name)(k), 1e-11, 1e-15)
    assert dist.hazard(10) == pytest.approx(truth.pmf(10) / truth.sf(9))
    assert dist.logpmf(10**6) == pytest.approx(truth.logpmf(10**6), rel=1e-12)
    assert dist.logpmf(10**15) == pytest.approx(1e15 * np.log(0.8), rel=1e-12)
    levels = np.array([1e-9, 0.3, float(dist.cdf(12)), 0.999, 1])
    np.testing.assert_array_equal(
        dist.ppf(levels), [3, truth.ppf(0.3), 12, truth.ppf(0.999), np.inf]
    )
    np.testing.assert_allclose(
        [dist.moment(k) for k in (1, 2, 3)], [truth.moment(k) for k in (1, 2, 3)]
    )
    assert dist.pgf(0.5) == pytest.approx((0.1 / 0.6) ** 3)


def test_discrete_step_atom_and_finite_support():
    dist = ph.DPH([0.5, 0, 0.25], np.eye(3, k=1), step=0.1)
    np.testing.assert_array_equal(
        dist.pmf([0, 0.1, 0.2, 0.25, 0.3, 0.4]), [0.25, 0.25, 0, 0, 0.5, 0]
    )
    np.testing.assert_allclose(dist.ppf([0.25, 0.5, 0.51, 1]), [0, 0.1, 0.3, 0.3])
    np.testing.assert_allclose(dist.hazard([0, 0.1, 0.3]), [0.25, 1 / 3, 1])
    assert (dist.cdf(0.3), dist.mean(), dist.logsf(0.3)) == pytest.approx((1, 0.175, -np.inf))


def test_discrete_under_transformations():
    def summary(p):
        dist = ph.DPH([1.0], jnp.reshape(1 - p, (1, 1)))
        return dist.logpmf(5000) + dist.mean() + dist.ppf(0.5)

    p = jnp.array([0.01, 0.4])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(summary)))(p)
    truth = stats.geom(p)
    np.testing.assert_allclose(values, truth.logpmf(5000) + 1 / p + truth.ppf(0.5), rtol=1e-11)
    np.testing.assert_allclose(slopes, 1 / p - 4999 / (1 - p) - 1 / p**2, rtol=1e-10)


def returned_distributions():
    mixture = ph.HyperErlang((1, 2)).dist()
    yield from (mixture, ph.Coxian(3).dist(), ph.match_moments([1.0, 1.5, 3.5]))
    yield from (ph.algebra.excess(mixture, 0.5), ph.queues.m_ph_1(0.3, mixture).waiting_time)
    yield ph.fit([0.0, 1.0, 2.0, 9.0], ph.HyperExponential(2)).dist


def test_every_distribution_returned_is_its_two_arrays():
    for dist in returned_distributions():
        assert len(jax.tree.leaves(dist)) == 2
        faster = eqx.tree_at(lambda d: d.T, dist, 2 * dist.T)
        rarer = eqx.tree_at(lambda d: d.alpha, dist, dist.alpha / 2)
        np.testing.assert_allclose([faster.sf(0.5), 2 * rarer.sf(1.0)], dist.sf(1.0))
        assert rarer.atom == pytest.approx(1 - dist.alpha.sum() / 2)
        slopes, sojourns = jax.grad(lambda d: d.mean())(dist), np.linalg.inv(-dist.T)
        np.testing.assert_allclose(slopes.alpha, sojourns.sum(1))
        np.testing.assert_allclose(slopes.T, np.outer(dist.alpha @ sojourns, sojourns.sum(1)))


def test_a_discrete_step_can_be_edited_and_differentiated():
    dist = ph.DiscreteCF1(2).dist()
    assert eqx.tree_at(lambda d: d.step, dist, 3.0).mean() == pytest.approx(3 * float(dist.mean()))
    assert jax.grad(lambda d: d.mean())(dist).step == pytest.approx(float(dist.mean()))


def test_a_bound_method_is_a_pytree():
    method = ph.PH([1.0], [[-1.0]]).sf
    assert jax.jit(lambda f: f(1.0))(method) == pytest.approx(np.exp(-1))
    halved = jax.tree.map(lambda leaf: leaf / 2, method)
    assert halved(1.0) == pytest.approx(np.exp(-0.5) / 2)


def test_logcdf_isf_and_intervals_in_both_tails():
    dist, truth = erlang(3, 2.0), stats.gamma(3, scale=0.5)
    x, q = np.array([1e-30, 0.01, 1.5, 30.0]), np.array([1e-250, 1e-17, 0.3, 1 - 1e-9])
    np.testing.assert_allclose(dist.logcdf(x[:3]), truth.logcdf(x[:3]), rtol=1e-11)
    assert dist.logcdf(30.0) == pytest.approx(-truth.sf(30.0), rel=1e-11, abs=0)
    assert dist.logcdf(1e-200) == pytest.approx(3 * np.log(2e-200) - np.log(6))
    np.testing.assert_array_equal(dist.logcdf([-1, 0, np.inf]), [-np.inf, -np.inf, 0])
    np.testing.assert_allclose(dist.isf(q), truth.isf(q), rtol=1e-9)
    np.testing.assert_array_equal(dist.isf([0, 1]), [np.inf, 0])
    np.testing.assert_allclose(
        np.exp(dist.log_interval([0, 1, 1, 30], [1, 1, np.inf, 31])),
        [truth.cdf(1), 0, truth.sf(1), truth.sf(30) - truth.sf(31)],
    )
    assert dist.std() == pytest.approx(truth.std())


def test_discrete_logcdf_and_isf():
    dist, truth = ph.DPH([1.0], [[0.75]], step=0.5), stats.geom(0.25)
    q, k = np.array([1e-40, 1e-3, 0.3, 0.9]), np.array([0, 1, 2.5, 40])
    np.testing.assert_array_equal(dist.isf(q), np.ceil(np.log(q) / np.log(0.75)) / 2)
    np.testing.assert_allclose(dist.logcdf(k / 2), truth.logcdf(k))
    assert np.exp(dist.log_interval(0.6, 1.7)) == pytest.approx(truth.pmf([2, 3]).sum())
