import numpy as np
import pytest

import phjax as ph


@pytest.mark.parametrize("seed", [0, 1, 2])
def test_a_very_heavy_term_acts_as_a_constraint(seed):
    times = 1 + np.random.default_rng(3).pareto(1.5, 500)
    held = ph.fit(times, order=3, constraints=ph.constraints.moments(times, 3))
    loss = ph.losses.nll(times) + 1e8 * ph.losses.moments(times, 3)
    assert ph.fit(times, order=3, loss=loss, seed=seed).loglik == pytest.approx(
        held.loglik, abs=0.02
    )
