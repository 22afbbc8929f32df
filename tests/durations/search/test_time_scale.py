import jax
import numpy as np
import pytest

import phjax as ph
from phjax._durations.search.time_scale import scale_of
from phjax._engine.models.representation import point_of


@pytest.mark.parametrize("unit", [1e-7, 5e3])
def test_a_loss_with_no_target_finds_its_scale(unit):
    def loss(dist):
        return (dist.cdf(unit) - 0.5) ** 2 + (dist.cdf(4 * unit) - 0.9) ** 2

    result = ph.fit(None, order=2, loss=loss)
    assert result.converged and result.dist.ppf(0.5) == pytest.approx(unit, rel=1e-5)


def test_a_loss_that_is_tiny_at_every_model():
    unit = 1e-15
    result = ph.fit(
        None, order=2, loss=lambda d: (d.mean() - unit) ** 2 + (d.std() - 2 * unit) ** 2
    )
    assert result.converged and result.dist.std() / unit == pytest.approx(2, rel=1e-6)


def test_a_constraint_gives_the_scale_where_the_loss_has_none():
    """The Erlang varies least (Aldous and Shepp 1987)."""
    mean = ph.constraints.equal(lambda d: d.mean(), 1e6)
    result = ph.fit(None, order=3, loss=lambda d: d.var() / d.mean() ** 2, constraints=mean)
    assert result.converged and result.loss == pytest.approx(1 / 3, rel=1e-5)


def recording(seen, goal):
    def loss(dist):
        if not isinstance(dist.mean(), jax.core.Tracer):
            seen.append(float(dist.mean()) / goal)
        return (dist.mean() / goal - 1) ** 2

    return loss


@pytest.mark.parametrize("goal", [2.0, 3e-9])
def test_a_loss_is_tried_only_near_a_given_start(goal):
    seen, start = [], ph.HyperErlang((2,), means=[0.9 * goal])
    result = ph.fit(None, init=start, loss=recording(seen, goal))
    assert result.dist.mean() == pytest.approx(goal) and 1e-3 < min(seen) < max(seen) < 1e3


def test_a_start_far_from_the_loss_still_reaches_it():
    result = ph.fit(None, init=ph.CF1(2), loss=recording([], 1e5))
    assert result.converged and result.dist.mean() == pytest.approx(1e5)


def test_a_start_without_a_mean_gives_its_median():
    """Of the share that ends, at rate 1."""
    assert scale_of(point_of(ph.Cured(ph.Erlang(1)))) == pytest.approx(np.log(2))


def test_a_loss_is_not_tried_far_beyond_a_clear_minimum():
    seen = []
    ph.fit(None, ph.Erlang(2), loss=recording(seen, 2.0))
    assert 1e-5 < min(seen) < max(seen) < 1e5
