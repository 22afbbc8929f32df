import json

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from processes import BURSTY, approx, bursty_trace

import phjax as ph
from phjax import _cli

ERLANG = ph.PH([1.0, 0.0], [[-4.0, 4.0], [0.0, -4.0]])


def invoked(line):
    return CliRunner().invoke(_cli.main, line.split())


def run(line):
    result = invoked(line)
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout) if "--json" in line else result.stdout


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ph.save(BURSTY, "arrivals.json")
    ph.save(ERLANG, "service.json")


def test_the_call_centre_of_erlangs_formula():
    """The published example: 100 calls of 3 minutes in half an hour, and 80% within 20 seconds."""
    record = run("queue 100/30min 3min --within 20s --share 80% --servers 10-14 --json")
    assert record["fewest_servers"] == {"model": 14} and record["unit"] == "seconds"
    assert record["rows"][0]["model"] is None
    assert record["rows"][1]["model"]["waiting_share"] == approx(0.6821, abs=1e-4)
    assert record["rows"][-1]["model"]["within"] == approx(0.888, abs=1e-3)
    assert "unstable" in run("queue 100/30min 3min --servers 10-11")


def test_saved_fits_with_a_trace_and_a_waiting_room():
    np.savetxt("gaps.csv", bursty_trace(1, 50_000).gaps)
    line = "queue arrivals.json service.json --trace gaps.csv --waiting-room 3 --within 0.2"
    record = run(f"{line} --json")
    for row in record["rows"]:
        queue = ph.queues.map_ph_c(BURSTY, ERLANG, row["servers"], row["servers"] + 3)
        assert row["model"]["lost_share"] == approx(queue.lost_share)
        assert (
            abs(row["replay"]["within"] - row["model"]["within"])
            < 4 * row["replay"]["stderr"]["within"]
        )
        assert (row["model"]["within"] >= 0.95) == (
            row["servers"] >= record["fewest_servers"]["model"]
        )
    assert record["fewest_servers"]["poisson"] < record["fewest_servers"]["model"]
    assert record["warnings"] == [] and "replay's lost" in run(line)


def test_a_wrong_model_is_doubted():
    np.savetxt("gaps.csv", bursty_trace().gaps)
    ph.save(ph.arrivals.MAP.poisson(BURSTY.rate()), "poisson.json")
    assert "disagree" in run("queue poisson.json service.json --trace gaps.csv")


def test_a_service_with_too_many_states_is_replaced_aloud():
    ph.save(ph.least_variable(20, 10.0), "regular.json")
    record = run("queue 2 regular.json --servers 22 --json")
    assert record["rows"][0]["model"]["service_order"] == 3
    assert "too long" in record["warnings"][0]


@pytest.mark.slow
def test_one_log_with_dates_and_with_services_in_another_unit():
    seconds = 600 * np.append(0, bursty_trace().gaps.cumsum())
    minutes = np.random.default_rng(0).gamma(2, 2.5, len(seconds))
    opened = pd.Timestamp("2025-01-01") + pd.to_timedelta(seconds, "s")
    pd.DataFrame({"opened": opened, "work_minutes": minutes}).to_csv("log.csv", index=False)
    record = run("queue log.csv log.csv --service work_minutes --within 2min --max-order 2 --json")
    assert record["unit"] == "seconds" and record["within"] == 120 and not record["notes"]
    truth = ph.queues.fewest_servers(BURSTY, ERLANG, 0.2)
    assert record["fewest_servers"]["model"] == record["fewest_servers"]["replay"] == truth

    run("arrivals log.csv --auto --max-order 2 --unit hours -o fit.json")
    again = run("queue fit.json 5min --trace log.csv --servers 3 --json")
    assert again["unit"] == "hours" and again["rows"][0]["load"] == approx(1.25 / 3, rel=0.15)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("1 0.5 --within 30s", "no unit of time"),
        ("1 0.5 --within soon", "--within takes"),
        ("1 0.5 --share 95", "between 0 and 1"),
        ("1 0.5 --servers 0-3", "--servers takes"),
        ("1s 0.5", "Write a Poisson rate"),
        ("2 3min", "arrivals have no unit"),
        ("2/min 3", "--service-unit"),
        ("1 0", "positive"),
        ("service.json arrivals.json", "must come first"),
        ("1 0.5 --trace service.json", "goes with a saved fit"),
        ("arrivals.json 0.1 -o arrivals.json", "never overwritten"),
        ("missing.csv 0.1", "No such file"),
    ],
)
def test_refusals(line, message):
    result = invoked(f"queue {line}")
    assert result.exit_code == 1 and message in result.output


@pytest.mark.parametrize("given", ["2 3min --unit minutes", "120/h 180s", "2/min 3 --unit minutes"])
def test_a_rate_and_a_service_meet_in_one_unit(given):
    (row,) = run(f"queue {given} --servers 8 --json")["rows"]
    assert row["load"] == approx(0.75)


def test_a_large_waiting_room_takes_a_simpler_service():
    record = run("queue 30 service.json --servers 20 --waiting-room 60 --json")
    assert record["rows"][0]["model"]["service_order"] == 1
    assert "is 1 in place of 0.5" in record["warnings"][0]


@pytest.fixture
def log():
    """Arrivals at the rate 2.5 a minute, with services of 30 seconds, saved as a process too."""
    arrived = np.append(0, bursty_trace().gaps.cumsum())
    columns = {"Arrival (min)": arrived, "service_s": 30.0, "time": arrived}
    columns["service_s"] = np.random.default_rng(0).exponential(30.0, len(arrived))
    pd.DataFrame(columns | {"status": np.arange(len(arrived)) % 2}).to_csv("log.csv", index=False)


@pytest.mark.usefixtures("log")
def test_units_come_from_headings_and_a_guessed_column_is_named():
    line = "queue arrivals.json log.csv --trace log.csv --timestamp 1 --servers 3 --effort quick"
    record = run(f"{line} --service 2 --event none --json")
    assert record["unit"] == "minutes" and record["rows"][0]["load"] == approx(1.25 / 3, rel=0.05)
    assert "--event none" in run(f"{line} --service 2")
    assert "heading says minutes" in invoked(f"{line} --service 2 --unit s").output
    assert "cannot be the service too" in invoked(f"{line} --timestamp time").output
