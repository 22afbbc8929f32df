import jax
import jax.flatten_util
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import erlang, random_ph

import phjax as ph

RETRY = ([1, 0, 0], [[0, 1, 0], [0, 0, 1], [1, 0, 0]], [0, 0, 1])


MAKERS = {
    ph.CF1: 7,
    ph.Coxian: 7,
    ph.GeneralizedCoxian: 7,
    ph.HyperExponential: 7,
    ph.HypoExponential: 4,
    ph.Erlang: 1,
    ph.Acyclic: 7,
    ph.Unicyclic: 7,
    ph.General: 7,
    ph.DiscreteCF1: 7,
    ph.DiscreteGeneral: 7,
    lambda n, **key: ph.HyperErlang((1, 3), **key): 3,
    lambda n, **key: ph.Masked(*RETRY, **key): 3,
}


@pytest.mark.parametrize("make", MAKERS)
@given(st.integers(0, 10**6), st.sampled_from([1.0, 30.0, 1e3, 1e300]))
@settings(max_examples=15)
def test_any_finite_leaves_give_a_valid_distribution(make, seed, spread):
    rng = np.random.default_rng(seed)
    dist = jax.tree.map(lambda leaf: spread * rng.normal(size=leaf.shape), make(4)).dist()
    checked = type(dist)(dist.alpha, dist.B if isinstance(dist, ph.DPH) else dist.T)
    assert checked.alpha.sum() == pytest.approx(1)


@pytest.mark.parametrize("make", MAKERS)
def test_from_dist_round_trip(make):
    model = make(4, key=jax.random.key(1))
    again = type(model).from_dist(model.dist())
    np.testing.assert_allclose(again.dist().sf([1, 2, 9]), model.dist().sf([1, 2, 9]), rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("make", MAKERS)
def test_parameter_count_is_the_rank_of_the_map_to_distributions(make):
    model = make(4, key=jax.random.key(2))
    vector, rebuild = jax.flatten_util.ravel_pytree(model)
    s = 0.2 + 1j * np.geomspace(0.1, 3, 8)
    slopes = jax.jit(jax.jacfwd(lambda vector: rebuild(vector).dist().lst(s)))(vector)
    rank = np.linalg.matrix_rank(np.vstack([slopes.real, slopes.imag]), rtol=1e-13)
    assert model.n_parameters == MAKERS[make] == rank


@pytest.mark.parametrize(
    "kind", [ph.CF1, ph.Coxian, ph.GeneralizedCoxian, ph.Acyclic, ph.Unicyclic]
)
def test_any_acyclic_distribution_converts(kind):
    dist = random_ph(3, 5, cyclic=False)
    np.testing.assert_allclose(kind.from_dist(dist).dist().pdf([0.1, 3]), dist.pdf([0.1, 3]), 1e-11)


def test_what_cannot_be_held_is_refused():
    with pytest.raises(ValueError, match="structure of HyperExponential"):
        ph.HyperExponential.from_dist(erlang(2))
    with pytest.raises(ValueError, match="structure of CF1"):
        ph.CF1.from_dist(random_ph(0, 3))
    with pytest.raises(ValueError, match="atom"):
        ph.CF1.from_dist(ph.PH([0.5], [[-1]]))
    with pytest.raises(ValueError, match="cannot be absorbed.*phase 0"):
        ph.Masked([1, 0, 0], [[0, 1, 0], [1, 0, 0], [0, 0, 0]], [0, 0, 1])
    with pytest.raises(ValueError, match="no phase"):
        ph.Masked([0], [[0]], [1])


def test_models_batch_over_keys():
    keys = jax.random.split(jax.random.key(0), 3)
    means = jax.vmap(lambda key: ph.General(3, key=key).dist().mean())(keys)
    np.testing.assert_allclose(means, [ph.General(3, key=key).dist().mean() for key in keys])
