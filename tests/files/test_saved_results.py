import json
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import DATA, ROOT, erlang, gamma_times
from scipy import stats

import phjax as ph
from phjax import constraints, losses
from phjax._engine.results.recipe import Recipe, made
from phjax._fitting.bootstrap import RECIPE_FUNCTIONS

FIXTURES = ROOT / "tests" / "fixtures"
TIMES = gamma_times()
SAMPLE = ph.Sample(TIMES)


def mean(dist):
    return dist.mean()


@pytest.fixture
def reloaded(tmp_path):
    def save_and_load(result, drop=()):
        ph.save(result, tmp_path / "fit.json")
        record = json.loads((tmp_path / "fit.json").read_text())
        (tmp_path / "fit.json").write_text(
            json.dumps({k: v for k, v in record.items() if k not in drop})
        )
        return ph.load_result(tmp_path / "fit.json")

    return save_and_load


@pytest.mark.parametrize(
    "model",
    [
        ph.Coxian(3),
        ph.HyperErlang((1, 2)),
        ph.Masked([1, 0], [[0, 1], [1, 0]], [0, 1]),
        ph.Frozen(ph.HyperErlang((1, 2), means=[1, 4]), log_rates=[0]),
    ],
    ids=lambda model: type(model).__name__,
)
def test_a_result_comes_back_whole(model, reloaded):
    data = ph.Sample(np.append(TIMES, 0.0), np.linspace(1, 2, len(TIMES) + 1))
    result = ph.fit(data, model, effort="quick")
    loaded = reloaded(result)
    assert str(loaded) == str(result) and loaded.bic == result.bic
    assert jax.tree.structure(loaded.model) == jax.tree.structure(result.model)
    jax.tree.map(np.testing.assert_array_equal, loaded.model, result.model)
    assert ph.fit(data, init=loaded).loglik == pytest.approx(result.loglik, abs=1e-3)


def test_a_saved_hybrid_fit_is_bootstrapped_as_it_was(reloaded):
    result = ph.fit(TIMES, order=2, constraints=constraints.moments(TIMES, 1))
    errors = [
        ph.bootstrap(mean, r, TIMES, replicates=20).stderr for r in (result, reloaded(result))
    ]
    assert errors[0] == errors[1]
    with pytest.raises(ValueError, match="cannot resample moments.*constraints="):
        ph.bootstrap(mean, reloaded(result, drop=["objective"]), TIMES)


def everything(data):
    points = [0.5, 2.0]
    parts = [
        make(data) for make in (losses.nll, losses.cdf_area, losses.pdf_area, losses.kolmogorov)
    ]
    parts += [make(points, data) for make in (losses.pdf_at, losses.cdf_at, losses.lst_at)]
    parts += [
        losses.moments(data, 3, standardized=True, weights=[1, 2, 3]),
        losses.tail(data, depth=0.1),
    ]
    parts += [losses.quantiles([0.5], data), losses.orthogonal(data, scale=2.0)]
    parts += [losses.orthogonal(points, [0.3, 0.1]), losses.moments(ph.Moments([2.0, 9.0]))]
    held = [
        constraints.moments(data, 2, rtol=0.01),
        constraints.between(2 * losses.kolmogorov(data), -np.inf, 0.001),
        constraints.equal(losses.nll(data), 0.5, atol=0.1),
        constraints.branch_means(upper=0.1),
    ]
    return sum((k + 1) * part for k, part in enumerate(parts)), tuple(held)


def test_every_built_in_loss_and_constraint_is_made_again_through_json():
    record = json.loads(
        json.dumps(Recipe.of(*everything(SAMPLE), ph.Sample(TIMES)).as_record(), allow_nan=False)
    )
    other, dist = ph.Sample(gamma_times(shape=5)), erlang(2, 1.0)
    loss, held = everything(other)
    assert made(record["loss"], other, RECIPE_FUNCTIONS)(dist) == pytest.approx(
        float(loss(dist)), rel=1e-12
    )
    for step, constraint in zip(record["constraints"], held, strict=True):
        assert 0 < made(step, other, RECIPE_FUNCTIONS).violation(dist) == constraint.violation(dist)


def test_a_result_pickles_whatever_it_was_fitted_with():
    density = ph.Density(lambda x: stats.expon.pdf(x))
    loss = losses.nll(TIMES) + losses.moments(density, 1) + (lambda d: d.sf(9.0))
    result = ph.fit(TIMES, order=1, loss=loss)
    assert pickle.loads(pickle.dumps(result)).loss == result.loss


def test_files_of_format_1_open_as_results():
    data = ph.read(DATA / "veteran.csv")
    for name in ("result", "result-with-objective"):
        result = ph.load_result(FIXTURES / f"format-1-{name}.json")
        assert isinstance(result.model, ph.CF1) and result.bic == pytest.approx(1508.75, abs=0.01)
        assert result.model.dist().mean() == pytest.approx(float(result.dist.mean()))
        assert 8 < ph.bootstrap(mean, result, data, replicates=20).stderr < 25
    assert ph.load_result(FIXTURES / "format-1-groups.json", group="b").converged
    with pytest.raises(ValueError, match="only a distribution"):
        ph.load_result(FIXTURES / "format-1-discrete.json")


class Exponential(ph.AbstractRepresentation):
    log_rates: jax.Array

    def dist(self):
        return ph.PH([1.0], -jnp.exp(self.log_rates).reshape(1, 1))


def test_a_users_model_comes_back_as_a_stand_in(reloaded):
    loaded = reloaded(ph.fit(TIMES, Exponential(jnp.zeros(()))))
    assert isinstance(loaded.model, ph.General) and "Exponential" in loaded.notes[-1]
    with pytest.raises(ValueError, match="whole model"):
        ph.bootstrap(mean, loaded, TIMES)


@pytest.mark.parametrize(
    "damage",
    [
        {"representation": {"kind": "CF1", "parameters": [0.0, 0.0, 5.0, 5.0]}},
        {"representation": {"kind": "os.system"}},
        {"status": "fine"},
        {"terms": 3},
        {"unit_weight": 0},
    ],
)
def test_damaged_results(damage, tmp_path):
    record = json.loads((FIXTURES / "format-1-result.json").read_text())
    (tmp_path / "fit.json").write_text(json.dumps(record | damage))
    with pytest.raises(ValueError, match="damaged"):
        ph.load_result(tmp_path / "fit.json")
