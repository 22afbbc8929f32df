import jax
import optax
import pytest
from reference import gamma_times

import phjax as ph
from phjax import solvers

TIMES = gamma_times(shape=1.6)


def test_an_optimiser_that_does_not_move_has_not_converged():
    with pytest.warns(ph.FitWarning, match="ran out of steps"):
        assert not ph.fit(TIMES, init=ph.Erlang(2), solver=optax.sgd(1e-12)).converged


@pytest.mark.parametrize(
    "solver",
    [
        optax.adam(1e-2),
        optax.lbfgs(),
        optax.chain(optax.add_noise(1e-3, 1.0, jax.random.key(0)), optax.sgd(0.1)),
        solvers.Optax(optax.adam(optax.exponential_decay(0.05, 300, 0.3)), batch_size=32),
    ],
)
def test_optax_transformations(solver):
    result = ph.fit(TIMES, init=ph.Erlang(2), solver=solver)
    assert result.dist.mean() == pytest.approx(TIMES.mean(), rel=5e-3)
