"""Whatever a saved file holds, each use of it gives a result or a clear refusal."""

import contextlib
import copy
import json
import math
import warnings

import numpy as np
import pytest
from click.testing import CliRunner
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import ROOT

import phjax as ph
from phjax import _cli

FIXTURES = ROOT / "tests/fixtures"
RECORDS = [json.loads(path.read_text()) for path in sorted(FIXTURES.glob("*.json"))]
RECORDS += [
    json.loads(line)["file"]
    for line in (FIXTURES / "format-2-formulas.jsonl").read_text().splitlines()[1:3]
]
ROW = {"arm": "new", "karno": 55, "x": 1, "y": 0, "2nd": 0.5, "g": "a", "wait time": 1.5}
REMOVED = object()
ODD_VALUES = [
    *(REMOVED, None, True, 0, -1, 2, 10**9, 10**400, 1e308, -1e308, 1e-320, math.nan, math.inf),
    *("", "x", "\x1b]0;title\x07", "\ud800", [], [[]], [10**9], [None], ["x"], {}, {"pairs": 1}),
]


def places_in(value, place=()):
    """The path to each part of a record; in a long list, only to the first two."""
    if isinstance(value, dict | list):
        for key in list(value) if isinstance(value, dict) else range(min(len(value), 2)):
            yield (*place, key)
            yield from places_in(value[key], (*place, key))


def damaged(record, place, value):
    parent = record = copy.deepcopy(record)
    for key in place[:-1]:
        parent = parent[key]
    if value is REMOVED:
        del parent[place[-1]]
    else:
        parent[place[-1]] = value
    return record


def use_every_way(path, record):
    group = next(iter(record["results"])) if "results" in record else None
    with contextlib.suppress(ph.InputError):
        dist = ph.load(path, group=group)
        assert not np.isnan((dist.gap() if isinstance(dist, ph.arrivals.MAP) else dist).sf(1.0))
    with contextlib.suppress(ph.InputError):
        fit = ph.load_result(path, group=group)
        assert str(fit).replace("\n", "").isprintable()
        ph.save(fit, path.with_name("again.json"))
        if isinstance(fit, ph.Regression):
            assert not np.isnan(fit.predict(ROW).sf(1.0))
        elif fit.trade_off is not None:
            assert str(fit.trade_off).replace("\n", "").isprintable()
            fit.trade_off.up_to(2)
    flags = ["--group", group] if group else []
    if "regression" in record:
        flags += ["--at", ",".join(f"{name}={value}" for name, value in ROW.items())]
    for command in (["show", "--times", "1"], ["sample"], ["export", "--to", "r"]):
        run = CliRunner().invoke(_cli.main, [*command, str(path), *flags], catch_exceptions=False)
        assert run.exit_code in (0, 1) and run.output.replace("\n", "").isprintable()
        assert "fault in phjax" not in run.output, run.output


@settings(max_examples=250)
@given(st.data())
def test_any_one_part_may_be_damaged(tmp_path_factory, data):
    record = data.draw(st.sampled_from(RECORDS))
    place = data.draw(st.sampled_from(list(places_in(record))))
    path = tmp_path_factory.mktemp("damaged") / "fit.json"
    path.write_text(json.dumps(damaged(record, place, data.draw(st.sampled_from(ODD_VALUES)))))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        use_every_way(path, record)


@settings(max_examples=100)
@given(st.sampled_from(RECORDS), st.floats(0, 1), st.integers(0, 3), st.binary(max_size=3))
def test_any_bytes_may_be_damaged(tmp_path_factory, record, where, removed, added):
    content = json.dumps(record).encode()
    cut, path = int(where * len(content)), tmp_path_factory.mktemp("damaged") / "fit.json"
    path.write_bytes(content[:cut] + added + content[cut + removed :])
    use_every_way(path, record)


def test_the_releases_automatic_fit_keeps_its_table(tmp_path):
    saved = json.loads((FIXTURES / "format-1-automatic.json").read_text())
    ph.save(ph.load_result(FIXTURES / "format-1-automatic.json"), tmp_path / "again.json")
    fit = ph.load_result(tmp_path / "again.json")
    assert fit.trade_off.records() == saved["table"]
    assert fit.trade_off.classical == saved["classical"]
    assert fit.trade_off.best().dist is fit.dist
    assert len(ph.plots.trade_off(fit).get_lines()[0].get_xdata()) == len(saved["table"])
    with pytest.raises(ph.InputError, match="only the figures.*max_order=2"):
        fit.trade_off.up_to(2)
