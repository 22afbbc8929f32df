import numpy as np
import pytest
from scipy import optimize, special, stats

import phjax as ph
from phjax import constraints, losses


def weibull(cv):
    def gap(shape):
        return special.gamma(1 + 2 / shape) / special.gamma(1 + 1 / shape) ** 2 - 1 - cv**2

    shape = optimize.brentq(gap, 0.3, 9)
    return ph.Density(stats.weibull_min(shape, scale=1 / special.gamma(1 + 1 / shape)))


WEIBULL_1, WEIBULL_2, UNIFORM = weibull(1.32), weibull(0.38), ph.Density(stats.uniform(0, 2))


def test_bounds_on_weights_means_and_gaps():
    bounds = [
        constraints.branch_weights(lower=0.15),
        constraints.branch_means(upper=[0.5, 9, 9]),
        constraints.branch_gaps(lower=0.3),
        constraints.match(losses.lst_at([1.0], WEIBULL_2), atol=0.01),
    ]
    loss = losses.cdf_at([0.5, 1, 1.5], WEIBULL_2)
    result = ph.fit(WEIBULL_2, ph.HyperErlang((2, 3, 10)), loss=loss, constraints=bounds)
    model = result.model
    assert not any(result.violations.values())
    assert (
        model.weights.min() >= 0.15 and model.means[0] <= 0.5 and np.diff(model.means).min() >= 0.3
    )
    with pytest.raises(ValueError, match="need an Erlang mixture"):
        ph.fit(WEIBULL_2, order=2, constraints=bounds[:1])
