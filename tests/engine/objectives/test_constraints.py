import jax.numpy as jnp
import numpy as np
import pytest
from reference import erlang, gamma_times

import phjax as ph


class MeanAndSpread(ph.AbstractConstraint):
    def values(self, dist):
        return jnp.stack([dist.mean(), dist.std()])

    def bounds(self):
        return [4.0, 0.0], [4.0, 2.9]


@pytest.mark.slow
def test_your_own_constraint_with_an_equality_and_a_bound():
    result = ph.fit(gamma_times(), order=3, constraints=MeanAndSpread())
    assert result.converged and result.violations == {"MeanAndSpread": 0}
    assert result.dist.mean() == pytest.approx(4, rel=1e-6) and result.dist.std() <= 2.9
    assert MeanAndSpread().violation(erlang(1, 0.2)) == pytest.approx(2.1 / 2.9)


def test_a_bound_on_a_loss_is_met_on_the_original_rows():
    times = np.random.default_rng(0).lognormal(0, 0.8, 3000)
    distance = ph.losses.kolmogorov(times)
    bound = 0.9 * float(distance(ph.fit(times, order=3).dist))
    result = ph.fit(times, order=3, constraints=ph.constraints.at_most(distance, bound))
    assert result.converged and distance(result.dist) <= bound
