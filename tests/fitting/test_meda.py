import numpy as np
import pytest
from scipy import stats

import phjax as ph


@pytest.mark.parametrize(("name", "cap", "medas_area"), [("W2", 5, 0.042059), ("W1", 12, 0.006732)])
@pytest.mark.slow
def test_meda_beats_the_original(name, cap, medas_area):
    sample = ph.aalborg.sample(name)
    result = ph.meda(sample, cap)
    assert result.converged and result.order <= cap
    assert max(ph.goodness_of_fit(result, sample).moment_errors) <= 1e-8
    assert ph.goodness_of_fit(result, ph.aalborg.density(name)).relative_cdf_area < medas_area


@pytest.mark.slow
def test_meda_reports_jumps_and_too_low_a_cap():
    times = np.append(np.random.default_rng(0).exponential(size=80), np.full(20, 1.5))
    with pytest.warns(ph.FitWarning, match="jumps.*20.0% at 1.5"):
        ph.meda(times, 5, effort="quick")
    with pytest.raises(ValueError, match="needs max_order=28 or more"):
        ph.meda(ph.Density(stats.gamma(27)), 10)


@pytest.mark.slow
def test_meda_meets_the_moments_where_one_branch_nearly_does():
    sample = ph.aalborg.sample("U2")
    result = ph.meda(sample, 35)
    assert result.converged
    assert max(ph.goodness_of_fit(result, sample).moment_errors) <= 1e-8
