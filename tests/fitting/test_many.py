from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import gamma_times, plain_loglik
from scipy import stats

import phjax as ph
from phjax._engine.programs.program import Program

TIMES = gamma_times(size=400, shape=3)


def assert_same(results, others):
    for result, other in zip(results, others, strict=True):
        np.testing.assert_array_equal(result.dist.T, other.dist.T)


@pytest.mark.parametrize("model", [ph.HyperErlang, ph.Coxian, ph.Erlang])
def test_a_class_of_models_with_an_order(model):
    assert_same(ph.fit_many({"a": TIMES}, model, order=3).values(), [ph.fit(TIMES, model, order=3)])


def test_a_loss_given_in_place_of_its_maker_is_explained():
    with pytest.raises(AttributeError, match="lambda target"):
        ph.fit_many({"a": TIMES}, order=1, loss=lambda dist: dist.mean())


def test_groups_equal_single_fits_and_a_bad_one_is_named():
    groups = {"a": TIMES, ("b", 2): stats.expon(), "bad": [1.0, -1.0], "c": TIMES[:50]}
    with pytest.warns(ph.FitWarning, match="Group 'bad'.*negative"):
        fits = ph.fit_many(groups, order=3)
    assert list(fits) == ["a", ("b", 2), "c"] and list(fits.failures) == ["bad"]
    assert_same(fits.values(), [ph.fit(groups[name], order=3) for name in fits])
    assert list(ph.fit_many({"a": TIMES}, order=2, loss=ph.losses.moments)["a"].terms) == [
        "moments"
    ]


def varied_groups(count):
    """Of several sizes and kinds, so that they need several programs."""
    groups = {seed: gamma_times(seed, 60 + 40 * (seed % 3)) for seed in range(count)}
    groups[3] = ph.Sample(groups[3], event=groups[3] < 8)
    groups[4] = np.append(groups[4], [0.0, 0.0])
    groups[5] = np.append(groups[5], 1e5)
    return groups


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::phjax.FitWarning")
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"model": ph.Coxian},
        {"loss": lambda t: ph.losses.nll(t) + ph.losses.quantiles([0.3], t)},
    ],
    ids=["likelihood", "coxian", "hybrid"],
)
def test_a_group_in_a_batch_gets_the_fit_that_it_gets_alone(options):
    groups = varied_groups(48) | {7: [1.0, -1.0], 8: ph.Sample([1.0, 2.0], event=[0, 0])}
    fits = ph.fit_many(groups, order=3, **options)
    assert list(fits.failures) == [7, 8] and "right-censored" in fits.failures[8]
    for name in (0, 2, 3, 4, 5, 6, 9):
        alone = ph.fit_many({name: groups[name]}, order=3, **options)[name]
        assert_same([fits[name]], [alone])
        assert (fits[name].loglik, fits[name].status) == (alone.loglik, alone.status)
    times = groups[9]
    assert fits[9].loglik == pytest.approx(plain_loglik(fits[9].dist, times, times), rel=1e-10)


def test_groups_share_the_calls_of_a_program(monkeypatch):
    calls, call = [], Program.__call__
    monkeypatch.setattr(Program, "__call__", lambda *args: calls.append(1) or call(*args))
    ph.fit_many({seed: TIMES * (1 + seed) for seed in range(96)}, order=3)
    together, calls[:] = len(calls), []
    ph.fit(TIMES, order=3)
    assert together < 96 * len(calls) / 4


def test_a_users_model_is_traced_once_for_all_groups():
    traced = []

    class Exponential(ph.AbstractRepresentation):
        log_rates: jax.Array

        def dist(self):
            if isinstance(self.log_rates, jax.core.Tracer):
                traced.append(1)
            return ph.PH([1.0], -jnp.exp(self.log_rates)[None])

    def traces(count):
        traced.clear()
        groups = {k: TIMES[:50] * k for k in range(1, count + 1)}
        with ThreadPoolExecutor(1) as executor:
            fits = ph.fit_many(groups, Exponential(jnp.zeros(1)), executor=executor)
        assert float(fits[count].dist.mean()) == pytest.approx(groups[count].mean(), rel=1e-5)
        return len(traced)

    assert traces(6) == traces(1) > 0
