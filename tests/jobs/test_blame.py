"""A user's exception arrives as itself, with its traceback."""

import multiprocessing
import traceback
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import jax.numpy as jnp
import numpy as np
import optax
import pytest
from reference import gamma_times

import phjax as ph
from phjax._durations.kernels.continuous import ContinuousKernel
from phjax._jobs.blame import unless_refused

TIMES = gamma_times(size=30)


def broken_things():
    """Local, so that they travel to another process by value."""

    class Mine(ValueError):
        def __init__(self, code, detail):
            super().__init__(f"{code}: {detail}")
            self.code = code

    def broken(*_):
        raise Mine(7, "my own fault")

    class Model(ph.AbstractRepresentation):
        log_rates: jnp.ndarray

        def dist(self):
            return broken()

    return Mine, broken, Model(jnp.zeros(()))


Mine, broken, BROKEN_MODEL = broken_things()


def assert_arrives(call):
    with pytest.raises(Mine, match="7: my own fault") as caught:
        call()
    assert caught.value.code == 7
    assert traceback.extract_tb(caught.value.__traceback__)[-1].name == "broken"


@pytest.mark.parametrize(
    "call",
    [
        lambda: ph.solve(broken, ph.CF1(2)),
        lambda: ph.fit(TIMES, order=2, loss=broken),
        lambda: ph.fit(TIMES, loss=broken),
        lambda: ph.fit(TIMES, ph.HyperErlang, order=3, loss=broken),
        lambda: ph.fit(TIMES, order=2, constraints=ph.constraints.at_most(broken, 1)),
        lambda: ph.fit(TIMES, BROKEN_MODEL),
        lambda: ph.fit(broken, order=2),
        lambda: ph.sweep(TIMES, [1, 2], loss=broken),
        lambda: ph.fit_many({"a": TIMES}, order=1, loss=broken),
        lambda: ph.fit_many({"a": TIMES}, order=1, loss=lambda target: broken),
        lambda: ph.algebra.reduce(ph.CF1(3).dist(), 2, loss=broken),
        lambda: ph.bootstrap(broken, ph.fit(TIMES, order=1), TIMES),
        lambda: ph.delta_method(broken, ph.fit(TIMES, order=1), TIMES),
    ],
)
def test_from_every_entry_point(call):
    assert_arrives(call)


def test_from_one_resample_of_a_bootstrap():
    def mean(dist):
        return broken() if dist.mean() > 1.05 * TIMES.mean() else dist.mean()

    assert_arrives(lambda: ph.bootstrap(mean, ph.fit(TIMES, order=1), TIMES))


def test_even_stop_iteration():
    def loss(dist):
        return next(iter(()))

    with pytest.raises(StopIteration):
        ph.fit(TIMES, order=1, loss=loss)
    with pytest.raises(StopIteration):
        ph.fit_many({"a": TIMES}, order=1, loss=lambda target: loss)


def test_a_refusal_inside_a_users_loss_is_theirs_too():
    with pytest.raises(ValueError, match="between 0 and 1"):
        ph.sweep(TIMES, [1, 2], loss=lambda dist: dist.ppf(1.5))


def test_a_group_that_cannot_have_its_loss_spoils_no_other():
    groups = {"a": TIMES, "open": ph.Sample([1, 2], event=[1, 0])}
    with pytest.warns(ph.FitWarning, match="'open'.*censored"):
        fits = ph.fit_many(groups, order=1, loss=lambda target: ph.losses.moments(target, 1))
    assert list(fits) == ["a"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [ThreadPoolExecutor, lambda: ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))],
    ids=["threads", "processes"],
)
def test_from_every_executor(make):
    with make() as executor:
        assert_arrives(lambda: ph.sweep(TIMES, [2], loss=broken, executor=executor))
        assert_arrives(lambda: ph.fit_many({"a": TIMES}, order=1, loss=broken, executor=executor))
        fits = ph.fit_many(
            {"a": TIMES}, order=1, loss=lambda t: ph.losses.nll(t), executor=executor
        )
        solver = optax.chain(optax.clip(1.0), optax.adam(lambda step: 0.1 * 0.98**step))
        table = ph.sweep(TIMES, [1], solver=solver, executor=executor)
    assert fits["a"].dist.mean() == pytest.approx(TIMES.mean())
    assert table[0].converged and table[0].dist.mean() == pytest.approx(TIMES.mean(), 1e-3)


def test_a_fault_in_array_shapes_is_no_refusal():
    assert unless_refused(lambda: ph.PH([2.0], [[-1.0]]), "refused") == "refused"
    # NumPy raises this from a line of phjax, since the kernel's two arrays differ in size.
    mismatched = ContinuousKernel.of(np.ones(2) / 2, -np.eye(2)).replace(alpha=np.ones(3))
    with pytest.raises(ValueError) as caught:
        unless_refused(lambda: mismatched.moments(1), "refused")
    assert not isinstance(caught.value, ph.InputError)
