import numpy as np
import pytest

import phjax as ph


@pytest.mark.parametrize("seed", [0, 1, 2])
def test_a_very_heavy_term_acts_as_a_constraint(seed):
    times = 1 + np.random.default_rng(3).pareto(1.5, 500)
    held = ph.fit(times, order=3, constraints=ph.constraints.moments(times, 3))
    loss = ph.losses.nll(times) + 1e8 * ph.losses.moments(times, 3)
    assert ph.fit(times, order=3, loss=loss, seed=seed).loglik == pytest.approx(
        held.loglik, abs=0.02
    )


@pytest.mark.slow
def test_parts_of_two_sizes_are_followed_as_two_terms_and_named_as_one():
    times = 86400 * np.random.default_rng(2).lognormal(0, 0.8, 150)
    likelihood, mean, variance = ph.losses.nll(times), times.mean(), 3 * times.var()
    held = ph.constraints.moments(ph.Moments([mean, variance + mean**2]), 2)
    best = ph.fit(times, order=3, constraints=held).loss

    apart = likelihood + (lambda d: (d.mean() - mean) ** 2) + (lambda d: (d.var() - variance) ** 2)
    result = ph.fit(times, order=3, loss=apart)
    # One term is 1e21 times the likelihood, so rounding decides how near a descent can get. Over
    # seeds and processors it ends between 0.0003 and 0.01 above the optimum.
    assert result.converged and result.loss == pytest.approx(best, abs=0.02)
    assert result.loss - result.terms["nll"] < 1e-4

    joined = likelihood + (lambda d: (d.mean() - mean) ** 2 + (d.var() - variance) ** 2)
    with pytest.warns(ph.FitWarning, match="terms of their own"):
        assert ph.fit(times, order=3, loss=joined).status == "stalled"
