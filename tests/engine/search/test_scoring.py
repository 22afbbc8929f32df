import itertools

import jax
import numpy as np
import pytest

import phjax as ph


def test_a_function_that_changes_from_call_to_call_is_not_called_converged():
    goals = itertools.count(2.0)
    with pytest.warns(ph.FitWarning, match="same value each time"):
        result = ph.fit(None, ph.Erlang(2), loss=lambda dist: (dist.mean() - next(goals)) ** 2)
    assert result.status == "inexact"


def test_a_function_that_differs_when_traced_is_not_called_converged():
    def loss(dist):
        return (dist.mean() - (2.0 if isinstance(dist.alpha, jax.core.Tracer) else 3.0)) ** 2

    with pytest.warns(ph.FitWarning, match="traced or not"):
        result = ph.fit(None, order=2, loss=loss)
    assert not result.converged and result.loss == pytest.approx(1)


def test_rounding_in_large_units_raises_no_alarm():
    times = 1e13 * np.array([1.0, 2.0, 6.0])
    result = ph.fit(times, ph.Erlang(2), loss=lambda dist: (dist.mean() - 4.1e13) ** 2)
    assert result.converged and result.dist.mean() == pytest.approx(4.1e13)
