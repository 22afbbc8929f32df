import json
import os

import numpy as np
import pytest
from click.testing import CliRunner
from reference import DATA, gamma_times

import phjax as ph
from phjax import _cli

VETERAN = str(DATA / "veteran.csv")


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savetxt("times.txt", gamma_times())

    def invoke(*arguments, code=0, **options):
        result = CliRunner().invoke(_cli.main, arguments, catch_exceptions=False, **options)
        assert result.exit_code == code, result.output
        return result

    return invoke


@pytest.mark.slow
def test_auto_prints_its_trade_off_and_fits_groups(run):
    rng = np.random.default_rng(0)
    rows = [
        f"{name},{time}"
        for name, shape in (("a", 1), ("b", 90))
        for time in rng.gamma(shape, size=400)
    ]
    with open("two.csv", "w") as file:
        file.write("\n".join(["kind,time", *rows]))
    run("auto", "two.csv", "--by=kind", "-o", "fit.json")
    assert ph.load("fit.json", group="a").order == 1
    assert "weight  phases" in run("show", "fit.json", "--group=b").stdout
    assert "best classical family" in run("auto", "times.txt", "--max-order=3").stdout
    assert "cut short" in run("auto", "times.txt", "--time-limit=1e-6", code=3).stdout


def test_fit_show_sample_and_export(run):
    summary = run("fit", VETERAN, "--order", "4", "-o", "fit.json", "--plot", "fit.png").stdout
    assert (
        "137 rows, 9 right-censored" in summary
        and "-745.695" in summary
        and "Kolmogorov" in summary
    )
    record = json.loads(run("fit", VETERAN, "--order", "4", "--json").stdout)
    assert record["format_version"] == 1 and record["T"] == ph.load("fit.json").T.tolist()
    assert os.path.getsize("fit.png") > 10000
    assert "order 4" in run("show", "fit.json", "--plot", "fit.svg").stdout
    draws = np.array(run("sample", "fit.json", "-n", "5000").stdout.split(), float)
    assert draws.mean() == pytest.approx(float(ph.load("fit.json").mean()), rel=0.06)
    assert len(json.loads(run("export", "fit.json", "--to", "ciw").stdout)["initial_state"]) == 5
    assert run("export", "fit.json", "--to", "prism", "-o", "m").stdout.split() == [
        "m.tra",
        "m.sta",
        "m.lab",
    ]
    run("export", "fit.json", "--to", "empht", "-o", "phases")
    assert ph.export.from_empht("phases").order == 4


@pytest.mark.parametrize(
    ("arguments", "wanted"),
    [
        ("times.txt", {"order": 2}),
        ("times.txt -n 5 --model hyper-erlang", {"order": 5}),
        ("times.txt --model hyper-erlang:1,2 --solver em", {"model": "HyperErlang(1, 2)"}),
        ("times.txt -n 2 --model erlang --solver adam", {"model": "Erlang"}),
        ("times.txt -n 4 --match-moments", {"violations": {"moments": 0.0}}),
        ("times.txt -n 2 --model erlang --loss nll+1e-1*moments", {"n_parameters": 1}),
        ("times.txt -n 2 --cause none", {"model": "CF1"}),
        ("times.txt -n 2 --step 0.5", {"step": 0.5, "model": "DiscreteCF1"}),
        ("expon(scale=2) -n 1", {"T": [[pytest.approx(-0.5)]], "aic": None}),
        ("geom(0.25) -n 1", {"B": [[pytest.approx(0.75)]]}),
    ],
)
def test_flags_of_fit(run, arguments, wanted):
    record = json.loads(run("fit", *arguments.split(), "--json").stdout)
    assert record["converged"] and {key: record[key] for key in wanted} == wanted


def test_an_unconverged_fit_is_written_but_signalled(run):
    result = run("fit", "times.txt", "-n", "1", "--match-moments", "2", "--json", code=3)
    assert (
        json.loads(result.stdout)["status"] == "infeasible" and "could not be met" in result.stderr
    )


def test_sweep(run):
    text = run(
        "sweep",
        "times.txt",
        "--orders",
        "1-3",
        "--model",
        "cf1",
        "--model",
        "erlang",
        "--criterion",
        "aic",
        "-o",
        "s.json",
    ).stdout
    assert "chosen by AIC, from 6 fits" in text
    assert ph.load("s.json").order == int(
        next(line for line in text.splitlines() if line[0] == "*").split()[2]
    )
    assert "cdf_area" in run("sweep", "times.txt", "--orders", "2", "--steps", "0.5,1").stdout


def test_groups_with_a_bad_one_and_a_hostile_name(run):
    rows = "ward,time\na,1\n\x1b[2Jb,4\na,3\nc,-1\n"
    result = run(
        "fit", "-", "--by", "ward", "-n", "1", "-o", "g.json", input=rows, code=3, color=True
    )
    assert "\x1b" not in result.output and "Group 'c' could not be fitted: Line 5" in result.output
    assert ph.load("g.json", group="a").mean() == pytest.approx(2)


def test_moments_and_benchmark(run):
    record = json.loads(run("moments", "2", "0.5", "1", "--standardized", "--json").stdout)
    np.testing.assert_allclose(np.diagonal(record["T"]), [-2] * 4)
    assert "MLAPH" in run("benchmark", "U1", "--max-order", "2", "--effort", "quick").stdout


@pytest.mark.parametrize(
    ("arguments", "rows", "message"),
    [
        ("fit - -n 2", "time\n1\n-2\n", "Line 3"),
        ("fit - -n 2", "time,event\n1,0\n", "All rows are right-censored"),
        ("fit times.txt -n 0", "", "at least 1"),
        ("fit times.txt -n 2 --discrete", "", "--step"),
        ("fit times.txt --model spline", "", "--model must be"),
        ("fit times.txt --loss best", "", "--loss takes"),
        ("fit times.txt -n 2 --solver em --loss tail", "", "EM maximises"),
        ("fit absent.csv", "", "absent.csv: No such file"),
        ("fit .", "", "directory"),
        ("fit exit(3)", "", "neither a file nor"),
        ("fit times.txt -o ./times.txt", "", "never overwritten"),
        ("fit times.txt -o absent/fit.json", "", "Cannot write"),
        ("sweep times.txt --orders 1-999999999", "", "at most 256"),
        ("show times.txt", "", "not JSON"),
        ("moments 1 -2", "", "positive"),
    ],
)
def test_errors_are_one_message(run, arguments, rows, message):
    result = run(*arguments.split(), input=rows, code=1)
    assert result.stdout == "" and message in result.stderr


def test_what_was_read_is_stated(run):
    with open("stays.csv", "w") as file:
        file.write("in,out,age,ward\n2021-03-01,2021-03-04,81,A\n2021-03-02,,45,A\n")
    flags = ["stays.csv", "--start=in", "--end=out", "--until=2021-03-07", "--unit=days"]
    commands = (["fit", "-n", "1"], ["sweep", "--orders", "1"], ["fit", "-n", "1", "--by", "ward"])
    for command in commands:
        summary = run(*command, *flags).stdout
        assert "start from 'in', end from 'out'" in summary and "not used: 'age'" in summary
        assert "in days" in summary
        record = json.loads(run(*command, *flags, "--json").stdout)
        assert (record["columns"]["end"], record["unit"]) == ("out", "days")
        assert "age" in record["unused_columns"]
    run("fit", "-n", "1", *flags, "-o", "fit.json")
    assert ph.load("fit.json").mean() == pytest.approx(3 + 5)
    assert "start from 'in'" in run("show", "fit.json").stdout


def test_the_readers_warnings_reach_standard_error(run):
    result = run("fit", "-", "-n", "1", "--json", input="time,dead\n1,0\n2,1\n")
    assert "'dead' was ignored" in result.stderr
    result = run("fit", "-", "-n", "1", input="1\n-3\n-1\n", code=1)
    assert "EMpht" in result.stderr and "negative" in result.stderr


def test_show_gives_no_interval_for_an_infinite_answer(run):
    run("fit", "times.txt", "--order=1", "-o", "fit.json")
    asked = ["show", "fit.json", "--quantiles=0.5,1", "--data=times.txt", "--replicates=20"]
    median, last = (
        line for line in run(*asked).stdout.splitlines() if line.startswith("quantile ")
    )
    assert " to " in median and last.split() == ["quantile", "1", "inf"]


def test_show_answers_with_intervals(run):
    times = np.random.default_rng(0).exponential(10.0, 400)
    rows = (f"{'ab'[i % 2]},{min(t, 5):.4f},{'F' if t < 5 else 'S'}" for i, t in enumerate(times))
    with open("lives.csv", "w") as file:
        file.write("\n".join(["kind,hours,state", *rows]))
    run("fit", "lives.csv", "-n1", "--event=state", "--event-value=F", "--by=kind", "-ofit.json")
    asked = ["show", "fit.json", "--group=a", "--times=2,9", "--quantiles=0.1"]
    assert "extrapolated" in run(*asked).stdout
    printed = run(*asked, "--data=lives.csv", "--replicates=100", "--json").stdout
    answers = {(a["figure"], a["at"]): a for a in json.loads(printed)["answers"]}
    mean = answers["mean", None]["value"]
    assert answers["survival", 2]["value"] == pytest.approx(np.exp(-2 / mean))
    assert answers["quantile", 0.1]["value"] == pytest.approx(-mean * np.log(0.9))
    assert answers["mean", None]["stderr"] == pytest.approx(
        mean / np.sqrt(np.sum(times[::2] < 5)), rel=0.25
    )
    extrapolated = [key for key, answer in answers.items() if answer["extrapolated"]]
    assert extrapolated == [("mean", None), ("survival", 9), ("restricted mean", 9)]


def test_a_regression_on_labels_that_look_like_numbers(run):
    times, grades = gamma_times(size=60), np.resize(["1", "2", "3+"], 60)
    rows = [f"{time},{grade}" for time, grade in zip(times, grades, strict=True)]
    np.savetxt("rows.csv", ["time,grade.now", *rows], "%s")
    run("regress", "rows.csv", "--formula", "C(grade.now)", "--order", "1", "--output", "fit.json")
    flags = ["--at", "grade.now=2", "--data", "rows.csv", "--replicates", "20", "--json"]
    (mean,) = json.loads(run("show", "fit.json", *flags).stdout)["answers"]
    assert mean["value"] == pytest.approx(times[grades == "2"].mean(), rel=1e-4)
    assert mean["lower"] < mean["value"] < mean["upper"]


def test_an_error_that_is_no_refusal_is_shown_as_a_fault(run, monkeypatch):
    monkeypatch.setattr(_cli.options, "read_sample", lambda *_: np.ones(2) + np.ones(3))
    assert "may be a fault in phjax" in run("fit", "times.txt", code=1).output
