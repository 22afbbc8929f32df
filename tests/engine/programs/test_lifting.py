import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import phjax as ph
from phjax._engine.programs import lifting
from phjax._engine.programs.program import programs_compiled


def test_a_function_is_traced_afresh_for_each_fit():
    wanted = {}

    def loss(dist):
        return (dist.mean() - wanted["mean"]) ** 2

    for wanted["mean"] in (2.0, 5.0):
        assert ph.fit(None, ph.Erlang(2), loss=loss).dist.mean() == pytest.approx(wanted["mean"])


def solved_mean(loss):
    return float(ph.solve(loss, ph.Erlang(1)).dist.mean())


def in_scan(dist, goal):
    return jax.lax.scan(
        lambda total, k: (total + k * (dist.mean() - goal) ** 2, None), 0.0, np.ones(2)
    )[0]


def in_cond(dist, goal):
    return jax.lax.cond(dist.mean() > 0, lambda: (dist.mean() - goal) ** 2, lambda: 0.0)


def in_while(dist, goal):
    reached = jax.vmap(lambda x: jax.lax.while_loop(lambda y: y < goal, lambda y: y + 0.5, x))
    return (dist.mean() - reached(jnp.array([0.0, 1.0])).mean()) ** 2


def in_jit(dist, goal):
    goals = np.full(3, goal)
    return jax.jit(lambda mean: ((mean - goals) ** 2).sum())(dist.mean())


def in_checkpoint(dist, goal):
    return jax.checkpoint(lambda mean: (mean - goal) ** 2)(dist.mean())


def in_derivative_rule(dist, goal):
    @jax.custom_vjp
    def square(mean):
        return (mean - goal) ** 2

    square.defvjp(lambda mean: (square(mean), mean), lambda mean, g: (2 * (mean - goal) * g,))
    return square(dist.mean())


@pytest.mark.slow
@pytest.mark.parametrize(
    "loss", [in_scan, in_cond, in_while, in_jit, in_checkpoint, in_derivative_rule]
)
def test_numbers_in_nested_programs_are_neither_stale_nor_compiled_in(loss):
    assert solved_mean(lambda dist: loss(dist, 2.0)) == pytest.approx(2)
    before = programs_compiled()
    assert solved_mean(lambda dist: loss(dist, 5.0)) == pytest.approx(5)
    assert programs_compiled() == before


@pytest.mark.slow
@pytest.mark.parametrize("stage", ["reading", "running"])
def test_a_trace_that_cannot_be_lifted_is_compiled_plainly_and_afresh(stage, monkeypatch):
    def unknown(*arguments, **options):
        raise KeyError("jaxpr")

    if stage == "reading":
        monkeypatch.setattr(lifting, "_opened", unknown)
    else:
        monkeypatch.setitem(lifting._CONTROL, "while", unknown)
    goal = np.zeros(1)

    def loss(dist):
        return ((dist.mean() - goal) ** 4 + (dist.mean() - float(goal[0])) ** 2).sum()

    def mean(wanted):
        return ph.solve(lambda d: jnp.cosh(d.mean() - wanted), ph.Erlang(1)).dist.mean()

    for goal[0] in (2.0, 5.0):
        assert ph.fit(None, init=ph.Erlang(1), loss=loss).dist.mean() == pytest.approx(goal[0])
    assert jax.jit(jax.value_and_grad(mean))(3.0) == pytest.approx((3, 1), rel=1e-5)


@pytest.mark.slow
def test_programs_that_differ_only_a_little_are_not_confused():
    pairs = [
        (lambda d: (d.mean() ** 2 - 8) ** 2, 8 ** (1 / 2)),
        (lambda d: (d.mean() ** 3 - 8) ** 2, 2),
        (lambda d: (d.mean() / 2 - 3) ** 2, 6),
        (lambda d: (2 / d.mean() - 3) ** 2, 2 / 3),
        (lambda d: (jnp.linalg.solve(np.eye(1) * 2, d.mean()[None])[0] - 1) ** 2, 2),
        (lambda d: (jnp.linalg.solve(np.eye(1) * 3, d.mean()[None])[0] - 1) ** 2, 3),
    ]
    assert [solved_mean(loss) for loss, _ in pairs] == pytest.approx([mean for _, mean in pairs])


@pytest.mark.slow
def test_every_kind_of_extension_reads_its_variables_afresh():
    setting = {}

    class Exponential(ph.AbstractDistribution):
        log_rate: jax.Array

        def logpdf(self, x):
            return self.log_rate + np.log(setting["factor"]) + self.logsf(x)

        def logsf(self, x):
            return -setting["factor"] * jnp.exp(self.log_rate) * x

        def dist(self):
            return self

    class Pull(ph.AbstractLoss):
        def value(self, dist):
            return (dist.mean() - setting["factor"]) ** 2

    class Cap(ph.AbstractConstraint):
        def values(self, dist):
            return dist.mean() * setting["factor"]

        def bounds(self):
            return None, 1.0

    times, pull, cap, model = [1.0, 2.0, 6.0], Pull(), Cap(), Exponential(jnp.zeros(()))
    compiled = []
    for setting["factor"] in (2.0, 5.0):
        factor = setting["factor"]
        assert ph.fit(times, model).model.log_rate == pytest.approx(-np.log(3 * factor), abs=1e-4)
        assert ph.fit(None, ph.Erlang(1), loss=pull).dist.mean() == pytest.approx(factor)
        capped = ph.fit(times, ph.Erlang(1), constraints=cap)
        assert capped.dist.mean() == pytest.approx(1 / factor, rel=1e-5)
        compiled.append(programs_compiled())
    assert compiled[0] == compiled[1]


def test_an_optax_schedule_is_read_afresh():
    def moved(rate):
        solver = ph.solvers.Optax(optax.sgd(lambda step: rate), max_steps=2)
        return ph.solve(lambda d: jnp.log(d.mean()), ph.Erlang(1), solver).model.log_rates[0]

    assert moved(0.1) == pytest.approx(0.1)
    before = programs_compiled()
    assert moved(0.3) == pytest.approx(0.3) and programs_compiled() == before


def test_groups_with_their_own_lambdas_share_a_program():
    def loss(sample):
        goal = float(sample.times.max())
        return lambda dist: (dist.mean() - goal) ** 2

    ph.fit_many({0: [1.0, 2.0]}, ph.Erlang(2), loss=loss)
    before = programs_compiled()
    fits = ph.fit_many({k: [1.0, k] for k in range(3, 7)}, ph.Erlang(2), loss=loss)
    assert [fit.dist.mean() for fit in fits.values()] == pytest.approx([3, 4, 5, 6])
    assert programs_compiled() == before


def test_a_fit_keeps_nothing_of_a_users_function_alive():
    def fit_with_a_closure():
        goal = np.array([2.0])
        ph.fit(None, ph.Erlang(2), loss=lambda dist: ((dist.mean() - goal) ** 2).sum())
        return weakref.ref(goal)

    fit_with_a_closure()
    references = [fit_with_a_closure() for _ in range(3)]
    gc.collect()
    assert [reference() for reference in references] == [None] * 3
