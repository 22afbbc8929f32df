import io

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
