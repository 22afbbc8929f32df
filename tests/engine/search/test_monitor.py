"""Ctrl-C in a single fit."""

import itertools

import pytest
from reference import gamma_times

import phjax as ph
from phjax._jobs.deadline import Deadline

TIMES = gamma_times(shape=3)


def interrupt_after(calls, monkeypatch):
    count = itertools.count()

    def check(self):
        if next(count) == calls:
            raise KeyboardInterrupt

    monkeypatch.setattr(Deadline, "check", check)


@pytest.mark.parametrize("model", [ph.CF1, ph.Coxian, ph.HyperErlang])
def test_it_returns_the_best_so_far(model, monkeypatch):
    exponential = ph.fit(TIMES, order=1)
    interrupt_after(5, monkeypatch)
    with pytest.warns(ph.FitWarning, match="interrupted"):
        result = ph.fit(TIMES, model, order=8)
    assert result.status == "interrupted" and result.order == 8
    assert result.loglik == pytest.approx(float(result.dist.logpdf(TIMES).sum()))
    assert ph.fit(TIMES, init=result).loglik + 1e-9 >= result.loglik > exponential.loglik + 1


def test_a_fit_inside_longer_work_passes_it_on(monkeypatch):
    interrupt_after(1, monkeypatch)
    with pytest.raises(KeyboardInterrupt):
        ph.match_moments([1, 2.5, 11, 70, 600])
