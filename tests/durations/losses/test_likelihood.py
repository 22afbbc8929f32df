import jax
import numpy as np
import pytest
from reference import erlang, gamma_times, mixed_sample, plain_loglik, random_ph
from scipy import special, stats

import phjax as ph

DIST = random_ph(0, 3, spread=0.3)


def nll(target, dist=DIST):
    return float(ph.losses.nll(target)(dist))


def test_every_kind_of_row_counts_as_it_should():
    sample, columns = mixed_sample()
    wanted = plain_loglik(DIST, **columns)
    assert nll(sample) * columns["weights"].sum() == pytest.approx(-wanted, rel=1e-8)


def test_rounding_zeros_and_events():
    dist = random_ph(0, 3, mass=0.8)
    rounded = ph.Sample([0, 1, 2, 2], event=[1, 1, 1, 0], resolution=1)
    assert 4 * nll(rounded, dist) == pytest.approx(
        -plain_loglik(dist, np.array([0, 0.5, 1.5, 2]), np.array([0.5, 1.5, 2.5, np.inf]))
    )
    assert 2 * nll([0.0, 1.0], dist) == pytest.approx(-np.log(0.2 * dist.pdf(1.0)))


def test_narrow_and_early_intervals_do_not_cancel():
    for dist in (erlang(20), ph.HyperErlang((20,), means=[20]).dist()):
        assert nll(ph.Sample.intervals([0], [0.01]), dist) == pytest.approx(
            -stats.gamma(20).logcdf(0.01)
        )
        narrow = ph.Sample.intervals([16], [16 + 2.0**-40])
        assert nll(narrow, dist) == pytest.approx(
            40 * np.log(2) - stats.gamma(20).logpdf(16), 1e-11
        )
        tiny = ph.Sample.intervals([0], [1e-20])
        assert nll(tiny, dist) == pytest.approx(400 * np.log(10) + special.gammaln(21))


def test_many_intervals_of_one_width_compress():
    times = np.round(gamma_times(size=20000), 3)
    loss = ph.losses.nll(ph.Sample(times, resolution=0.001)).compressed()
    assert sum(np.size(leaf) for leaf in jax.tree.leaves(loss)) < 3 * 256
    exact = np.log(DIST.sf(times - 0.0005) - DIST.sf(times + 0.0005)).mean()
    assert loss(DIST) == pytest.approx(-exact, rel=1e-9)


def test_called_directly_it_is_exact_where_compression_is_not():
    times = np.random.default_rng(0).lognormal(0, 0.8, 2000)
    spiked = ph.HyperErlang((1, 120), means=[1.0, 4.0]).dist()
    densities = stats.expon.pdf(times) + stats.gamma(120, scale=4 / 120).pdf(times)
    assert nll(times, spiked) == pytest.approx(-np.log(densities / 2).mean(), rel=1e-12)


def test_gradients_in_the_rows():
    sample = ph.Sample([1.0, 2.0, 4.0], [1.0, 0.0, 3.0], event=[1, 1, 0], entry=[0.5, 0.0, 0.0])
    slopes = jax.grad(lambda sample: ph.losses.nll(sample)(erlang(1, 2.0)))(sample)
    own = np.array([1 - np.log(2), 4 - np.log(2), 8])
    np.testing.assert_allclose(slopes.times, [0.5, 0, 1.5])
    np.testing.assert_allclose(slopes.entry[0], -0.5)
    np.testing.assert_allclose(slopes.weights, (own - own @ [1, 0, 3] / 4) / 4)
