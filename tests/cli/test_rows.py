import numpy as np
import pytest

import phjax as ph
from phjax._cli.rows import parse_row

LEVELS = ["Card, stored", "Card", "a,x=1", "007", "7", "nan", " padded ", "<=5", "True", "1e3"]
ROW = np.arange(120)
COLUMNS = {
    "pay, how": np.array(LEVELS)[ROW % 10],
    "x": np.sin(ROW),
    "site": ROW % 3 * 10,
    "flag": ROW % 7 < 3,
}
TIMES = np.random.default_rng(0).exponential(size=120)


@pytest.fixture(scope="module")
def fit():
    return ph.regress(TIMES, COLUMNS, order=1, formula="C(`pay, how`) + x + C(site) + flag")


@pytest.mark.parametrize("level", LEVELS)
def test_any_level_can_be_named(level, fit):
    wanted = {"pay, how": level, "x": 2.0, "site": 10.0, "flag": 1.0}
    assert parse_row(f"pay, how={level},x=2,site=10,flag=True", fit) == wanted
    assert parse_row(f"x = 2, site=10, flag=1,pay, how={level}", fit) == wanted


@pytest.mark.parametrize(
    ("at", "message"),
    [
        (None, "give one row's covariates"),
        ("x", "give one row's covariates"),
        ("x=1,x=2", "'x' twice"),
        ("x=1,site=10,flag=0,pay, how=7.0", "category '7.0', which the fit has not seen"),
        ("x=1,5,site=10,flag=0,pay, how=7", "labels"),
    ],
)
def test_a_bad_row_is_named(at, message, fit):
    with pytest.raises(ph.InputError, match=message):
        fit.predict(parse_row(at, fit))


@pytest.mark.parametrize(("text", "number"), [("5%", 5), ("$1,250.50", 1250.5), ("2h", 7200)])
def test_a_number_may_be_written_as_in_a_file(text, number, fit):
    assert parse_row(f"x={text},flag=0", fit) == {"x": number, "flag": 0}
