import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import gamma_times

import phjax as ph
from phjax import solvers

TIMES = gamma_times(shape=1.6)


def test_a_plain_module_serves_as_a_representation():
    class Doubling(eqx.Module):
        log_rates: jax.Array

        def dist(self):
            return ph.PH([1, 0], jnp.exp(self.log_rates) * jnp.array([[-1, 1], [0, -2]]))

    truth = Doubling(jnp.log(1e-5))
    result = ph.fit(truth.dist(), Doubling(jnp.zeros(())))
    assert result.model.log_rates == pytest.approx(np.log(1e-5), abs=1e-5)
    assert result.n_parameters == 1
    with pytest.raises(ValueError, match="no M-step"):
        ph.fit(TIMES, truth, solver=solvers.EM())


@pytest.mark.slow
def test_a_model_that_is_invalid_for_some_parameters():
    class Plain(ph.AbstractRepresentation):
        rate: jax.Array

        def dist(self):
            return ph.PH([1.0], -self.rate.reshape(1, 1))

    loss = ph.losses.nll([1.0, 2.0, 30.0]) + (lambda d: 1e-3 * d.mean())
    short = ph.constraints.at_most(lambda d: d.mean() - 5, 0)
    result = ph.fit(None, Plain(jnp.array(0.3)), loss=loss, constraints=short)
    assert result.converged and result.dist.mean() == pytest.approx(5)
