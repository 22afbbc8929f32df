import jax
import numpy as np
import pytest
from reference import gamma_times

import phjax as ph


@pytest.mark.slow
def test_delta_method_with_redundant_parameters_and_on_a_boundary():
    times = np.asarray(ph.match_moments([1, 5, 60]).sample(jax.random.key(0), (1000,)))
    errors = [
        ph.delta_method(lambda d: d.sf(np.array([1, 5])), ph.fit(times, m), times)
        for m in (ph.CF1(2), ph.Acyclic(2))
    ]
    np.testing.assert_allclose(errors[0].stderr, errors[1].stderr, rtol=1e-2)
    assert errors[0].reliable
    steady = gamma_times(shape=9)
    with pytest.warns(ph.FitWarning, match="boundary"):
        assert not ph.delta_method(lambda d: d.mean(), ph.fit(steady, order=2), steady).reliable
