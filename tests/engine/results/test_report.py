import math

import numpy as np
import pytest
from reference import gamma_times, plain_loglik
from scipy import linalg, optimize

import phjax as ph
from phjax import losses

TIMES = gamma_times(shape=1.6)


def terms_by_scipy(dist):
    """Each weighted term of the hybrid loss, from the matrix alone."""
    alpha, T = np.asarray(dist.alpha), np.asarray(dist.T)
    moments = [
        math.factorial(k) * (alpha @ np.linalg.matrix_power(-T, -k)).sum() for k in (1, 2, 3)
    ]
    errors = np.log(moments) - np.log([np.mean(TIMES**k) for k in (1, 2, 3)])
    return {
        "nll": -plain_loglik(dist, TIMES, TIMES) / len(TIMES),
        "moments": 10 * np.sum(np.square(errors)),
        "custom": ((alpha @ linalg.expm(5 * T)).sum() - 0.01) ** 2,
    }


def test_a_hybrid_fit_reports_the_figures_that_scipy_finds_for_it():
    def custom(dist):
        return (dist.sf(5.0) - 0.01) ** 2

    loss = losses.nll(TIMES) + 10 * losses.moments(TIMES, 3) + custom
    result = ph.fit(TIMES, ph.Coxian(3), loss=loss)
    terms = terms_by_scipy(result.dist)
    loglik = -len(TIMES) * terms["nll"]
    assert result.terms == pytest.approx(terms, rel=1e-8)
    assert result.loss == pytest.approx(sum(terms.values()), rel=1e-9)
    assert result.loglik == pytest.approx(loglik, rel=1e-9)
    # A Coxian of order 3 has three rates and two chances to go on.
    assert result.aic == pytest.approx(2 * 5 - 2 * loglik)
    assert result.bic == pytest.approx(math.log(len(TIMES)) * 5 - 2 * loglik)

    def at_speed(factor):
        return sum(terms_by_scipy(ph.PH(result.dist.alpha, factor * result.dist.T)).values())

    best = optimize.minimize_scalar(at_speed, bounds=(0.8, 1.25), options={"xatol": 1e-6})
    assert best.x == pytest.approx(1, abs=1e-4)
    assert result.loss < sum(terms_by_scipy(ph.fit(TIMES, order=3).dist).values())
