import numpy as np
import pytest
from reference import erlang, gamma_times, mixed_sample
from scipy import integrate, stats

import phjax as ph
from phjax import losses

MODEL = ph.match_moments([1.1, 2.0, 5.5])


@pytest.mark.parametrize(
    "truth", [stats.weibull_min(1.5), stats.uniform(1, 1), stats.lognorm(0.8), stats.gamma(0.5)]
)
def test_areas_against_brute_force(truth):
    u = np.linspace(0, 30, 300001)[1:]
    x = u**2
    gap = truth.sf(x) - MODEL.sf(x)
    wanted = {
        losses.pdf_area: np.abs(np.diff(gap, prepend=0)).sum(),
        losses.cdf_area: integrate.trapezoid(np.abs(gap), x),
        losses.kolmogorov: np.abs(gap).max(),
    }
    measures = ph.goodness_of_fit(MODEL, truth)
    for loss, value in wanted.items():
        assert loss(truth)(MODEL) == pytest.approx(value, rel=2e-3)
        assert getattr(measures, loss.__name__) == pytest.approx(value, rel=1e-4)


@pytest.mark.parametrize("size", [5, 150, 20000])
def test_distances_to_a_sample_against_scipy(size):
    times, dist = gamma_times(size=size), erlang(2, 0.5)
    truth = stats.gamma(2, scale=2)
    area = stats.wasserstein_distance(times, truth.ppf((np.arange(200000) + 0.5) / 200000))
    gap = stats.kstest(times, truth.cdf).statistic
    measures = ph.goodness_of_fit(dist, times)
    assert measures.kolmogorov == pytest.approx(gap, rel=1e-10)
    assert measures.cdf_area == pytest.approx(area, rel=1e-4)
    assert losses.cdf_area(times)(dist) == pytest.approx(area, rel=5e-3)
    assert losses.kolmogorov(times)(dist) == pytest.approx(gap, rel=2e-2)


def test_censored_times_are_never_taken_as_exact():
    rng = np.random.default_rng(0)
    times, limits = rng.exponential(1, 20000), rng.uniform(0, 3, 20000)
    sample = ph.Sample(np.minimum(times, limits), event=times <= limits)
    for loss in (losses.kolmogorov, losses.cdf_area, losses.pdf_area, losses.tail):
        assert loss(sample)(erlang(1)) < 0.07 < loss(sample)(erlang(1, 1.4))
    with pytest.raises(ValueError, match="longest time in this sample is censored"):
        losses.moments(sample)
    with pytest.raises(ValueError, match="unknown beyond"):
        losses.quantiles([0.999], sample)
    with pytest.raises(ValueError, match="No row was watched before 5"):
        losses.cdf_area(ph.Sample(5 + times, entry=5))
    for loss in (losses.kolmogorov, losses.moments, losses.orthogonal):
        with pytest.raises(ValueError, match="interval-censored"):
            loss(mixed_sample()[0])
