"""Families that are no durations, with answers in closed form or from SciPy."""

import ast
import multiprocessing
import pickle
import re
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import ROOT
from scipy import optimize, special, stats

import phjax as ph


class Normals(NamedTuple):
    weights: jax.Array
    means: jax.Array


class Measurements(ph.AbstractFamily):
    """Mixtures of normal distributions of variance 1."""

    orders = range(1, 4)

    def loglik(self, dist, data):
        each = jax.scipy.stats.norm.logpdf(data[:, None], dist.means) + jnp.log(dist.weights)
        return jax.nn.logsumexp(each, axis=1).sum()

    def start(self, model, data, rng):
        return NormalMixture(model.order, rng.choice(data, model.order))

    def grow(self, model, data, rng):
        yield NormalMixture(model.order + 1, np.append(model.means, rng.choice(data)))

    def resample(self, model, data, rng):
        return rng.choice(data, len(data))

    def split(self, data, share, rng):
        kept = round(len(data) * (1 - share))
        return data[:kept], data[kept:]

    def remarks(self, dist, data):
        if np.max(dist.means) > 100:
            yield "A mean is over 100."

    def summary(self, result):
        return {"highest mean": f"{np.max(result.dist.means):.2f}"}


class NormalMixture(ph.AbstractRepresentation):
    logits: jax.Array
    means: jax.Array
    family = Measurements()

    def __init__(self, order, means=None):
        self.logits = np.zeros(order - 1)
        self.means = np.arange(float(order)) if means is None else np.asarray(means, float)

    @property
    def order(self):
        return len(self.means)

    def dist(self):
        return Normals(jax.nn.softmax(jnp.append(self.logits, 0.0)), self.means)


class Lines(ph.AbstractFamily):
    """The least that a family can say, with data of two columns."""

    def loglik(self, dist, data):
        return -0.5 * jnp.sum((data["y"] - dist[0] - dist[1] * data["x"]) ** 2)


class Line(ph.AbstractRepresentation):
    coefficients: jax.Array
    family = Lines()

    def dist(self):
        return self.coefficients


RNG = np.random.default_rng(0)
DATA = RNG.normal(RNG.choice([-3.0, 2.0], 200, p=[0.3, 0.7]))
POINTS = {"x": RNG.normal(size=30), "y": RNG.normal(size=30)}
LINE = Line(np.zeros(2))


def loglik(dist, data):
    each = stats.norm.logpdf(data[:, None], np.asarray(dist.means))
    return special.logsumexp(each, b=np.asarray(dist.weights), axis=1).sum()


def best_of_two(data):
    def loss(p):
        return -loglik(Normals(special.expit([p[0], -p[0]]), p[1:]), data)

    return -optimize.minimize(loss, [0.0, -3.0, 2.0]).fun


def test_a_fit_finds_the_maximum_and_reports_it():
    result = ph.fit(DATA, NormalMixture, order=2)
    assert result.converged and (result.order, result.n_observations) == (2, 200)
    assert result.loglik == pytest.approx(loglik(result.dist, DATA), abs=1e-9)
    assert result.loglik == pytest.approx(best_of_two(DATA), abs=1e-5)
    assert result.bic == pytest.approx(3 * np.log(200) - 2 * result.loglik)
    assert f"highest mean     {result.dist.means.max():.2f}" in str(result)
    assert pickle.loads(pickle.dumps(result)).loglik == result.loglik


@settings(max_examples=5)
@given(st.integers(0, 1000))
def test_loglik_alone_makes_a_family(seed):
    x, y = np.random.default_rng(seed).normal(size=(2, 30))
    result = ph.fit({"x": x.tolist(), "y": y}, LINE)
    np.testing.assert_allclose(result.dist, np.polyfit(x, y, 1)[::-1], atol=1e-5)


def test_bic_chooses_among_the_familys_orders():
    result = ph.fit(DATA, NormalMixture)
    assert result.order == 2 and "from 3 fits of order 1 to 3" in result.notes[-1]


def test_a_sweep_holds_out_what_the_family_sets_aside():
    table = ph.sweep(DATA, [1, 2], NormalMixture, holdout=0.25)
    assert table[0].dist.means[0] == pytest.approx(DATA[:150].mean(), abs=1e-5)
    for result, record in zip(table, table.records(), strict=True):
        assert record["heldout"] == pytest.approx(loglik(result.dist, DATA[150:]))


@pytest.mark.parametrize("count", [2, 24])
def test_each_group_gets_its_own_fit(count):
    groups = {shift: DATA + shift for shift in range(count)} | {"bad": [1.0, np.nan]}
    with pytest.warns(ph.FitWarning, match="'bad' could not be fitted"):
        fits = ph.fit_many(groups, NormalMixture, order=1)
    means = [fits[shift].dist.means[0] for shift in range(count)]
    np.testing.assert_allclose(means, DATA.mean() + np.arange(count), atol=1e-4)


def test_the_bootstrap_gives_the_error_of_a_mean():
    result = ph.fit(DATA, NormalMixture, order=1)
    mean = ph.bootstrap(lambda dist: dist.means[0], result, DATA, replicates=300)
    assert mean.stderr == pytest.approx(stats.sem(DATA), rel=0.12)
    with ThreadPoolExecutor(2) as pool:
        again = ph.bootstrap(lambda d: d.means[0], result, DATA, replicates=300, executor=pool)
    assert again.stderr == pytest.approx(mean.stderr)
    with pytest.raises(ph.InputError, match="not the data"):
        ph.bootstrap(lambda dist: dist.means[0], result, DATA + 1)


def test_a_penalty_gives_ridge_regression():
    loss = LINE.family.nll(POINTS) + (lambda dist: 0.25 * jnp.sum(dist**2))
    design = np.column_stack([np.ones(30), POINTS["x"]])
    ridge = np.linalg.solve(design.T @ design + 15 * np.eye(2), design.T @ POINTS["y"])
    np.testing.assert_allclose(ph.fit(POINTS, LINE, loss=loss).dist, ridge, atol=1e-5)


def test_a_binding_constraint_gives_the_best_line_of_that_slope():
    result = ph.fit(POINTS, LINE, constraints=ph.constraints.at_least(lambda dist: dist[1], 2.0))
    expected = [np.mean(POINTS["y"] - 2 * POINTS["x"]), 2.0]
    assert result.converged
    np.testing.assert_allclose(result.dist, expected, atol=1e-4)


def test_solve_is_differentiable_in_a_weight():
    def mean(weight):
        loss = NormalMixture.family.nll(DATA) + (lambda dist: weight * dist.means[0] ** 2 / 2)
        return ph.solve(loss, NormalMixture(1)).model.means[0]

    # The optimum is the data's mean over 1 + weight.
    assert jax.grad(mean)(1.0) == pytest.approx(-DATA.mean() / 4, rel=1e-5)


def test_a_fit_continues_from_another():
    earlier = ph.fit(DATA[:50], NormalMixture, order=2)
    assert ph.fit(DATA, init=earlier).loglik == pytest.approx(best_of_two(DATA), abs=1e-5)


def test_a_sweep_tries_the_familys_own_orders():
    assert [result.order for result in ph.sweep(DATA, models=NormalMixture)] == [1, 2, 3]


def test_growth_begins_at_the_least_order():
    class FromTwo(Measurements):
        orders = (2, 3)

        def start(self, model, data, rng):
            return TwoOrMore(2, rng.choice(data, 2))

    class TwoOrMore(NormalMixture):
        family = FromTwo()

        def __init__(self, order, means=None):
            assert order >= 2
            super().__init__(order, means)

    assert ph.fit(DATA, TwoOrMore, order=2).loglik == pytest.approx(best_of_two(DATA), abs=1e-5)


def test_an_interrupted_fit_never_gives_a_lower_order(monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    monkeypatch.setattr(Measurements, "grow", interrupt)
    with pytest.raises(KeyboardInterrupt):
        ph.fit(DATA, NormalMixture, order=3)


@pytest.mark.parametrize(
    "convert", [lambda given: given / 60, np.diff, lambda given: given.tolist()]
)
def test_data_is_never_converted_twice_in_silence(convert, monkeypatch):
    monkeypatch.setattr(Measurements, "data", lambda self, given: convert(given))
    with pytest.raises(ph.InputError, match="its own output unchanged"):
        ph.fit(DATA, NormalMixture, order=1)


def test_the_size_is_the_longest_column():
    data = {"bounds": (0, 1), "x": tuple(POINTS["x"]), "y": POINTS["y"]}
    assert ph.fit(data, LINE).n_observations == 30


def test_solve_is_differentiable_in_the_data():
    def mean(data):
        return ph.solve(NormalMixture.family.nll(data), NormalMixture(1)).model.means[0]

    np.testing.assert_allclose(jax.grad(mean)(DATA), 1 / 200)


def test_a_parameter_far_beyond_size_one_is_not_shown_as_converged():
    with pytest.warns(ph.FitWarning, match="Rescale"):
        assert ph.fit(POINTS | {"x": POINTS["y"] * 1e-8}, LINE).status == "stalled"


def test_a_frame_becomes_its_columns():
    frame = pd.DataFrame({"x": POINTS["x"] > 0, "y": POINTS["y"]})
    means = frame.groupby("x").y.mean()
    np.testing.assert_allclose(np.cumsum(ph.fit(frame, LINE).dist), means, atol=1e-5)


def test_families_of_one_class_but_other_settings_are_not_mixed():
    class Other(Line):
        family = Lines()

    models = [LINE, Other(np.zeros(2))]
    assert len(ph.sweep(POINTS, models=models)) == 2
    Other.family.skip = 4
    with pytest.raises(ph.InputError, match="different families"):
        ph.sweep(POINTS, models=models)


def test_resamples_that_are_all_alike_are_doubted(monkeypatch):
    monkeypatch.setattr(Measurements, "resample", lambda self, model, data, rng: data)
    result = ph.fit(DATA, NormalMixture, order=1)
    with pytest.warns(ph.FitWarning, match="Every resample gave the same fit"):
        ph.bootstrap(lambda dist: dist.means[0], result, DATA, replicates=20)


def test_classes_that_cannot_be_imported_reach_another_process_whole():
    class Shifts(ph.AbstractFamily):
        def loglik(self, dist, data):
            return -jnp.sum((data - dist) ** 2) / 2

        def start(self, model, data, rng):
            return Shifted(rng.normal(size=()), model.shift)

    class Shifted(ph.AbstractRepresentation):
        mean: jax.Array
        shift: float = 0.0
        name: str = eqx.field(static=True, default="shifted")
        family = Shifts()

        def dist(self):
            return self.mean + self.shift

    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        (result,) = ph.sweep(DATA, models=Shifted(np.zeros(()), 2.0), executor=pool)
    assert type(result.model) is Shifted and result.model.shift == 2.0
    assert result.model.mean == pytest.approx(DATA.mean() - 2, abs=1e-5)
    assert len(jax.tree.leaves(Shifted(np.zeros(())))) == 2


def test_a_familys_remarks_become_warnings():
    with pytest.warns(ph.FitWarning, match="over 100") as caught:
        result = ph.fit(DATA + 200, NormalMixture, order=1)
    assert result.warnings == ("A mean is over 100.",) and caught[0].message.kind == "misfit"


@pytest.mark.parametrize(
    ("words", "call"),
    [
        ("called resample", lambda: ph.bootstrap(jnp.sum, ph.fit(POINTS, LINE), POINTS)),
        ("called split", lambda: ph.sweep(POINTS, [1], LINE, holdout=0.2)),
        ("use bootstrap", lambda: ph.delta_method(jnp.sum, ph.fit(POINTS, LINE), POINTS)),
        ("another family", lambda: ph.goodness_of_fit(ph.fit(POINTS, LINE), [1.0])),
        ("init must be", lambda: ph.fit(DATA, NormalMixture, order=3, init=NormalMixture(2))),
        ("masked", lambda: ph.fit(np.ma.masked_greater(DATA, 1), NormalMixture, order=1)),
        ("tuple or a dict", lambda: ph.fit([[1.0], [1.0, 2.0]], NormalMixture, order=1)),
        ("model of durations", lambda: ph.Cured(LINE)),
        ("model of durations", lambda: ph.fit([1.0, 2.0], ph.CF1(1), init=LINE)),
        ("model of durations", lambda: ph.regress(abs(DATA), {"x": DATA % 1}, LINE)),
        ("missing values", lambda: ph.fit([1.0, np.nan], NormalMixture, order=1)),
        ("must hold numbers", lambda: ph.fit(["a", "b"], NormalMixture, order=1)),
        ("no observations", lambda: ph.fit([], NormalMixture, order=1)),
        ("different families", lambda: ph.sweep(DATA, [1], [NormalMixture, ph.CF1])),
    ],
)
def test_what_a_family_cannot_do_is_refused_with_the_mend(words, call):
    with pytest.raises(ph.InputError, match=words):
        call()


def test_no_name_in_the_engine_speaks_of_durations():
    words = {"phase", "chain", "atom", "cure", "cured", "cause", "covariate", "erlang", "duration"}
    for path in (ROOT / "phjax" / "_engine").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            for name in filter(None, (getattr(node, key, "") for key in ("id", "attr", "name"))):
                parts = {part.lower() for part in re.findall("[A-Za-z][a-z]+|[A-Z]+", name)}
                assert not words & {part.removesuffix("s") for part in parts}, (path, name)
