import jax
import numpy as np
import pytest
from reference import gamma_times, mixed_sample, random_ph
from scipy import stats

import phjax as ph
from phjax.solvers import EM, em_step

KEY = jax.random.key(0)


MODELS = [
    ph.Coxian(3, key=KEY),
    ph.General(3, key=KEY),
    ph.Erlang(3, key=KEY),
    ph.HyperErlang((1, 4), key=KEY),
    ph.Masked([1, 0, 0], [[0, 1, 0], [0, 0, 1], [1, 0, 0]], [0, 1, 1], key=KEY),
]


def steps(model, target, count):
    loss, models, values = ph.losses.nll(target).compressed(), [], []
    for _ in range(count):
        model, value = em_step(model, loss)
        models.append(model)
        values.append(float(value))
    return models, np.array(values)


@pytest.mark.slow
@pytest.mark.parametrize("model", MODELS, ids=lambda model: type(model).__name__)
def test_plain_em_climbs_keeps_zeros_and_matches_the_mean(model):
    times, weights = gamma_times(), np.linspace(1, 2, 200)
    truth = stats.weibull_min(1.5)
    for target, mean in [
        (ph.Sample(times, weights), np.average(times, weights=weights)),
        (truth, truth.mean()),
        (mixed_sample()[0], None),
    ]:
        models, values = steps(model, target, 25)
        assert np.diff(values).max() < 1e-12 and values[-1] < values[0]
        np.testing.assert_array_equal(models[-1].dist().T == 0, model.dist().T == 0)
        if mean is not None:
            np.testing.assert_allclose([m.dist().mean() for m in models], mean, rtol=1e-8)


def test_zeros_of_the_start_stay_zero():
    start = ph.General.from_dist(random_ph(1, 3, cyclic=False))
    assert not np.tril(steps(start, gamma_times(), 5)[0][-1].dist().T, -1).any()


@pytest.mark.slow
@pytest.mark.parametrize(
    "model", [ph.Coxian(2), ph.HyperErlang((1, 3))], ids=["Coxian", "HyperErlang"]
)
def test_em_and_bfgs_agree_on_censored_truncated_rows(model):
    sample, _ = mixed_sample(size=80)
    result = ph.fit(sample, model, solver=EM())
    assert result.converged and np.diff(result.history).max() <= 0
    assert result.loglik == pytest.approx(ph.fit(sample, model).loglik, abs=1e-4)


def test_under_jit_and_vmap():
    loss, keys = ph.losses.nll(gamma_times()), jax.random.split(KEY, 3)
    batched = jax.jit(jax.vmap(lambda key: em_step(ph.Coxian(3, key=key), loss)[0].log_rates))(keys)
    np.testing.assert_allclose(batched[2], em_step(ph.Coxian(3, key=keys[2]), loss)[0].log_rates)
