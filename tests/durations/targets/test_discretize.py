import numpy as np
import pytest
from scipy import stats

import phjax as ph
from phjax._durations.targets.base import view_of


def test_tables_2_and_3():
    case = ph.aalborg.density("L3")
    bounds = [ph.step_bounds(case, order) for order in (4, 8, 12, 16)]
    printed = [(0.2092, 0.3333), (0.0842, 0.1429), (0.0425, 0.0909), (0.0217, 0.0667)]
    np.testing.assert_allclose(bounds, printed, atol=6e-5)
    assert bounds[1][0] < ph.suggest_step(case, 8) < bounds[1][1]
    for step, phases in [(0.1, 8), (0.05, 12), (0.025, 16)]:
        # The counts follow from the mean in steps before discretising, 1 / step.
        assert ph.least_order(0.0408, 1 / step, discrete=True) == phases


def test_rule_36_and_the_tail_cut():
    truth = stats.expon()
    times, masses = view_of(ph.discretize(truth, 0.5)).points()
    np.testing.assert_allclose(times[1:3], [0.5, 1.0])
    np.testing.assert_allclose(masses[1:3], [truth.cdf(0.75), truth.cdf(1.25) - truth.cdf(0.75)])
    assert view_of(ph.discretize(truth, 0.5, tail=0.005)).points()[0][-1] == 5.5
    censored = ph.discretize(ph.Sample([0.1, 1.1, 2.2], event=[1, 1, 0]), 1.0)
    assert ph.fit(censored, order=1).dist.B[0, 0] == pytest.approx(1 / 3)
