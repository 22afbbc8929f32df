import optax
import pytest
from grid import LOSSES, TARGETS, label

import phjax as ph
from phjax import solvers

SQUARES = ("moments", "tail", "orthogonal")


ADAM = solvers.Optax(optax.adam(optax.cosine_decay_schedule(0.05, 300)), max_steps=300)


SOLVERS = {
    "lbfgs": solvers.LBFGS(),
    "em": solvers.EM(),
    "lm": solvers.LevenbergMarquardt(),
    "adam": ADAM,
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The solver ran out of steps")
@pytest.mark.parametrize("solver_name", SOLVERS)
@pytest.mark.parametrize("loss_name", ["nll", "moments", "cdf_area"])
def test_every_solver_with_each_kind_of_model_and_loss(solver_name, loss_name):
    target, solver = TARGETS["density"], SOLVERS[solver_name]
    loss = LOSSES[loss_name](target)
    if (solver_name == "em" and loss_name != "nll") or (
        solver_name == "lm" and loss_name not in SQUARES
    ):
        with pytest.raises(ValueError, match="Use the default solver"):
            ph.fit(target, order=3, loss=loss, solver=solver)
        return
    for model in (ph.Coxian(3), ph.HyperErlang((1, 2))):
        best = ph.fit(target, model, loss=loss, effort="quick")
        result = ph.fit(target, init=model, loss=loss, solver=solver)
        assert label(result.model) == label(model)
        assert result.history[0] > result.history[-1]
        assert result.loss < best.loss + 0.05 * (result.history[0] - best.loss)
