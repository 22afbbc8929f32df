import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from phjax._numerics.gauss import compress


@given(st.integers(0, 10**6), st.floats(0.01, 5), st.integers(7, 3000))
@settings(max_examples=40)
def test_compression_keeps_moments_with_positive_weights(seed, spread, size):
    rng = np.random.default_rng(seed)
    points = np.unique(rng.lognormal(0, spread, size))
    weights = rng.exponential(size=len(points))
    nodes, masses = compress(points, weights)
    assert masses.min() > 0
    assert points[0] <= nodes.min() and nodes.max() <= points[-1] * (1 + 1e-15)
    for function in (np.ones_like, np.square, lambda x: x**7, np.log):
        assert masses @ function(nodes) == pytest.approx(weights @ function(points), 1e-8, 1e-6)
