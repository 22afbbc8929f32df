import pickle

import jax
import jax.flatten_util
import numpy as np
import pytest
from reference import erlang, gamma_times
from scipy import optimize

import phjax as ph
from phjax import losses


def test_losses_add_scale_and_mix_with_functions():
    times, dist = gamma_times(), erlang(2, 0.4)
    first, second = losses.nll(times), losses.moments(times)
    total = (lambda d: d.mean()) + np.float64(3) * (first + second / 2) + (lambda d: d.var())
    assert total(dist) == pytest.approx(5 + 3 * first(dist) + 1.5 * second(dist) + 12.5)
    assert sum([first, second])(dist) == pytest.approx(first(dist) + second(dist))
    with pytest.raises(TypeError, match="Bind the loss"):
        ph.fit(times, order=2, loss=losses.cdf_area)


@pytest.mark.slow
def test_gradient_of_a_composed_loss_passed_into_jit():
    times = gamma_times()
    loss = (
        losses.nll(times) + losses.cdf_area(times) + losses.pdf_area(times) + losses.moments(times)
    )
    vector, rebuild = jax.flatten_util.ravel_pytree(ph.Coxian(3, key=jax.random.key(0)))
    gradient = jax.jit(jax.grad(lambda v, loss: loss(rebuild(v).dist())))(vector, loss)
    numeric = optimize.approx_fprime(np.asarray(vector), lambda v: loss(rebuild(v).dist()), 1e-7)
    np.testing.assert_allclose(gradient, numeric, rtol=1e-4, atol=1e-5)


def test_losses_subtract():
    times, dist = gamma_times(), erlang(2, 0.4)
    first, second = losses.nll(times), losses.moments(times)
    assert (first - second)(dist) == pytest.approx(first(dist) - second(dist))
    assert (first - (lambda d: d.mean()))(dist) == pytest.approx(first(dist) - 5)
    assert ((lambda d: d.mean()) - first)(dist) == pytest.approx(5 - first(dist))
    assert (-first)(dist) == -first(dist)


EVERY_LOSS = [
    losses.nll,
    losses.cdf_area,
    losses.pdf_area,
    losses.kolmogorov,
    losses.tail,
    losses.moments,
    losses.orthogonal,
]


@pytest.mark.slow
@pytest.mark.parametrize("make", EVERY_LOSS)
def test_a_loss_is_a_pytree_of_its_data(make):
    times, dist = gamma_times(size=3000), erlang(2, 0.4)
    loss = make(times)
    assert jax.tree.map(lambda leaf: leaf, loss)(dist) == loss(dist)
    assert pickle.loads(pickle.dumps(loss))(dist) == loss(dist)
    assert jax.tree.map(lambda leaf: 2 * leaf, loss)(dist) == make(2 * times)(dist)
    assert jax.jit(lambda loss: loss(dist))(loss) == pytest.approx(float(loss(dist)), rel=1e-9)


@pytest.mark.parametrize("make", EVERY_LOSS[:4])
def test_compression_is_explicit_small_and_near(make):
    dist, loss = erlang(2, 0.4), 2 * make(gamma_times(size=100_000))
    compressed = loss.compressed()
    assert sum(np.size(leaf) for leaf in jax.tree.leaves(compressed)) < 3000
    assert jax.jit(compressed)(dist) == pytest.approx(float(loss(dist)), rel=1e-2)


def test_a_compressed_loss_knows_its_lattice():
    counts, dist = np.ceil(gamma_times()), ph.DPH([1.0], [[0.8]])
    loss = losses.nll(counts)
    assert loss.compressed(step=1)(dist) == pytest.approx(float(loss(dist)))
    with pytest.raises(ValueError, match=r"compressed\(step="):
        loss.compressed()(dist)
    assert ph.fit(None, order=1, loss=loss.compressed()).dist.mean() == pytest.approx(counts.mean())


def test_your_own_squares_go_to_levenberg_marquardt_and_are_named():
    class Spread(ph.AbstractSquares):
        std: float

        def residuals(self, dist):
            return [dist.mean() - 2.0, dist.std() - self.std]

    loss = 3 * Spread(3.0) + losses.moments(ph.Moments([2.0]))
    result = ph.fit(None, ph.HyperExponential(2), loss=loss, solver=ph.solvers.LevenbergMarquardt())
    assert list(result.terms) == ["Spread", "moments"] and result.dist.std() == pytest.approx(3)
