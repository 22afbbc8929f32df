import jax
import numpy as np
import pytest

import phjax as ph
from phjax._durations.remarks import tail_probe
from phjax._durations.remarks.tail_probe import rests_on_tail, stretched

DIST = ph.PH([1.0], [[-1.0]])


def rests(function):
    return rests_on_tail(lambda factor: function(stretched(DIST, 2.0, factor)))


@pytest.mark.parametrize(
    "function",
    [
        lambda d: d.T[0, 0],
        lambda d: ph.algebra.convolve(d, d).mean(),
        lambda d: jax.grad(d.sf)(3.0),
        lambda d: d.var(),
        lambda d: d.mean_excess(1.0),
        lambda d: d.tail_mean(0.5),
        lambda d: d.lst(0.1),
        lambda d: d.sample(jax.random.key(0), 50).max(),
    ],
)
def test_what_needs_the_tail_or_the_matrix_rests_on_it(function):
    assert rests(function)


def test_a_fault_in_the_stand_in_is_not_hidden(monkeypatch):
    monkeypatch.setattr(tail_probe, "WEIGHTS", np.ones(2))
    with pytest.raises(ValueError, match="matmul"):
        rests(lambda d: d.mean())


def test_each_member_of_a_stack_has_its_own_horizon():
    stack = ph.PH(np.ones((2, 1)), -np.ones((2, 1, 1)))
    longer = stretched(stack, [np.inf, 2.0], 3.0)
    np.testing.assert_allclose(longer.mean(), [1, 1 + 2 * np.exp(-2)], 1e-2)
    np.testing.assert_allclose(longer.cdf(5.0), 1 - np.exp([-5.0, -3.0]))
