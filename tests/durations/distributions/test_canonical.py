import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import random_dph, random_ph

import phjax as ph

seeds, orders = st.integers(0, 10**6), st.integers(1, 7)


def test_example_4():
    converted = ph.canonical(ph.DPH([0.3, 0.7], [[0.3, 0.5], [0, 0.6]]))
    short, long = 2 / 7 * 0.3 + 4 / 7 * 0.7, 5 / 7 * 0.3 + 3 / 7 * 0.7
    np.testing.assert_allclose(converted.alpha, [long, short])
    np.testing.assert_allclose(1 - converted.B.diagonal(), [0.4, 0.7])


@given(seeds, orders, st.sampled_from([1, 2, 3]), st.booleans())
def test_canonical_forms_keep_the_distribution(seed, order, form, discrete):
    dist = (random_dph if discrete else random_ph)(seed, order, cyclic=False, spread=2.0, mass=0.9)
    shuffle = np.random.default_rng(seed).permutation(order)
    matrix = np.asarray(dist.B if discrete else dist.T)
    converted = ph.canonical(type(dist)(dist.alpha[shuffle], matrix[shuffle][:, shuffle]), form)
    x = np.array([0, 1, 3, 10, 100])
    np.testing.assert_allclose(converted.sf(x), dist.sf(x), rtol=1e-10)
    matrix = np.asarray(converted.B - np.eye(order) if discrete else converted.T)
    assert not np.triu(matrix[form == 2 :, form == 2 :], 2).any()
    assert form == 1 or not converted.alpha[1:].any()
    assert np.all(np.diff(-matrix.diagonal()[form == 2 :]) * (-1 if form == 3 else 1) >= 0)


def test_a_cycle_has_no_canonical_form():
    with pytest.raises(ValueError, match="cycle"):
        ph.canonical(random_ph(0, 3))
