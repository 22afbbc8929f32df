import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import erlang, random_dph, random_ph

from phjax import algebra


@given(st.integers(0, 10**6), st.booleans())
@settings(max_examples=20)
def test_algebra_against_the_defining_identities(seed, discrete):
    make = random_dph if discrete else random_ph
    a, b, x = make(seed, 3, mass=0.8), make(seed + 1, 2, mass=0.9), np.array([0.0, 1.0, 4.0, 15.0])
    pairs = [
        (algebra.minimum(a, b).sf(x), a.sf(x) * b.sf(x)),
        (algebra.maximum(a, b, b).cdf(x), a.cdf(x) * b.cdf(x) ** 2),
        (algebra.convolve(a, b, a).lst(x), a.lst(x) ** 2 * b.lst(x)),
        (algebra.mixture([a, b], [0.3, 0.7]).cdf(x), 0.3 * a.cdf(x) + 0.7 * b.cdf(x)),
        (algebra.scale(a, 2.5).sf(2.5 * x), a.sf(x)),
        (algebra.excess(a, 2).sf(x), a.sf(x + 2)),
        (algebra.residual_life(a, 2).sf(x), a.sf(x + 2) / a.sf(2)),
    ]
    for got, wanted in pairs:
        np.testing.assert_allclose(got, wanted, rtol=1e-10)


def test_algebra_is_differentiable():
    def mean(scale, threshold):
        one = algebra.scale(erlang(1), scale)
        both = algebra.convolve(algebra.maximum(one, one), algebra.excess(one, threshold))
        return algebra.mixture([both, algebra.residual_life(one, threshold)], [0.5, 0.5]).mean()

    slopes = jax.jit(jax.grad(mean, (0, 1)))(2.0, 1.0)
    assert slopes == pytest.approx(((2.5 + 1.5 * np.exp(-0.5)) / 2, -np.exp(-0.5) / 2))


def test_residual_life_deep_in_the_tail():
    assert algebra.residual_life(erlang(2), 1e4).mean() == pytest.approx(10002 / 10001)


def test_algebra_refuses_what_it_cannot_do():
    with pytest.raises(ValueError, match="1,000,000 phases"):
        algebra.minimum(*[erlang(100)] * 3)
    with pytest.raises(ValueError, match="all continuous or all discrete"):
        algebra.convolve(erlang(1), random_dph(0, 1))
    with pytest.raises(ValueError, match="one step"):
        algebra.convolve(random_dph(0, 1, 0.5), random_dph(0, 1))


@pytest.mark.parametrize("make", [random_ph, random_dph])
def test_reduction_reports_its_error(make):
    large = algebra.maximum(make(0, 4, mass=0.7), make(1, 4, mass=0.7))
    small, error, _ = algebra.reduce(large, 3)
    x = np.linspace(0, float(large.ppf(0.9999)), 4000)
    assert small.order == 3 and small.atom == pytest.approx(0.09)
    assert error.kolmogorov == pytest.approx(np.abs(small.cdf(x) - large.cdf(x)).max(), rel=1e-2)
    assert error.kolmogorov < 0.01
