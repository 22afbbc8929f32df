import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import gamma_times

import phjax as ph

TIMES = gamma_times(size=50)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_loss_that_falls_for_ever_is_unbounded(sign):
    with pytest.warns(ph.FitWarning, match="no minimum"):
        result = ph.fit(None, ph.Erlang(2), loss=lambda d: sign * jnp.log(d.mean()))
    assert result.status == "unbounded"


@pytest.mark.parametrize(
    ("model", "loss"),
    [
        (ph.Erlang(2), lambda d: 0 * d.mean()),
        (ph.Erlang(2), lambda d: (jnp.floor(d.mean()) - 1000.5) ** 2),
        (ph.Erlang(2), ph.losses.nll(TIMES) + (lambda d: (jnp.floor(d.mean()) - 1000) ** 2)),
    ],
    ids=["constant", "steps", "steps in one term"],
)
def test_a_loss_with_no_slope_is_flat(model, loss):
    with pytest.warns(ph.FitWarning, match="nothing to follow"):
        assert ph.fit(TIMES, model, loss=loss).status == "flat"


def test_a_hinge_that_is_met_and_a_constant_term_are_converged():
    def hinge(dist):
        return jnp.maximum(dist.mean() - 1, 0) ** 2

    assert ph.fit(TIMES, ph.Erlang(2), loss=hinge).converged
    assert ph.fit(TIMES, ph.Erlang(2), loss=ph.losses.nll(TIMES) + (lambda d: 5.0)).converged


@pytest.mark.slow
def test_solve_says_so_too():
    def converged(slope, bend):
        def loss(dist):
            return 1 + slope * jnp.log(dist.mean()) + bend * jnp.log(dist.mean()) ** 2

        return ph.solve(loss, ph.Erlang(1)).converged

    cases = np.array([[-1.0, 1], [-1, 0], [0, 0]])
    assert jax.vmap(converged)(*cases.T).tolist() == [True, False, False]
    assert [bool(converged(*case)) for case in cases] == [True, False, False]


@pytest.mark.parametrize("seed", [0, 1])
def test_a_loss_that_runs_off_through_a_vanishing_weight(seed):
    with pytest.warns(ph.FitWarning, match="no minimum"):
        ph.fit(TIMES, order=2, loss=lambda d: -d.std() / d.mean(), seed=seed)
