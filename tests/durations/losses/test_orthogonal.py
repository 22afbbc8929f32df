import jax
import jax.flatten_util
import numpy as np
import pytest
from reference import erlang, random_ph
from scipy import optimize, stats

import phjax as ph
from phjax import losses

MODEL = ph.match_moments([1.1, 2.0, 5.5])


@pytest.mark.parametrize(
    "dist",
    [
        erlang(1, 3.0),
        erlang(12, 12.0),
        random_ph(1, 4),
        ph.HyperErlang((8, 30), means=[0.3, 1.5]).dist(),
    ],
)
def test_orthogonal_distances_against_brute_force(dist):
    rng = np.random.default_rng(0)
    x, y = (
        np.append(rng.uniform(0, 3, 60), [0, 0.01, 3]),
        np.append(rng.uniform(0, 2, 60), [5, 4, 1]),
    )
    t = np.linspace(0, 7, 70001)
    curve, nearest = np.asarray(dist.pdf(t)), []
    for point in zip(x, y, strict=True):
        best = t[np.hypot(t - point[0], curve - point[1]).argmin()]
        fine = np.linspace(max(best - 1e-4, 0), best + 1e-4, 401)
        nearest.append(np.hypot(fine - point[0], dist.pdf(fine) - point[1]).min())
    loss = losses.orthogonal(x, y, scale=1.0)
    ours = np.abs(loss.residuals(dist)) * np.sqrt(len(x))
    np.testing.assert_allclose(ours, np.array(nearest)[np.argsort(x)], atol=1e-5)


def test_orthogonal_gradient_weights_and_units():
    x = np.linspace(0, 4, 50)
    y, weights = stats.weibull_min(1.5).pdf(x), 1 + x
    loss = losses.orthogonal(x, y, weights=weights)
    vector, rebuild = jax.flatten_util.ravel_pytree(ph.CF1(3, key=jax.random.key(0)))
    gradient = jax.jit(jax.grad(lambda v: loss(rebuild(v).dist())))(vector)
    numeric = optimize.approx_fprime(np.asarray(vector), lambda v: loss(rebuild(v).dist()), 1e-7)
    np.testing.assert_allclose(gradient, numeric, rtol=1e-3, atol=1e-7)
    in_microseconds = losses.orthogonal(1e6 * x, y / 1e6, weights=weights)
    assert in_microseconds(ph.algebra.scale(MODEL, 1e6)) == pytest.approx(float(loss(MODEL)), 1e-9)


def test_orthogonal_fit_recovers_a_known_distribution():
    truth = random_ph(5, 3, cyclic=False)
    x = np.linspace(0, float(truth.ppf(0.999)), 2000)
    result = ph.fit(None, order=3, loss=losses.orthogonal(x, truth.pdf(x)))
    assert result.converged
    assert ph.goodness_of_fit(result, truth).pdf_area < 1e-4
