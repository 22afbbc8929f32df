import pytest

import phjax as ph


def test_a_function_is_traced_afresh_for_each_fit():
    wanted = {}

    def loss(dist):
        return (dist.mean() - wanted["mean"]) ** 2

    for wanted["mean"] in (2.0, 5.0):
        assert ph.fit(None, ph.Erlang(2), loss=loss).dist.mean() == pytest.approx(wanted["mean"])
