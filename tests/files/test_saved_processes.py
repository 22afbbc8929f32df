import dataclasses
import json

import numpy as np
import pytest
from processes import BURSTY, bursty_trace
from reference import ROOT

import phjax as ph

FIXTURE = ROOT / "tests" / "fixtures" / "format-3-arrivals.json"


def test_format_3_opens_whole():
    result = ph.load_result(FIXTURE)
    assert result.model.model.shapes == (1, 2) and result.n_parameters == 3 and result.converged
    assert result.dist.loglik(bursty_trace()) == pytest.approx(result.loglik, abs=1e-9)
    np.testing.assert_allclose(result.model.dist().D1, ph.load(FIXTURE).D1, rtol=1e-12)


def test_a_process_and_a_result_come_back_as_they_were(tmp_path):
    ph.save(BURSTY, path := tmp_path / "fit.json")
    np.testing.assert_array_equal(ph.load(path).D0, BURSTY.D0)
    ph.save(result := ph.load_result(FIXTURE), path)
    assert str(ph.load_result(path)) == str(result)


@pytest.mark.parametrize("key", list(json.loads(FIXTURE.read_text())))
@pytest.mark.parametrize("damage", [None, "x", -1, [[1.0]], {}, [[True]]])
def test_any_damage_is_refused_or_harmless(key, damage, tmp_path):
    (path := tmp_path / "fit.json").write_text(
        json.dumps(json.loads(FIXTURE.read_text()) | {key: damage})
    )
    try:
        result = ph.load_result(path)
    except ph.InputError as error:
        assert "Cannot load" in str(error)
    else:
        np.testing.assert_array_equal(result.dist.D0, ph.load(FIXTURE).D0)
        assert "order 3" in str(result)


def test_an_automatic_fit_of_format_3_opens_whole():
    result = ph.load_result(FIXTURE.with_name("format-3-automatic.json"))
    assert [row["order"] for row in result.trade_off.records()] == [1, 2]
    assert result.trade_off.records()[0]["queue"] > 5
    for fit in result.trade_off:
        assert fit.dist.loglik(bursty_trace()) == pytest.approx(fit.loglik, abs=1e-9)


def test_a_result_of_a_users_own_family_is_refused_with_the_way_out(tmp_path):
    own = dataclasses.replace(ph.load_result(FIXTURE), dist=np.float64(2.0))
    with pytest.raises(ph.InputError, match="pickle it"):
        ph.save(own, tmp_path / "fit.json")
