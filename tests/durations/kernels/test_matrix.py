import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import erlang, random_dph, random_ph

from phjax._durations.kernels.matrix import log_terms_of_many
from phjax._engine.kernels import kernel_of
from phjax._numerics.query import Query


def random_pair(seed):
    rng = np.random.default_rng(seed)
    dist = [random_ph(seed, 3), random_ph(seed, 2), random_dph(seed, 3), erlang(3, 900.0)][seed % 4]
    density, survival, lower = (rng.integers(1, 9, rng.choice([0, 3, 70])) * 1.0 for _ in range(3))
    return kernel_of(dist), Query(np.append(density, 1.0), survival, lower, lower + 1)


@pytest.mark.slow
@given(st.lists(st.integers(0, 999), min_size=1, max_size=8))
def test_many_at_once_give_what_each_gives_by_itself(seeds):
    pairs = list(map(random_pair, seeds))
    with np.errstate(all="ignore"):
        for pair, logs in zip(pairs, log_terms_of_many(pairs), strict=True):
            np.testing.assert_allclose(logs, pair[0].log_terms(pair[1]), rtol=1e-12)
            np.testing.assert_array_equal(logs, log_terms_of_many([pair])[0])
