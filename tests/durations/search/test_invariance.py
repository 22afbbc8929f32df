import jax.numpy as jnp
import numpy as np
import pytest

import phjax as ph
from phjax._durations.family import DURATIONS
from phjax._engine.models.representation import point_of
from phjax._engine.programs.program import programs_compiled
from phjax._engine.search.candidate import Candidate
from phjax._engine.search.request import Request


def test_a_loss_that_reads_the_phases_sees_no_padding():
    result = ph.fit(
        None, ph.HypoExponential(3), loss=lambda d: ((jnp.diag(d.T) + jnp.arange(1, 4)) ** 2).sum()
    )
    np.testing.assert_allclose(result.dist.T.diagonal(), [-1, -2, -3], atol=1e-6)


TIMES = np.random.default_rng(0).lognormal(0, 0.8, 200)


def is_invariant(function, order=3, discrete=False):
    example = point_of((ph.DiscreteCF1 if discrete else ph.CF1)(order))
    problem = Request.checked(DURATIONS, np.ceil(TIMES), function).problem([Candidate(example)])
    return problem.is_phase_invariant(order)


def wait(dist):
    return ph.queues.m_ph_1(0.3, dist).mean_wait


@pytest.mark.parametrize(
    ("function", "invariant"),
    [
        (lambda d: d.sf(2.0), True),
        (wait, True),
        (lambda d: ph.queues.m_ph_1(2.0, d).mean_wait, True),
        (lambda d: ph.algebra.maximum(d, d).mean(), True),
        (lambda d: ph.losses.cdf_area(TIMES)(d), True),
        (lambda d: -d.alpha @ jnp.linalg.solve(d.T, jnp.ones(3)), True),
        (lambda d: d.alpha[0], False),
        (lambda d: jnp.trace(d.T), False),
        (lambda d: ph.algebra.convolve(d, d).T[0, 0], False),
        (lambda d: jnp.maximum(-d.T.min() - 100, 0), False),
    ],
)
def test_what_a_function_sees(function, invariant):
    assert is_invariant(function) == invariant


def test_discrete_functions():
    assert is_invariant(lambda d: d.pmf(3), discrete=True)
    assert not is_invariant(lambda d: d.B[0, 0], discrete=True)


@pytest.mark.slow
@pytest.mark.parametrize("model", [ph.Coxian, ph.HyperErlang, ph.General])
def test_a_loss_through_a_queue_works_with_every_structure(model):
    loss = ph.losses.nll(TIMES) + (lambda d: 10 * (wait(d) - 1.0) ** 2)
    result = ph.fit(TIMES, model, order=3, loss=loss, effort="quick")
    assert result.converged and wait(result.dist) == pytest.approx(1, abs=0.02)


def test_a_function_written_for_one_order_never_sees_another():
    def loss(dist):
        return (-dist.alpha @ jnp.linalg.solve(dist.T, jnp.ones(3)) - 2.0) ** 2

    assert ph.fit(None, order=3, loss=loss).dist.mean() == pytest.approx(2)


def test_a_sweep_shares_a_program_only_where_padding_cannot_show():
    ph.sweep(None, [4], loss=lambda d: (d.mean() - 2.0) ** 2)
    before = programs_compiled()
    table = ph.sweep(None, [1, 2, 3, 4], loss=lambda d: (d.mean() - 2.0) ** 2)
    assert programs_compiled() == before and len(table) == 4
    table = ph.sweep(None, [1, 2], loss=lambda d: (d.mean() - d.order) ** 2)
    assert [result.dist.mean() for result in table] == pytest.approx([1, 2])


def test_a_dependence_that_the_trial_misses_is_caught_by_the_score():
    def loss(dist):
        early = jnp.maximum(dist.mean() - 50.0, 0.0) * (1 - dist.alpha[0])
        return jnp.log(dist.mean() / 100) ** 2 + (dist.var() / 1e4 - 0.8) ** 2 + 1e-5 * early

    assert is_invariant(loss, order=2)
    result = ph.fit(None, ph.Coxian(2), loss=loss)
    assert result.converged and result.loss < 1e-10
