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


def test_gradient_of_a_composed_loss_passed_into_jit():
    times = gamma_times()
    loss = (
        losses.nll(times) + losses.cdf_area(times) + losses.pdf_area(times) + losses.moments(times)
    )
    vector, rebuild = jax.flatten_util.ravel_pytree(ph.Coxian(3, key=jax.random.key(0)))
    gradient = jax.jit(jax.grad(lambda v, loss: loss(rebuild(v).dist())))(vector, loss)
    numeric = optimize.approx_fprime(np.asarray(vector), lambda v: loss(rebuild(v).dist()), 1e-7)
    np.testing.assert_allclose(gradient, numeric, rtol=1e-4, atol=1e-5)
