import numpy as np
import pytest
from scipy import stats

import phjax as ph
from phjax._durations.remarks.cure import gain_from_cure
from phjax._durations.targets.sample import sample_view
from phjax._engine.kernels import kernel_of

pytestmark = pytest.mark.filterwarnings("ignore::phjax.FitWarning")

CURED = ph.Cured(ph.CF1(1))


def ends(share, size=400):
    """Evenly spaced quantiles of a cured standard exponential distribution."""
    count = round(size * (1 - share))
    return np.append(stats.expon.ppf((np.arange(count) + 0.5) / count), [np.inf] * (size - count))


def watched(times, stop, **columns):
    return ph.Sample(np.minimum(times, stop), event=times < stop, **columns)


@pytest.mark.parametrize(
    ("sample", "reason"),
    [
        (watched(ends(0.0), 0.5), "not levelled off"),
        (watched(ends(0.3), 2.0), "not levelled off"),
        (watched(ends(0.01), 4.0), "not levelled off"),
        (watched(np.append(ends(0.0), np.inf), 8.0), "tell it from 0"),
        (ph.Sample(ends(0.0), cutoff=30.0), "every row has a cutoff"),
        (watched(ends(0.3) + 1, 12.0, entry=1.0), "no row was watched before 1"),
    ],
)
def test_a_share_that_the_data_does_not_determine_is_named(sample, reason):
    result = ph.fit(sample, CURED)
    assert any("cured share" in warning and reason in warning for warning in result.warnings)
    assert result.horizon is not None
    assert all(line.endswith("*") for line in str(result).splitlines() if "  cured share" in line)


def test_only_a_share_with_a_plateau_has_a_reliable_interval():
    for stop, is_reliable in ((8.0, True), (2.0, False)):
        sample = watched(ends(0.3), stop)
        result = ph.fit(sample, CURED)
        estimate = ph.bootstrap(lambda d: d.cured_share, result, sample, replicates=20)
        assert estimate.value == pytest.approx(0.3, abs=0.01)
        assert estimate.reliable == (not result.warnings) == is_reliable


def test_a_frozen_share_is_not_judged():
    result = ph.fit(watched(ends(0.3), 2.0), ph.Frozen(CURED, cure_logit=True))
    assert not result.warnings and result.horizon is None


@pytest.mark.parametrize("free_shape", [False, True])
@pytest.mark.parametrize("columns", [{}, {"resolution": 0.5}, {"entry": 0.001}])
def test_the_gain_is_the_likelihood_ratio_statistic(free_shape, columns):
    model = ph.Transformed(ph.CF1(1), "weibull") if free_shape else ph.CF1(1)
    sample = watched(np.append(ends(0.1), [0.0] * 20 * (not columns)), 4.0, **columns)
    cured, plain = ph.fit(sample, ph.Cured(model)), ph.fit(sample, model)
    gain = gain_from_cure(sample_view(sample), kernel_of(cured.dist), free_shape)
    assert gain == pytest.approx(2 * (cured.loglik - plain.loglik), abs=0.01)
