import json

import cloudpickle
import equinox as eqx
import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from reference import DATA, ROOT, mixed_sample, plain_loglik
from scipy import optimize, stats

import phjax as ph

TRIAL = ph.read(DATA / "veteran_trial.csv", covariates="trt,prior,karno")
COLUMNS = TRIAL.covariates
# From survreg, in R's survival 3.5: the coefficients, their errors, and both log-likelihoods.
SURVREG = {
    "exponential": (
        [-0.1356973, 0.0996324, 0.0347923],
        [0.1786286, 0.1994038, 0.00475681],
        [-751.22121, -725.71589],
    ),
    "weibull": (
        [-0.1355690, 0.0982041, 0.0348976],
        [0.1818760, 0.2030047, 0.00484652],
        [-748.09121, -725.67398],
    ),
}


@pytest.mark.parametrize("name", SURVREG)
def test_order_1_is_survreg(name):
    model = ph.CF1(1) if name == "exponential" else ph.Transformed(ph.CF1(1), name)
    fit, (values, errors, logliks) = ph.regress(TRIAL, COLUMNS, model), SURVREG[name]
    np.testing.assert_allclose(fit.coefficients, values, atol=1e-3 * min(errors), rtol=1e-3)
    np.testing.assert_allclose(list(fit.coefficients.stderr.values()), errors, 3e-4)
    assert [fit.null_loglik, fit.loglik] == pytest.approx(logliks, abs=1e-4) and fit.converged
    statistic, degrees, p_value = fit.likelihood_ratio_test()
    assert (
        statistic == pytest.approx(2 * np.diff(logliks)[0], abs=1e-3)
        and degrees == 3
        and p_value == pytest.approx(stats.chi2(3).sf(statistic))
    )


def test_sampling_weights_get_the_sandwich():
    weights = 1 + np.arange(1, len(TRIAL) + 1) % 3 / 2
    fit = ph.regress(ph.Sample(TRIAL.times, 0.01 * weights, TRIAL.event), COLUMNS, order=1)
    rows = np.column_stack([*COLUMNS.values(), np.ones(len(TRIAL))])
    exposures = TRIAL.times / np.asarray(fit.predict(COLUMNS).mean())
    scores = rows.T * weights * (exposures - TRIAL.event)
    influences = np.linalg.solve(rows.T * weights * exposures @ rows, scores)
    errors = np.linalg.norm(influences, axis=1)[:3]
    np.testing.assert_allclose(list(fit.coefficients.stderr.values()), errors, 1e-3)


def test_every_kind_of_row_has_its_own_likelihood_and_it_is_a_maximum():
    sample, columns = mixed_sample(size=60)
    x = np.log(columns["lower"] + 1) + np.random.default_rng(0).normal(size=60)
    fit = ph.regress(sample, x, ph.CF1(2), effect="both", ridge=1.0, effort="quick")

    def loglik(stack):
        rows = ({name: column[i : i + 1] for name, column in columns.items()} for i in range(60))
        return sum(plain_loglik(stack[i], **row) for i, row in enumerate(rows))

    assert fit.loglik == pytest.approx(loglik(fit.predict(x)), rel=1e-8)
    assert fit.loglik > fit.null_loglik + 3 and list(fit.coefficients) == ["x1", "x1: phase 1"]
    stack, slope = fit.predict(x), fit.coefficients["x1"]
    np.testing.assert_allclose(stack.T[0] * np.exp(slope * x[0]), stack.T[1] * np.exp(slope * x[1]))
    for factor in (0.99, 1.01):
        assert loglik(ph.PH(stack.alpha, factor * stack.T)) < fit.loglik


def test_order_units_and_containers_change_nothing():
    fit, rows = (
        ph.regress(TRIAL, COLUMNS, order=2),
        np.random.default_rng(0).permutation(len(TRIAL)),
    )
    moved = {name: column[rows] for name, column in COLUMNS.items()}
    moved["karno"] = 1e-6 * moved["karno"] + 3
    data = ph.Sample(TRIAL.times[rows], event=TRIAL.event[rows])
    for given in (pd.DataFrame(moved), pl.DataFrame(moved), np.column_stack(list(moved.values()))):
        other = ph.regress(data, given, order=2)
        np.testing.assert_allclose(
            other.coefficients, np.asarray(fit.coefficients) * [1, 1, 1e6], 1e-3
        )
        np.testing.assert_allclose(
            other.predict(given)[:5].mean(), fit.predict(COLUMNS)[rows[:5]].mean(), 1e-4
        )
    row = fit.predict(pd.DataFrame(COLUMNS).iloc[3])
    assert type(row) is ph.PH and ph.queues.m_ph_1(
        0.5 / float(row.mean()), row
    ).utilization == pytest.approx(0.5)


def test_many_rows_find_their_slopes_and_order():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(4000, 2))
    fit = ph.regress(rng.gamma(2, np.exp(x @ [0.5, -0.2])), x, effort="quick")
    assert fit.order == 2 and "chosen by BIC, from 1 to 4" in fit.notes[0]
    errors = np.array(list(fit.coefficients.stderr.values()))
    np.testing.assert_allclose(errors, (2 * 4000) ** -0.5, 0.06)
    assert np.all(abs(np.asarray(fit.coefficients) - [0.5, -0.2]) < 3 * errors)
    stack = fit.predict(x)
    np.testing.assert_allclose(stack.sf(2.0)[-3:], stack[-3:].sf(2.0), 1e-10)


def test_a_ridge_is_its_formula():
    rng = np.random.default_rng(0)
    x = rng.normal(size=100)
    times, z = rng.exponential(np.exp(x)), (x - x.mean()) / x.std()
    best = optimize.minimize_scalar(
        lambda b: 100 * np.log(np.mean(times * np.exp(-b * z))) + 25 * b**2
    )
    fit = ph.regress(times, {"a": x}, order=1, ridge=50)
    assert fit.coefficients["a"] == pytest.approx(best.x / x.std(), rel=1e-3)


def test_the_bootstrap_agrees_with_the_information():
    rng = np.random.default_rng(0)
    x = rng.normal(size=100)
    times = rng.exponential(np.exp(x))
    fit = ph.regress(times, x, order=1)
    assert fit.bootstrap(times, x, replicates=60).stderr[0] == pytest.approx(0.1, rel=0.35)
    with pytest.raises(ValueError, match="not the data"):
        fit.bootstrap(times, x[::-1])
    np.testing.assert_allclose(fit.residuals(times, x).times, times / fit.predict(x).mean(), 1e-9)


def test_a_formula_codes_new_rows_alike_after_saving(tmp_path):
    frame = pd.DataFrame(COLUMNS).assign(arm=np.array(["old", "new"])[COLUMNS["trt"].astype(int)])
    fit = ph.regress(TRIAL, frame, order=1, formula="arm + poly(karno, 2)")
    plain = ph.regress(TRIAL, {"new": frame.trt, "k": frame.karno, "kk": frame.karno**2}, order=1)
    assert fit.coefficients["arm[T.old]"] == pytest.approx(-plain.coefficients["new"], abs=1e-4)
    ph.save(fit, tmp_path / "fit.json")
    wanted = float(plain.predict({"new": 1, "k": 55, "kk": 55**2}).mean())
    for loaded in map(
        ph.load_result, (tmp_path / "fit.json", ROOT / "tests/fixtures/format-2-regression.json")
    ):
        assert loaded.predict({"arm": "new", "karno": 55}).mean() == pytest.approx(wanted, rel=1e-3)
        assert dict(loaded.coefficients.stderr) == pytest.approx(fit.coefficients.stderr, rel=1e-3)
    with pytest.raises(ValueError, match="category 'sham', which the fit has not seen"):
        fit.predict({"arm": "sham", "karno": 55})
    with pytest.raises(ValueError, match="holds a regression"):
        ph.load(tmp_path / "fit.json")
    record = json.loads((tmp_path / "fit.json").read_text())
    record["regression"]["formula"]["text"] = "I(print(karno))"
    (tmp_path / "fit.json").write_text(json.dumps(record))
    with pytest.raises(ValueError, match="saved formula may use only"):
        ph.load_result(tmp_path / "fit.json")


def test_a_linear_network_finds_the_linear_fit():
    network = eqx.nn.Linear(3, "scalar", use_bias=False, key=jax.random.key(0))
    fit = ph.regress(TRIAL, COLUMNS, ph.Erlang(1), network=network, solver=ph.solvers.BFGS())
    assert fit.loglik == pytest.approx(SURVREG["exponential"][2][1], abs=1e-4)
    assert str(cloudpickle.loads(cloudpickle.dumps(fit))) == str(fit)
    with pytest.raises(ValueError, match="needs 2 outputs of the network, not 1"):
        ph.regress(TRIAL, COLUMNS, ph.CF1(2), effect="both", network=network)


TIMES, A = np.arange(1.0, 7), np.array([0.0, 1, 0, 1, 1, 0])


@pytest.mark.parametrize(
    ("data", "covariates", "message"),
    [
        (TIMES, {"a": [0, 1, np.nan, 1, 1, 0]}, "'a' is missing.*index 2"),
        (TIMES, {"a": ["x", "y", None, "x", "y", "x"]}, "'a' is missing"),
        (TIMES, {"a": [0, 1, "?", 1, 1, 0]}, "mixes numbers with text"),
        (TIMES, {"a": A, "b": np.full(6, 0.1)}, "'b' is constant"),
        (TIMES, {"a": A, "b": ["x"] * 6}, "'b' is constant"),
        (TIMES, {"a": A, "c": TIMES**2, "b": 3 - 2 * A}, "'a', 'b' are collinear"),
        (ph.Sample(TIMES, event=A), {"a": A}, "separated by 'a'"),
        (TIMES, {"a": A[:5]}, "5 rows, but the data has 6"),
        (TIMES, {"a": A, "time": TIMES}, "durations themselves"),
        (pd.Series(TIMES), pd.DataFrame({"a": A})[::-1], "different indexes"),
    ],
)
def test_bad_covariates_are_named(data, covariates, message):
    with pytest.raises(ValueError, match=message):
        ph.regress(data, covariates, order=1)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("I(karno - karno.mean())", "depends on the other rows"),
        ("I(karno > np.median(karno))", "depends on the other rows"),
        ("I(trt | prior)", "True and False are 1 and 0"),
        ("karno ~ trt", "right-hand side alone"),
    ],
)
def test_bad_formulas_are_named(formula, message):
    with pytest.raises(ValueError, match=message):
        ph.regress(TRIAL, COLUMNS, order=1, formula=formula)


def test_a_comparison_is_a_category_and_only_nested_fits_are_tested(tmp_path):
    formula = "C((karno > 50) | (trt == 1)) + np.cbrt(prior)"
    fit = ph.regress(TRIAL, COLUMNS, order=1, formula=formula)
    by_hand = {"a": (COLUMNS["karno"] > 50) | (COLUMNS["trt"] == 1), "b": np.cbrt(COLUMNS["prior"])}
    scaled = ph.regress(TRIAL, by_hand | {"b": 1e-170 * by_hand["b"]}, order=1)
    assert fit.loglik == pytest.approx(scaled.loglik)
    with pytest.raises(ValueError, match="only some of"):
        scaled.likelihood_ratio_test(
            other := ph.regress(TRIAL, COLUMNS, order=1, formula="C(trt>0)")
        )
    with pytest.raises(ValueError, match="Check their units"):
        scaled.predict({"a": 1e6, "b": 0})
    ph.save(other, tmp_path / "fit.json")
    loaded = ph.load_result(tmp_path / "fit.json")
    assert loaded.predict({"trt": 1}).mean() == pytest.approx(other.predict({"trt": 1}).mean())


def test_resamples_that_lose_a_rare_category_are_counted():
    columns = COLUMNS | {"rare": np.arange(len(TRIAL)) == 0}
    with pytest.warns(ph.FitWarning, match="of 20 resamples.*'rare'"):
        ph.regress(TRIAL, columns, order=1).bootstrap(TRIAL, columns, replicates=20)


def test_none_is_a_category_among_labels(tmp_path):
    (tmp_path / "arms.csv").write_text("days,arm\n1,None\n2,drug\n3,None\n")
    assert set(ph.read(tmp_path / "arms.csv", covariates="arm").covariates["arm"]) == {
        "None",
        "drug",
    }
    with pytest.raises(ValueError, match="is missing"):
        ph.read(pd.DataFrame({"days": [1, 2, 3], "arm": ["a", None, "b"]}), covariates="arm")


def test_a_strong_effect_under_a_steep_transform_keeps_the_rows_on_the_grid():
    rng = np.random.default_rng(0)
    x = rng.normal(size=300)
    fit = ph.regress(
        np.exp(x) * rng.weibull(8, 300), {"x": x}, ph.Transformed(ph.CF1(1), "weibull")
    )
    assert fit.converged and fit.warnings == ()
    assert fit.coefficients["x"] == pytest.approx(1.0, abs=0.03)


@pytest.mark.parametrize("model", [ph.CF1(2), ph.Transformed(ph.CF1(2), "weibull")])
def test_a_small_regression_has_the_plain_fit_as_its_null_and_freezes_nothing(model):
    fit = ph.regress(TRIAL, COLUMNS, model)
    assert type(fit.model) is type(model)
    assert fit.null_loglik == pytest.approx(ph.fit(TRIAL, model).loglik, abs=1e-3)
