import json

import numpy as np
import pytest
from click.testing import CliRunner
from processes import approx, bursty_trace, counted

import phjax as ph
from phjax import _cli

GAPS = bursty_trace().gaps


def run(line):
    result = CliRunner().invoke(_cli.main, line.split())
    assert result.exit_code == 0, result.output
    return result.stdout


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_from_timestamps_to_intervals_and_draws():
    np.savetxt("log.csv", np.append(0, GAPS.cumsum()), header="timestamp", comments="")
    assert "timestamp from 'timestamp'" in run("arrivals log.csv --model mmpp -n 2 -o fit.json")
    expected = ph.fit(GAPS, ph.arrivals.MMPP(2))
    assert ph.load_result("fit.json").loglik == approx(expected.loglik, abs=1e-5)
    assert "D1" in run("show fit.json")

    shown = run("show fit.json --data log.csv --replicates 20 --quantiles 0.5 --json")
    rate, _, _, median = json.loads(shown)["answers"]
    assert rate["lower"] < expected.dist.rate() < rate["upper"]
    draws = np.array(run("sample fit.json -n 20000").split(), float)
    assert np.median(draws) == approx(median["value"], rel=0.1)
    correlation = np.corrcoef(draws[1:], draws[:-1])[0, 1]
    assert correlation == approx(expected.dist.autocorrelation(1), abs=0.03)


def test_counts_and_their_sheet(tmp_path):
    np.savetxt("counts.csv", counts := counted(GAPS, 0.5), "%d")
    record = json.loads(run("arrivals counts.csv --width 0.5 -n 2 --json --plot sheet.svg"))
    process = ph.arrivals.MAP(record["D0"], record["D1"])
    assert process.loglik(ph.arrivals.Counts(counts, 0.5)) == approx(record["loglik"])
    assert "The likely phase" in (tmp_path / "sheet.svg").read_text()


def test_show_reads_counts_for_a_fit_that_was_saved_from_python():
    np.savetxt("counts.csv", counts := counted(GAPS, 0.5), "%d")
    ph.save(ph.fit(ph.arrivals.Counts(counts, 0.5), order=2), "fit.json")
    shown = run("show fit.json --data counts.csv --width 0.5 --replicates 20 --json")
    rate = json.loads(shown)["answers"][0]
    assert rate["lower"] < 1 / GAPS.mean() < rate["upper"]


def test_exports_of_a_process():
    ph.save(ph.arrivals.MAP.poisson(4.0), "fit.json")
    assert run("export fit.json --to line") == "fit = MAP([-4.0], [4.0]);\n"
    assert "D1 = matrix" in run("export fit.json --to r")
