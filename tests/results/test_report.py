import pytest
from reference import gamma_times

import phjax as ph
from phjax import losses

TIMES = gamma_times(shape=1.6)


def test_hybrid_loss_reports_each_term():
    def custom(dist):
        return (dist.sf(5.0) - 0.01) ** 2

    loss = losses.nll(TIMES) + 10 * losses.moments(TIMES, 3) + custom
    result = ph.fit(TIMES, ph.Coxian(3), loss=loss)
    assert result.terms["nll"] == pytest.approx(-result.loglik / len(TIMES))
    assert result.terms["custom"] == pytest.approx(float(custom(result.dist)))
    assert result.loss == pytest.approx(sum(result.terms.values()))
    assert result.loss < loss(ph.fit(TIMES, order=3).dist)
