import jax.numpy as jnp
import numpy as np
import pytest
from reference import gamma_times

import phjax as ph
from phjax._engine.programs.program import programs_compiled

TIMES = gamma_times(size=400, shape=3)


def test_sixteen_orders_share_two_programs_and_never_get_worse():
    before = programs_compiled()
    table = ph.sweep(TIMES)
    assert programs_compiled() - before <= 2
    assert [result.order for result in table] == list(range(1, 17))
    assert np.diff([result.loglik for result in table]).min() >= -1e-9
    assert table.best("bic").bic == min(result.bic for result in table)
    assert table.best("loss").loss == pytest.approx(min(result.loss for result in table), 1e-9)


def test_separate_fits_improve_with_the_order():
    """A sweep may fall back on a lower order's fit; `fit` has only its search."""
    table = ph.sweep(TIMES, range(3, 9))
    alone = [ph.fit(TIMES, order=order).loglik for order in range(3, 9)]
    assert np.diff(alone).min() > 0
    np.testing.assert_allclose([result.loglik for result in table], alone, atol=1e-3)


def test_held_out_likelihood():
    fresh = gamma_times(seed=1, shape=3)
    table = ph.sweep(TIMES, [1, 3], holdout=fresh)
    assert table.records()[1]["heldout"] == pytest.approx(float(table[1].dist.logpdf(fresh).sum()))
    assert table.best("heldout").order == 3
    assert 270 < ph.sweep(TIMES, [1], holdout=0.25)[0].n_observations < 330


@pytest.mark.slow
def test_the_order_is_chosen_by_bic_and_the_edge_is_named():
    result = ph.fit(TIMES)
    assert result.order == 3 and "chosen by BIC" in str(result) and "edge" not in str(result)
    with pytest.warns(ph.FitWarning) as caught:
        assert ph.fit(gamma_times(size=2000, shape=40), effort="quick").order == 16
    assert any("edge of the range" in str(warning.message) for warning in caught)


@pytest.mark.slow
def test_any_loss_and_constraints():
    mean = ph.constraints.equal(lambda d: d.mean(), 5.0)
    models = [ph.CF1, ph.HyperExponential]
    table = ph.sweep(
        TIMES, [1, 2, 3], models, loss=ph.losses.cdf_area(TIMES), constraints=[mean], effort="quick"
    )
    np.testing.assert_allclose([result.dist.mean() for result in table], 5.0, rtol=1e-6)
    assert np.diff(np.reshape([result.loss for result in table], (2, 3))).max() <= 1e-12


def test_a_failed_candidate_spoils_nothing():
    def loss(dist):
        return (dist.mean() - 2) ** 2 * (jnp.nan if dist.order == 2 else 1)

    with pytest.warns(ph.FitWarning, match="Erlang of order 2 failed"):
        table = ph.sweep(None, [1, 2, 3], [ph.Erlang], loss=loss)
    assert [result.order for result in table] == [1, 3]
    assert "NaN" in table.failures["Erlang of order 2"] and "order 2 failed" in str(table)
