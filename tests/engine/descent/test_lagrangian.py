import numpy as np
import pytest
from reference import gamma_times
from scipy import optimize, stats

import phjax as ph
from phjax import constraints

TIMES = gamma_times(shape=1.6)


def label(model):
    return type(model).__name__


@pytest.mark.slow
@pytest.mark.parametrize("model", [ph.CF1(4), ph.General(4), ph.HyperErlang((2, 2, 4))], ids=label)
def test_moments_held_to_their_tolerance(model):
    result = ph.fit(TIMES, model, constraints=[constraints.moments(TIMES, 3, rtol=1e-6)])
    assert result.converged
    for k in (1, 2, 3):
        assert result.dist.moment(k) == pytest.approx(np.mean(TIMES**k), rel=1e-6)
    assert 0 < ph.fit(TIMES, model).loglik - result.loglik < 2


@pytest.mark.slow
def test_inequalities_against_slsqp():
    bounds = [
        constraints.at_most(lambda d: d.sf(8.0), 0.02),
        constraints.at_least(lambda d: d.mean(), 0.1),
    ]
    result = ph.fit(TIMES, ph.HyperErlang((1, 2)), constraints=bounds)

    def curve(name, v, x):
        parts = [getattr(stats.gamma(k, scale=v[k]), name)(x) for k in (1, 2)]
        return v[0] * parts[0] + (1 - v[0]) * parts[1]

    other = optimize.minimize(
        lambda v: -np.log(curve("pdf", v, TIMES)).mean(),
        [0.3, 1.5, 1.5],
        bounds=[(0, 1), (0.1, 9), (0.1, 9)],
        constraints={"type": "ineq", "fun": lambda v: 0.02 - curve("sf", v, 8.0)},
        tol=1e-12,
    )
    assert result.converged and 0.0199 < result.dist.sf(8.0) <= 0.02
    assert result.loss <= other.fun + 1e-6


@pytest.mark.slow
def test_impossible_constraints_say_by_how_much():
    with pytest.warns(ph.FitWarning, match="could not be met"):
        result = ph.fit(
            TIMES,
            ph.Erlang(2),
            constraints=constraints.at_most(lambda d: d.var() / d.mean() ** 2, 0.25),
        )
    assert result.status == "infeasible" and not result.converged
    assert result.violations == {"custom": pytest.approx(1.0)}
