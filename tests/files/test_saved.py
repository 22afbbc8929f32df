import json
import os

import equinox as eqx
import numpy as np
import pytest
from reference import ROOT, erlang, random_dph, random_ph

import phjax as ph

FIXTURES = ROOT / "tests" / "fixtures"


GOOD = {"format_version": 1, "alpha": [1.0], "T": [[-1.0]]}
EXTENDED = GOOD | {"format_version": 2, "transform": None, "delay": 0, "cured_share": 0}


@pytest.mark.parametrize(
    "dist", [random_ph(0, 4, spread=9.0, mass=0.9), random_dph(0, 3, step=0.1)]
)
def test_save_and_load_are_exact(dist, tmp_path):
    ph.save(dist, tmp_path / "fit.json")
    loaded = ph.load(tmp_path / "fit.json")
    assert type(loaded) is type(dist) and loaded.mean() == dist.mean()
    assert eqx.tree_equal(loaded, dist)
    assert os.listdir(tmp_path) == ["fit.json"]


def test_files_of_format_1_still_open():
    assert ph.load(FIXTURES / "format-1-result.json").mean() == pytest.approx(132.7, rel=1e-2)
    assert ph.load(FIXTURES / "format-1-discrete.json").pmf(0.1) == 0.5 * 0.25 + 0.25 * 0.875
    assert ph.load(FIXTURES / "format-1-groups.json", group="b").mean() == pytest.approx(8)


def test_an_extended_fit_of_format_2_still_opens():
    result = ph.load_result(FIXTURES / "format-2-extended.json")
    dist = result.dist
    hazard = -dist.base.T[0, 0] * ((3 - dist.delay) / dist.transform.scale) ** dist.transform.shape
    assert dist.sf(3.0) == pytest.approx(
        dist.cured_share + (1 - dist.cured_share) * np.exp(-hazard)
    )
    assert (dist.delay, dist.cured_share) == pytest.approx((0.991, 0.2848), rel=1e-3)
    assert result.model.dist().sf(3.0) == pytest.approx(dist.sf(3.0))


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def fail(_):
        raise OSError(28, "No space left on device")

    ph.save(erlang(1), tmp_path / "fit.json")
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(OSError, match="fit.json"):
        ph.save(erlang(2), tmp_path / "fit.json")
    assert ph.load(tmp_path / "fit.json").order == 1 and os.listdir(tmp_path) == ["fit.json"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (json.dumps(GOOD)[:-5], "damaged"),
        ("[" * 100000, "damaged"),
        ("[]", "format_version"),
        (GOOD | {"format_version": 4}, "newer.*Upgrade"),
        (GOOD | {"format_version": True}, "format_version"),
        (GOOD | {"alpha": ["1"]}, "other than numbers"),
        (GOOD | {"alpha": [10**400]}, "too large"),
        (GOOD | {"alpha": [0.0] * 5000}, "limit"),
        (GOOD | {"T": [[float("nan")]]}, "finite"),
        (GOOD | {"T": [[1.0]]}, "diagonal"),
        (GOOD | {"T": 3}, "list of rows"),
        (GOOD | {"B": [[0.5]]}, "one matrix"),
        (GOOD | {"results": 3}, "--group"),
        (EXTENDED | {"transform": {"name": "cubic"}}, "unknown"),
        (EXTENDED | {"transform": {"name": "weibull", "scale": 1}}, "shape is missing"),
        (EXTENDED | {"cured_share": 1}, "below 1"),
        (EXTENDED | {"delay": None}, "delay is missing"),
    ],
    ids=range(17),
)
def test_damaged_hostile_and_newer_files(content, message, tmp_path):
    (tmp_path / "fit.json").write_text(content if isinstance(content, str) else json.dumps(content))
    with pytest.raises(ValueError, match=f"Cannot load.*{message}"):
        ph.load(tmp_path / "fit.json")
