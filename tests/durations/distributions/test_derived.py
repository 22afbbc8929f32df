"""A user's own distribution, against scipy's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib import pyplot
from scipy import integrate, stats

import phjax as ph


class Weibull(ph.AbstractDistribution):
    shape: jax.Array
    scale: jax.Array

    def logpdf(self, x):
        return jnp.log(self.shape / self.scale * (x / self.scale) ** (self.shape - 1)) + self.logsf(
            x
        )

    def logsf(self, x):
        return -((x / self.scale) ** self.shape)


class Lomax(ph.AbstractDistribution):
    shape: jax.Array

    def logpdf(self, x):
        return jnp.log(self.shape) - (self.shape + 1) * jnp.log1p(x)

    def logsf(self, x):
        return -self.shape * jnp.log1p(x)


class WeibullModel(ph.AbstractRepresentation):
    logs: jax.Array

    def dist(self):
        return Weibull(*jnp.exp(self.logs))


@pytest.mark.parametrize(("shape", "scale"), [(0.6, 1e-5), (1.0, 1.0), (7.0, 1e6)])
@pytest.mark.parametrize("call", [lambda f: f, jax.jit], ids=["concrete", "traced"])
def test_everything_follows_from_two_functions(shape, scale, call):
    truth, q = stats.weibull_min(shape, scale=scale), np.array([1e-9, 0.3, 0.999])
    x = truth.ppf(q)

    def everything(dist):
        curves = [dist.pdf(x), dist.cdf(x), dist.logcdf(x), dist.sf(x), dist.hazard(x)]
        others = [dist.ppf(q), dist.isf(q), dist.log_interval(x[0], x[1]), dist.lst(1 / scale)]
        return [*curves, *others, dist.mean(), dist.std(), dist.moment(3)]

    transform = integrate.quad(lambda u: np.exp(-truth.ppf(u) / scale), 0, 1, epsabs=1e-11)[0]
    wanted = [truth.pdf(x), q, np.log(q), 1 - q, truth.pdf(x) / (1 - q), x, truth.isf(q)]
    wanted += [np.log(q[1] - q[0]), transform, truth.mean(), truth.std(), truth.moment(3)]
    got = call(everything)(Weibull(jnp.array(shape), jnp.array(scale)))
    for ours, theirs in zip(got, wanted, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-7)


def test_moments_of_a_heavy_tail_and_their_gradient():
    np.testing.assert_allclose(Lomax(jnp.array(2.5)).moment([1, 2, 3]), [2 / 3, 8 / 3, np.inf])
    assert Lomax(jnp.array(0.5)).mean() == np.inf == Lomax(jnp.array(1.5)).var()
    assert jax.grad(lambda dist: dist.mean())(Lomax(jnp.array(3.0))).shape == pytest.approx(-1 / 4)


def test_a_stack_of_them_broadcasts():
    stack = Lomax(jnp.array([2.0, 3.0]))
    np.testing.assert_allclose(stack.mean(), [1, 0.5])
    np.testing.assert_allclose(ph.losses.nll([1.0])(stack), -stats.lomax([2, 3]).logpdf(1))


@pytest.mark.slow
def test_it_goes_through_fit_and_its_uses():
    times = stats.weibull_min(1.7, scale=3).rvs(300, random_state=0)
    sample = ph.Sample(np.minimum(times, 4), event=times < 4)
    result = ph.fit(sample, WeibullModel(jnp.zeros(2)))
    censored = stats.CensoredData.right_censored(np.minimum(times, 4), times >= 4)
    shape, _, scale = stats.weibull_min.fit(censored, floc=0)
    assert (result.dist.shape, result.dist.scale) == pytest.approx((shape, scale), rel=1e-3)
    assert result.converged and str(result).startswith("WeibullModel fit, 2 parameters")
    errors = [
        method(lambda dist: dist.shape, result, sample).stderr
        for method in (ph.bootstrap, ph.delta_method)
    ]
    assert errors[0] == pytest.approx(errors[1], rel=0.2)
    assert ph.goodness_of_fit(ph.fit(result.dist, order=4), result.dist).kolmogorov < 0.03
    assert len(ph.plots.diagnostics(result, sample).axes) == 6
    pyplot.close("all")


def test_what_needs_a_matrix_says_so(tmp_path):
    dist = Lomax(jnp.array(3.0))
    for call in (
        ph.algebra.convolve,
        ph.export.to_r,
        lambda d: ph.save(d, tmp_path / "f"),
        lambda d: ph.queues.m_ph_1(0.1, d),
    ):
        with pytest.raises(TypeError, match="needs a PH or a DPH, not Lomax"):
            call(dist)


@pytest.mark.parametrize("shape", [0.7, 1.0])
def test_quantiles_and_moments_at_every_scale(shape):
    """Far right of a quantile, the hazard is a difference of huge logarithms, and is noise."""
    for scale in np.linspace(0.5, 20, 12):
        dist, truth = (
            Weibull(jnp.array(shape), jnp.array(scale)),
            stats.weibull_min(shape, 0, scale),
        )
        levels = 10.0 ** -np.arange(1, 200, 7)
        np.testing.assert_allclose(dist.isf(levels), truth.isf(levels), rtol=1e-10)
        assert dist.mean() == pytest.approx(truth.mean(), rel=1e-9)
