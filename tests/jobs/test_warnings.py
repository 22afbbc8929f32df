import dataclasses
import io
import pickle
import warnings

import numpy as np
import pytest

import phjax as ph


@pytest.mark.parametrize(
    "call",
    [
        lambda: ph.fit([3.0], order=2),
        lambda: ph.fit_many({"bad": [-1.0]}, order=1),
        lambda: ph.algebra.reduce(ph.Erlang(9).dist(), 2),
        lambda: ph.read(io.BytesIO(b"time\n1\nNA\n"), drop_missing=True),
    ],
)
def test_a_warning_points_at_the_callers_line(call):
    with pytest.warns(ph.FitWarning) as caught:
        call()
    assert {warning.filename for warning in caught} == {__file__}


RNG = np.random.default_rng(0)
GAMMA, DOSE = RNG.gamma(2.0, size=400), RNG.normal(size=400)
TWO_MODES = np.append(RNG.gamma(4.0, size=500), RNG.gamma(400.0, 0.1, size=500))
CUT_SHORT = ph.Sample(np.minimum(GAMMA, 0.8), event=GAMMA < 0.8)


def interval_of_an_unconverged_fit():
    with warnings.catch_warnings(action="ignore"):
        result = dataclasses.replace(ph.fit(GAMMA, order=1), status=ph.Status.MAX_STEPS)
    ph.delta_method(lambda dist: dist.mean(), result, GAMMA)


@pytest.mark.parametrize(
    ("kind", "words", "call"),
    [
        ("data", "left out", lambda: ph.read(io.BytesIO(b"time\n1\nNA\n"), drop_missing=True)),
        ("data", "rounded", lambda: ph.fit(np.ceil(GAMMA), order=2)),
        ("data", "rounded", lambda: ph.regress(np.ceil(GAMMA), {"dose": DOSE}, order=1)),
        ("status", "steps", lambda: ph.fit(GAMMA, order=3, solver=ph.solvers.BFGS(max_steps=1))),
        ("misfit", "too low", lambda: ph.fit(GAMMA + 9, order=2)),
        ("misfit", "Moment", lambda: ph.fit(ph.Moments([1.0, 5.0]), order=1)),
        ("rejected", "rejects", lambda: ph.fit(TWO_MODES, order=2)),
        ("rejected", "rejects", lambda: ph.regress(GAMMA + 1, {"dose": DOSE}, order=1)),
        ("extrapolated", "beyond", lambda: ph.fit(CUT_SHORT, order=2)),
        ("extrapolated", "beyond", lambda: ph.regress(CUT_SHORT, {"dose": DOSE}, order=1)),
        ("unfitted", "bad", lambda: ph.fit_many({"bad": [-1.0]}, order=1)),
        ("interval", "did not converge", interval_of_an_unconverged_fit),
    ],
)
def test_a_warning_carries_its_kind(kind, words, call):
    with pytest.warns(ph.FitWarning, match=words) as caught:
        call()
    assert {each.message.kind for each in caught if words in str(each.message)} == {kind}


def test_kinds_survive_the_journey_to_another_process():
    with pytest.warns(ph.FitWarning) as caught:
        result = ph.fit([3.0], order=2)
    assert pickle.loads(pickle.dumps(caught[0].message)).kind == "misfit"
    assert pickle.loads(pickle.dumps(result))._warnings_with_kinds[0].kind == "misfit"


def test_the_warnings_that_a_result_keeps_are_plain_strings():
    with pytest.warns(ph.FitWarning):
        result = ph.fit([2.0, 2.0], order=1)
    assert {type(each) for each in result.warnings} == {str}
