import inspect
import pickle

import jax
import numpy as np
import pytest

import phjax as ph

DIST = ph.PH([1.0], [[-2.0]])


def test_a_bound_method_is_a_pytree_and_can_be_jitted():
    doubled = jax.tree.map(lambda leaf: leaf * np.where(leaf < 0, 2, 1), DIST.mean)
    assert doubled() == 0.25 and jax.jit(lambda method: method())(doubled) == 0.25
    assert jax.jit(DIST.sf)(1.0) == pytest.approx(np.exp(-2))


def test_it_looks_like_any_other_method():
    assert DIST.sf == DIST.sf != DIST.cdf and DIST.sf.__name__ == "sf"
    assert list(inspect.signature(DIST.sf).parameters) == ["x"] and "survival" in DIST.sf.__doc__
    assert pickle.loads(pickle.dumps(DIST.mean))() == 0.5
