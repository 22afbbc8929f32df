import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from phjax._durations.distributions.canonical import Chain
from phjax._durations.search.mixtures.mixture import Mixture
from phjax._durations.search.selection import free_parameters


@pytest.mark.parametrize(
    ("alpha", "rates", "count"),
    [
        ([1], [2], 1),
        ([1, 0, 0], [2, 2, 2], 2),
        ([0.3, 0.7], [1, 5], 3),
        ([1, 0, 0], [1, 2, 3], 3),
        ([0, 0, 1], [1, 2, 3], 1),
        ([0.1, 0.9, 0, 0, 0, 0], [1, 7, 7, 7, 7, 7], 4),
    ],
)
def test_only_free_parameters_count(alpha, rates, count):
    assert free_parameters(Chain(np.array(alpha, float), np.array(rates, float)), 1000) == count


@given(st.lists(st.floats(1, 500), min_size=1, max_size=8), st.integers(8, 600))
def test_whole_shapes_stay_within_their_cap(shapes, cap):
    ones = np.ones(len(shapes))
    whole = Mixture(ones / len(shapes), np.array(shapes), ones).rounded(cap)
    for each in (whole, *whole.neighbours(cap)):
        assert each.shapes.min() >= 1 and each.shapes.sum() <= cap and not (each.shapes % 1).any()
