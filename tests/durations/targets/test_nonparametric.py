import numpy as np
from reference import gamma_times
from scipy import stats

import phjax as ph
from phjax._durations.targets.base import view_of
from phjax._durations.targets.nonparametric import turnbull


def test_kaplan_meier_and_turnbull_against_scipy():
    times = np.round(gamma_times(), 1)
    event = np.random.default_rng(1).random(len(times)) < 0.7
    truth = stats.ecdf(stats.CensoredData.right_censored(times, ~event)).sf
    sample, x = ph.Sample(times, event=event), np.arange(0.05, 10)
    np.testing.assert_allclose(view_of(sample).sf(x), truth.evaluate(x))
    np.testing.assert_allclose(turnbull(view_of(sample).rows).at(x), truth.evaluate(x), atol=1e-6)
    grouped = ph.Sample.intervals([0, 1, 0], [1, 2, 2], [3, 1, 9])
    np.testing.assert_allclose(
        turnbull(view_of(grouped).rows).at(np.array([1, 2])), [0.25, 0], atol=1e-6
    )


def test_kaplan_meier_with_late_entry():
    sample = ph.Sample([1, 2, 3, 4], entry=[0, 0, 1.5, 1.5])
    np.testing.assert_allclose(view_of(sample).sf(np.array([1, 2, 3])), [1 / 2, 1 / 3, 1 / 6])
