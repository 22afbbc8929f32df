import jax
import numpy as np
import optax
import pytest
from reference import gamma_times

import phjax as ph
from phjax import solvers

TIMES = gamma_times(shape=1.6)


def test_an_optimiser_that_does_not_move_has_not_converged():
    with pytest.warns(ph.FitWarning, match="ran out of steps"):
        assert not ph.fit(TIMES, init=ph.Erlang(2), solver=optax.sgd(1e-12)).converged


@pytest.mark.slow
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


def test_mini_batches_take_the_whole_loss_once_an_epoch():
    times = gamma_times(size=2000)
    adam = optax.adam(optax.exponential_decay(0.1, 150, 0.3))
    loss = ph.losses.nll(ph.Sample(times, weights=1 + (times > times.mean())))
    rows = []

    class Counting(ph.AbstractDistribution):
        rate: jax.Array

        def logpdf(self, x):
            jax.debug.callback(lambda: rows.append(x.size))
            return jax.numpy.log(self.rate) + self.logsf(x)

        def logsf(self, x):
            return -self.rate * x

    class Model(ph.AbstractRepresentation):
        log_rate: jax.Array

        def dist(self):
            return Counting(jax.numpy.exp(self.log_rate))

    solution = ph.solve(loss, Model(jax.numpy.zeros(())), solvers.Optax(adam, 400, batch_size=20))
    wanted = np.average(times, weights=1 + (times > times.mean()))
    assert 1 / solution.dist.rate == pytest.approx(wanted, rel=0.03)
    assert rows.count(20) == solution.steps and sum(rows) < 4 * 20 * solution.steps
