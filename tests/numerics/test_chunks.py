import jax
import numpy as np
import pytest
from reference import erlang, gamma_times
from scipy import stats

import phjax as ph


@pytest.mark.slow
def test_an_exact_loss_and_its_gradient_need_little_memory_for_each_row():
    def workspace(rows):
        loss = ph.losses.nll(gamma_times(size=rows))
        program = jax.jit(jax.grad(lambda dist, loss: loss(dist))).lower(erlang(16), loss)
        return program.compile().memory_analysis().temp_size_in_bytes

    # Unchunked, the ladder keeps thousands of bytes for each row.
    assert (workspace(400_000) - workspace(100_000)) / 300_000 < 200


def test_chunks_give_the_same_value_and_gradient():
    times = gamma_times(size=70_001)

    def loss(rate):
        return ph.losses.nll(times)(ph.algebra.scale(erlang(2), 1 / rate))

    value, slope = jax.jit(jax.value_and_grad(loss))(0.5)
    wanted = -stats.gamma(2, scale=2).logpdf(times).mean()
    assert (value, loss(0.5), slope) == pytest.approx((wanted, wanted, np.mean(times) - 4), 1e-11)
