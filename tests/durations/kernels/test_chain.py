import jax
import numpy as np
import pytest
from reference import gamma_times, mixed_sample

import phjax as ph
from phjax import losses
from phjax._durations.distributions.phase_type import as_phase_type
from phjax._durations.kernels.chain import ChainKernel
from phjax._durations.losses.base import term_of
from phjax._durations.losses.contour import term_on_contour
from phjax._engine.kernels import kernel_of

UNIT = 5.0
TIMES = gamma_times()


def chains(order):
    rng = np.random.default_rng(order)
    for spread in (0.0, 2.0):
        rates = order / 2 * np.exp(spread * rng.random(order))
        rates[0] = 1.5
        yield ChainKernel(rng.dirichlet(np.ones(order)), np.log(rates), UNIT, 0.0).with_atom(0.1)


def assert_contour_agrees(loss, order):
    term = term_of(loss, None, None)
    on_contour, constant = term_on_contour(term, UNIT, order)
    by_contour = jax.jit(lambda kernel: on_contour.value(kernel))
    for kernel in chains(order):
        exact = term.value(kernel_of(as_phase_type(kernel)))
        assert by_contour(kernel) + constant == pytest.approx(exact, rel=1e-6, abs=1e-6)


@pytest.mark.parametrize("order", [1, 4, 8, 16, 40])
def test_the_likelihood_by_the_contour_agrees_with_the_ladder(order):
    assert_contour_agrees(losses.nll(mixed_sample(size=40)[0]), order)
    assert_contour_agrees(losses.nll(TIMES), order)


@pytest.mark.parametrize(
    "loss",
    [
        losses.cdf_area(TIMES),
        losses.pdf_area(TIMES),
        losses.kolmogorov(TIMES),
        losses.tail(TIMES),
        losses.moments(TIMES, 3),
        losses.moments(TIMES, 6, standardized=True),
        losses.pdf_at([0.0, 1.0, 30.0], [0.1, 0.2, 0.0]),
        losses.cdf_at([0.0, 2.0], ph.Sample(TIMES)),
        losses.quantiles([0.2, 0.5, 0.999], [1.0, 3.0, 20.0]),
        losses.orthogonal(TIMES),
        losses.lst_at([0.0, 0.5], ph.Sample(TIMES)),
    ],
    ids=lambda loss: loss.name,
)
def test_other_losses_by_the_chain_agree_with_the_ladder(loss):
    assert_contour_agrees(loss, 5)


@pytest.mark.parametrize("derivative", [jax.jacfwd, jax.jacrev])
def test_the_contours_derivatives_against_differences_of_the_ladder(derivative):
    loss = losses.nll(mixed_sample(size=40)[0]) + losses.quantiles([0.3, 0.9], [1.0, 9.0])
    term, kernel = term_of(loss, None, None), next(iter(chains(4)))
    on_contour, _ = term_on_contour(term, UNIT, 4)

    def moved(change):
        shares = kernel.alpha * (1 + change[:4])
        alpha = 0.9 * shares / shares.sum()
        return kernel.replace(alpha=alpha, log_rates=kernel.log_rates + change[4:])

    def exact(change):
        return term.value(kernel_of(as_phase_type(moved(change))))

    slopes = jax.jit(derivative(lambda change: on_contour.value(moved(change))))(np.zeros(8))
    differences = [(exact(nudge) - exact(-nudge)) / 2e-5 for nudge in 1e-5 * np.eye(8)]
    np.testing.assert_allclose(slopes, differences, atol=1e-6)
