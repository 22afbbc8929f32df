import equinox as eqx
import jax
import jax.flatten_util
import pytest
from reference import gamma_times

import phjax as ph


@pytest.mark.parametrize("solver", [None, ph.solvers.EM()])
def test_frozen_parameters_stay(solver):
    start = ph.Coxian(3, key=jax.random.key(0))
    frozen = ph.Frozen(start, log_rates=[0], route_logits=[1])
    result = ph.fit(gamma_times(), frozen, solver=solver)
    assert result.model.model.log_rates[0] == start.log_rates[0]
    assert result.model.model.route_logits[1] == start.route_logits[1]
    assert result.n_parameters == 4
    slopes = eqx.filter_grad(lambda model: model.dist().mean())(frozen).model.log_rates
    assert slopes[0] == 0 and slopes[1] != 0
    assert result.converged and result.loglik <= ph.fit(gamma_times(), order=3).loglik + 1e-6
