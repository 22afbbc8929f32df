import json

import numpy as np
import pytest
from click.testing import CliRunner
from reference import ROOT

import phjax as ph
from phjax._cli import main

pytestmark = pytest.mark.filterwarnings("ignore::phjax.FitWarning")


def test_a_regressions_horizon_is_saved_and_shown_for_each_row(tmp_path):
    z = np.arange(300) % 5 == 0
    times = np.random.default_rng(0).exponential(np.where(z, 20.0, 1.0))
    fit = ph.regress(ph.Sample(np.minimum(times, 8), event=times < 8), {"z": 1.0 * z}, order=1)
    ph.save(fit, path := tmp_path / "fit.json")
    loaded = ph.load_result(path)
    assert loaded.horizon == 8.0 and str(loaded) == str(fit)
    for row, marked in (("z=0", []), ("z=1", [("mean", None), ("survival", 9.0)])):
        run = CliRunner().invoke(main, ["show", str(path), "--at", row, "--times", "7,9", "--json"])
        answers = [a for a in json.loads(run.stdout)["answers"] if "restricted" not in a["figure"]]
        assert [(a["figure"], a["at"]) for a in answers if a["extrapolated"]] == marked


def test_a_regression_that_was_saved_without_a_horizon_has_none():
    assert ph.load_result(ROOT / "tests/fixtures/format-2-regression.json").horizon is None
