"""Formulas, against formulaic's own matrices; and that one from a file runs nothing."""

import builtins
import contextlib
import io
import json
import tracemalloc

import formulaic
import numpy as np
import pandas as pd
import pytest
from covariates import COLUMNS, TIMES
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from reference import ROOT

import phjax as ph
from phjax._files.saved_formulas import formula_from, formula_record
from phjax._reading.options import as_labels
from phjax._regression.formulas.formula import Formula, TrustedFormula
from phjax._regression.frames import checked_columns

# Each line holds a file that release 1.1.0 wrote, and the means that it gave for the first rows.
RELEASED = [
    json.loads(line)
    for line in (ROOT / "tests/fixtures/format-2-formulas.jsonl").read_text().splitlines()
]
FACTORS = [
    *("x", "y", "g", "h", "`wait time`", "ecog.score", "0", "1", "2.5", "{x * y}", "Q('2nd')"),
    *("C(g)", "C(g, Sum)", "C(h,contr.helmert)", "C(g, Treatment('b'))", "C(g, Poly)", "C(x>1)"),
    *("C(g, Diff(backward=False))", "C(g, levels=['c', 'a', 'b'])", "C(g, [[1,0],[0,1],[2,3]])"),
    *("C(np.where(x > 1, 'hi', 'lo'))", "I((x > 1) & ~(y > 0))", "I(g == 'a')", "I(-x // .3 % 2)"),
    *("center(`2nd`)", "scale(center(x) * y)", "standardize(`x`, ddof=1)", "np.clip(y, -1, None)"),
    *("poly(x, 2)", "poly(y, degree=2, raw=True)", "np.exp(poly(x, 2))", "np.sin(2 * np.pi * x)"),
    *("bs(x, df=5, include_intercept=True)", "center(bs(x, df=4))", "cr(y, df=3)"),
    *("cc(y, df=3, constraints='center')", "cs(x, knots=np.log([2.5, 3]))"),
]
OPERATORS = [" + ", " + ", "-", ":", "*", "/", " %in% ", "+-"]
FORMULAS = st.recursive(
    st.sampled_from(FACTORS),
    lambda inner: st.one_of(
        st.tuples(inner, st.sampled_from(OPERATORS), inner).map("".join),
        st.tuples(inner, st.sampled_from(["", "**2", "^3"])).map(lambda p: f"({p[0]}){p[1]}"),
    ),
    max_leaves=6,
)


def columns_for(formula):
    return checked_columns(COLUMNS, formula.variables())[0]


def loaded_with(tmp_path, **changes):
    record = json.loads(json.dumps(RELEASED[0]["file"]))
    record["regression"]["formula"] |= changes
    (tmp_path / "fit.json").write_text(json.dumps(record))
    return ph.load_result(tmp_path / "fit.json")


@contextlib.contextmanager
def forbidding_eval():
    def forbidden(*arguments):
        pytest.fail(f"eval was given {arguments[0]!r}")

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(builtins, "eval", forbidden)
        yield


@settings(max_examples=150)
@given(FORMULAS)
def test_the_matrix_is_formulaics_before_and_after_saving(text):
    try:
        wanted = formulaic.model_matrix(text, pd.DataFrame(COLUMNS), context={})
    except Exception:
        assume(False)
    wanted = wanted.drop(columns="Intercept", errors="ignore")
    assume(0 < wanted.shape[1] <= 500)
    formula = TrustedFormula.of(text)
    columns = columns_for(formula)
    formula = formula.learnt(columns)
    names, matrix = formula.matrix(columns)
    assert names == list(wanted.columns)
    np.testing.assert_allclose(matrix, wanted.to_numpy(float), 1e-12, 1e-12)

    two_rows = {name: c._replace(values=c.values[3:5]) for name, c in columns.items()}
    with forbidding_eval():
        loaded = formula_from(json.loads(json.dumps(formula_record(formula))))
        np.testing.assert_allclose(loaded.matrix(two_rows)[1], matrix[3:5], 1e-12, 1e-12)


@pytest.mark.parametrize("case", RELEASED)
def test_the_releases_files_predict_as_they_did(case, tmp_path):
    (tmp_path / "fit.json").write_text(json.dumps(case["file"]))
    five_rows = {name: column[:5] for name, column in COLUMNS.items()}
    ph.load_result(tmp_path / "fit.json").predict(five_rows)
    with forbidding_eval():
        ph.save(ph.load_result(tmp_path / "fit.json"), tmp_path / "again.json")
        for name in ("fit.json", "again.json"):
            means = ph.load_result(tmp_path / name).predict(five_rows).mean()
            np.testing.assert_allclose(means, case["means"], 1e-9)


@pytest.mark.parametrize(
    "text",
    [
        """{`a"`#"`+open('marker','w').close()+`b"`"`}""",
        "{open('marker', 'w').close()} ~ x",
        "center(open('marker', 'w'))",
        "Q(open('marker', 'w').name)",
        "np.save('marker', x)",
        "I(x.to_csv('marker'))",
        "C(g, contr.custom(open('marker', 'w')))",
        "I([open('marker', 'w') for _ in x])",
        "I(f\"{open('marker', 'w')}\")",
        "np.exp(x, out=x)",
        "center(x, _state=0)",
    ],
)
def test_a_saved_formula_that_holds_code_is_refused(text, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    loaded_with(tmp_path)
    with forbidding_eval(), pytest.raises(ph.InputError, match="Cannot load.*formula"):
        loaded_with(tmp_path, text=text)
    assert [path.name for path in tmp_path.iterdir()] == ["fit.json"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("(a+b+c+d+e+f+g+h+i+j)**9", "too many terms"),
        ("*".join("abcdefghijklmnopqrstuvwxyz"), "too many terms"),
        (":".join(f"I(x + {i})" for i in range(99)), "more than 32 factors"),
        ("(" * 10_000 + "x" + ")" * 10_000, "too deeply"),
        ("x" + "**1" * 10_000, "too deeply"),
        ("I(" + "-" * 9000 + "x)", "too deep"),
        ("I(" + "x+" * 4000 + "x)", "too deep"),
        ("x+" * 200_000, "characters"),
        (":".join(f"C(x > 0.{i})" for i in range(60, 99, 4)), "over 500 columns"),
        ("C(x):C(y)", "columns; the limit is 500"),
        ("I(x * 9**9**9)", "too large"),
        ("I(x + 'a' * 10**12)", "no numbers"),
        ("C(g * 10**12)", "no numbers"),
        ("C('%9999999999d' % x)", "no numbers"),
        ("I(poly(x, 1) * center(x))", "different numbers of columns"),
        ("poly(poly(x, 400, raw=True), 400, raw=True)", "takes one column"),
        ("poly(x, 10**9)", "Use far fewer"),
        ("cr(x, df=10**9)", "Use far fewer"),
        ("scale(x, center=[[1], [2]], scale=[[[1]], [[2]]])", "one number for each column"),
        ("bs(x, lower_bound=[[1], [2]])", "too many numbers"),
        ("center(" * 99 + "x" + ")" * 99, "cannot run code"),
        (
            "+".join(":".join(f"I(x+{i}.{j})" for j in range(9)) for i in range(200)),
            "too many terms",
        ),
        ("bs(x, degree=900)", "too much work"),
        ("I(" + " + ".join(["poly(x, 400, raw=True)"] * 99) + ")", "too much work"),
    ],
    ids=lambda value: value[:30],
)
def test_a_costly_formula_is_refused_before_the_cost_is_paid(text, message):
    with pytest.raises(ph.InputError, match=message):
        formula = Formula.of(text)
        formula.learnt(columns_for(formula)).matrix(columns_for(formula))


@settings(max_examples=400)
@given(st.lists(st.sampled_from([*FACTORS, *OPERATORS, *"()[]{}`'\",.=~|#\\\n\0 9é"]), max_size=8))
def test_any_text_gives_a_matrix_or_a_refusal(pieces):
    for text in ("".join(pieces), f"I({''.join(pieces)})"):
        with forbidding_eval(), contextlib.suppress(ph.InputError):
            formula = formula_from({"text": text, "states": {"pairs": []}, "categories": {}})
            columns = checked_columns(COLUMNS, [*formula.variables(), "x"])[0]
            names, matrix = formula.learnt(columns).matrix(columns)
            assert matrix.shape == (len(TIMES), len(names))


def test_a_saved_state_cannot_broadcast_the_rows(tmp_path):
    state = [["ddof", 1], ["center", {"array": [[1.0]] * 60}], ["scale", None]]
    with pytest.raises(ph.InputError, match="one number for each column"):
        loaded_with(tmp_path, states={"pairs": [["center(x)", {"pairs": state}]]}).predict(COLUMNS)


def test_a_saved_formula_never_learns_from_the_rows_that_it_predicts(tmp_path):
    with pytest.raises(ph.InputError, match="lacks what this term learnt"):
        loaded_with(tmp_path, states={"pairs": []}).predict(COLUMNS)


@pytest.mark.parametrize(("text", "row"), [("I(x == 1)", {"x": "1"}), ("I(g == '1')", {"g": 1})])
def test_labels_are_not_compared_with_numbers(text, row):
    with pytest.raises(ph.InputError, match="compares labels with numbers"):
        Formula.of(text).matrix(checked_columns(row, list(row))[0])


@pytest.mark.parametrize("function", ["center", "np.cbrt"])
def test_names_that_differ_only_by_a_space_stay_apart(function):
    text = f"center({function}(`wait time`)) + center({function}(wait_time))"
    formula = TrustedFormula.of(text)
    columns = columns_for(formula)
    one_row = {name: c._replace(values=c.values[:1]) for name, c in columns.items()}
    inner = np.cbrt if function == "np.cbrt" else np.asarray
    wanted = [inner(c.values)[0] - inner(c.values).mean() for c in columns.values()]
    np.testing.assert_allclose(formula.learnt(columns).matrix(one_row)[1], [wanted])


def test_a_name_that_ends_in_ten_letters_keeps_its_own_state():
    columns = checked_columns(
        {"a b": [1, 3], "a_b_preprocess": [10, 30]}, ["a b", "a_b_preprocess"]
    )[0]
    formula = Formula.of("center(`a b`) + center(a_b_preprocess)").learnt(columns)
    loaded = formula_from(json.loads(json.dumps(formula_record(formula))))
    np.testing.assert_array_equal(loaded.matrix(columns)[1], [[-1, -10], [1, 10]])


def test_a_dotted_name_is_a_column_inside_a_function_too():
    formula = TrustedFormula.of("C(ecog.score) + ecog.score.clip(0, 1) + I(x.values)")
    assert formula.variables() == ["ecog.score", "x"]
    names, matrix = formula.learnt(columns_for(formula)).matrix(columns_for(formula))
    assert names[0] == "C(ecog.score)[T.1]"
    np.testing.assert_array_equal(matrix[:, 3], COLUMNS["ecog.score"] > 0)


def test_no_column_vanishes_and_no_name_is_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    odd_names = [1, "Intercept", "ends in \\", "{open('marker', 'w')}", "."]
    numbers = {name: np.sin(np.arange(60) * (k + 1)) for k, name in enumerate(odd_names)}
    fit = ph.regress(TIMES + COLUMNS["1"], pd.DataFrame(numbers | {"odd": COLUMNS["odd"]}), order=1)
    assert list(fit.coefficients) == [*map(str, odd_names), "odd[T.__other__]", "odd[T.z]"]
    assert not list(tmp_path.iterdir())
    with pytest.raises(ph.InputError, match=r"Two coded covariates would be called 'h\[T.v\]'"):
        ph.regress(TIMES, {"h": COLUMNS["h"], "h[T.v]": COLUMNS["x"]}, order=1)


def test_many_levels_are_refused_before_they_are_coded():
    labels = {"id": [f"u{i % 2000}" for i in range(8000)]}
    Formula.of("g").learnt(checked_columns(COLUMNS, ["g"])[0])
    tracemalloc.start()
    with pytest.raises(ph.InputError, match="'id' has 2,000 categories"):
        ph.regress(np.ones(8000), labels, order=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8000 * 2000


@pytest.mark.parametrize("name", ["x.1", "is.na", "\N{MICRO SIGN}g"])
def test_names_that_python_would_refuse_or_respell_need_no_backticks(name):
    formula = Formula.of(f"I({name} * 2)")
    matrix = formula.matrix(checked_columns({name: [1, 4]}, formula.variables())[0])[1]
    assert matrix.tolist() == [[2], [8]]


@pytest.mark.parametrize("text", ["np.minimum(x, [9])", "np.abs(x, None)", "np.abs(x, dtype='f8')"])
def test_harmless_arguments_of_numpy_can_be_saved(text):
    formula = formula_from(formula_record(Formula.of(text)))
    np.testing.assert_array_equal(formula.matrix(columns_for(formula))[1][:, 0], COLUMNS["x"])


@pytest.mark.parametrize(
    ("text", "message"), [("I((x > 1) + (y > 0))", "sum of comparisons"), ("exp10(x)", r"x\*\*10")]
)
def test_a_formula_that_does_not_do_what_it_says_is_doubted(text, message):
    with pytest.warns(ph.FitWarning, match=message):
        ph.regress(np.random.default_rng(0).exponential(size=60), COLUMNS, order=1, formula=text)


def test_long_codes_stay_apart():
    codes = np.resize([10**17 + 1, 10**17 + 2, 3], 60)
    times = np.random.default_rng(0).exponential(size=60)
    rows = io.StringIO(pd.DataFrame({"time": times, "v": codes}).to_csv(index=False))
    for given_as in (
        pd.Categorical(codes),
        ph.read(rows, covariates=[as_labels("v")]).covariates["v"],
    ):
        assert len(ph.regress(times, {"v": given_as}, order=1, formula="C(v)").coefficients) == 2
