import pytest
from reference import gamma_times

import phjax as ph
from phjax import solvers

TIMES = gamma_times(shape=1.6)


def test_unconverged_is_said_and_init_continues():
    with pytest.warns(ph.FitWarning, match="ran out of steps"):
        early = ph.fit(TIMES, init=ph.Coxian(3), solver=solvers.BFGS(max_steps=3))
    assert early.status == "max_steps" and len(early.history) == 3
    later = ph.fit(TIMES, init=early, solver=solvers.BFGS())
    assert later.history[0] == pytest.approx(early.history[-1])
    assert later.converged and later.loglik > early.loglik
    wider = ph.fit(TIMES, ph.General(4), init=later.dist)
    assert wider.loglik >= later.loglik - 1e-6
