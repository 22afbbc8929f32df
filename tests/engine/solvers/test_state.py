import jax.numpy as jnp
import numpy as np
import pytest

import phjax as ph


class Scripted(ph.AbstractSolver):
    """Gradient descent at the state's rate, with the state changed by `change`."""

    first: object
    change: object
    max_steps: int = 3
    tolerance: float = 0.0

    def init(self, objective, parameters):
        return self.first()

    def step(self, objective, parameters, value, state):
        for _ in range(state.get("repeats", 1)):
            parameters -= state["rate"] * objective.value_and_gradient(parameters)[1]
        return ph.solvers.Step(parameters, objective(parameters), state | self.change(state))


def moved(first, change):
    """The loss has a slope of -1 in the log-rate, which therefore ends at the sum of the rates."""
    solver = Scripted(lambda: first, change)
    return ph.solve(lambda d: jnp.log(d.mean()), ph.Erlang(1), solver).model.log_rates[0]


def test_constants_stay_python_values():
    def change(state):
        assert state["on"] is True and state["name"] == "fixed" and state["unused"] is None
        assert type(state["rate"]) is float
        return {}

    first = {"repeats": 2, "rate": 0.1, "on": True, "name": "fixed", "unused": None}
    assert moved(first, change) == pytest.approx(0.6)
    assert moved(first | {"repeats": np.int64(3), "rate": 0.2}, change) == pytest.approx(1.8)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("first", "change", "total"),
    [
        ({"rate": 1.0, "repeats": 2}, lambda s: {"rate": s["rate"] / 2}, 3.5),
        ({"rate": 1}, lambda s: {"rate": s["rate"] * jnp.array(0.5)}, 1.75),
        # The rate is the same after the first step, and changes only after the second.
        ({"rate": 1.0, "k": 0}, lambda s: {"rate": s["rate"] + s["k"], "k": s["k"] + 1}, 4),
        ({"rate": 1, "k": 0}, lambda s: {"rate": s["rate"] + s["k"], "k": s["k"] + 0.5}, 3.5),
        ({"rate": 1.0, "new": True}, lambda s: {"rate": 2.0 * s["new"], "new": False}, 3),
    ],
)
def test_numbers_that_change_are_carried(first, change, total):
    assert moved(first, change) == pytest.approx(total)


def test_what_cannot_change_is_named():
    with pytest.raises(ph.InputError, match=r"state\['name'\] from 'a' to 'b'"):
        moved({"rate": 1.0, "name": "a"}, lambda s: {"name": "b"})
    with pytest.raises(ph.InputError, match="must keep its structure"):
        moved({"rate": 1.0, "last": None}, lambda s: {"last": jnp.zeros(2)})
    with pytest.raises(TypeError, match=r"changes state\['repeats'\], which is therefore traced"):
        moved({"rate": 1.0, "repeats": 1}, lambda s: {"repeats": s["repeats"] + 1})


def test_in_a_constrained_fit():
    class Halving(ph.AbstractSolver):
        max_steps: int = 500
        tolerance: float = 1e-12

        def init(self, objective, parameters):
            return {"rate": 1.0, "trials": 4}

        def step(self, objective, parameters, value, state):
            rates = state["rate"] * jnp.linspace(0, 2, state["trials"])
            trials = parameters - rates[:, None] * objective.value_and_gradient(parameters)[1]
            values = jnp.stack([objective(trial) for trial in trials])
            best = jnp.nanargmin(values)
            rate = jnp.where(best == 0, state["rate"] / 4, rates[best])
            return ph.solvers.Step(trials[best], values[best], state | {"rate": rate})

    held = ph.constraints.at_most(lambda d: d.mean(), 1.0)
    result = ph.fit([0.5, 1.0, 3.0], init=ph.Erlang(1), solver=Halving(), constraints=held)
    assert result.dist.mean() == pytest.approx(1, rel=1e-4)
