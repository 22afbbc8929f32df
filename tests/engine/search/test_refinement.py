import numpy as np
import pytest
from reference import gamma_times
from scipy import optimize, stats

import phjax as ph


def test_coarse_compression_is_noticed_and_refined():
    rng = np.random.default_rng(0)
    times = gamma_times(size=3000)
    lower, upper = times * rng.uniform(0.2, 1, 3000), times * rng.uniform(1, 3, 3000)
    sample = ph.Sample.intervals(lower, upper)
    result = ph.fit(sample, ph.Erlang(3))
    assert abs(ph.losses.nll(sample).compressed()(result.dist) - result.loss) > 1e-5

    def exact(scale):
        return -np.log(
            stats.gamma(3, scale=scale).cdf(upper) - stats.gamma(3, scale=scale).cdf(lower)
        ).sum()

    assert result.converged
    assert result.loglik == pytest.approx(-optimize.minimize_scalar(exact, (1, 2)).fun, abs=1e-4)
