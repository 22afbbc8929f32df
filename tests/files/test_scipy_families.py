import pickle

import numpy as np
import pytest
from reference import erlang
from scipy import stats

import phjax as ph
from phjax.export import to_scipy


def exported(dist):
    return pickle.loads(pickle.dumps(to_scipy(dist)))


@pytest.mark.parametrize("rate", [1e-6, 1e5])
def test_a_continuous_one_in_any_unit(rate):
    frozen, truth = exported(erlang(3, rate)), stats.gamma(3, scale=1 / rate)
    assert frozen.isf(1e-30) == pytest.approx(truth.isf(1e-30), rel=1e-9)
    assert frozen.entropy() == pytest.approx(truth.entropy(), rel=1e-8)
    assert frozen.expect() * rate == pytest.approx(3, rel=1e-8)
    # The mean beyond a time follows from the gamma distribution of the next shape.
    beyond = 3 * stats.gamma(4).sf(5) / stats.gamma(3).sf(5)
    assert frozen.expect(lb=5 / rate, conditional=True) * rate == pytest.approx(beyond, rel=1e-8)


def test_an_atom():
    frozen = exported(ph.PH([0.7], [[-1.0]]))
    assert frozen.expect(lambda t: 1.0) == pytest.approx(1)
    assert frozen.expect(lambda t: np.exp(-t), ub=0) == pytest.approx(0.3)
    assert frozen.isf([0.9, 0.35]) == pytest.approx([0, np.log(2)])
    assert frozen.entropy() == pytest.approx(-0.3 * np.log(0.3) + 0.7 * (1 - np.log(0.7)))


def test_a_discrete_one_with_a_long_tail():
    frozen, p = exported(ph.DPH([1.0], [[0.999]])), 0.001
    assert frozen.isf(1e-20) == np.ceil(np.log(1e-20) / np.log1p(-p))
    assert frozen.expect() == pytest.approx(1000)
    assert frozen.expect(lambda k: k - 50, lb=51, conditional=True) == pytest.approx(1000)
    assert frozen.entropy() == pytest.approx(-np.log(p) - (1 - p) / p * np.log1p(-p))
