import numpy as np
import pytest
from scipy import stats

import phjax as ph

pytestmark = pytest.mark.filterwarnings("ignore::phjax.FitWarning")


def told(result, words):
    return any(words in warning for warning in result.warnings)


def truncated(times, rng):
    entry, cutoff = rng.uniform(0, 0.5, len(times)), rng.uniform(1, 6, len(times))
    seen = (entry < times) & (times < cutoff)
    return ph.Sample(times[seen], entry=entry[seen], cutoff=cutoff[seen])


def censored(times, rng):
    limits = rng.exponential(1.5, len(times))
    return ph.Sample(np.minimum(times, limits), event=times < limits)


def surveyed(times, rng):
    chance = np.where(times > 1, 0.9, 0.3)
    seen = rng.random(len(times)) < chance
    return ph.Sample(times[seen], 1 / chance[seen])


DESIGNS = {
    "exact": lambda times, rng: times,
    "censored": censored,
    "truncated": truncated,
    "surveyed": surveyed,
    "rounded": lambda times, rng: ph.Sample(times.round(1), resolution=0.1),
    "grouped": lambda times, rng: ph.Sample.intervals(
        np.floor(2 * times) / 2, np.floor(2 * times + 1) / 2
    ),
    "tied": lambda times, rng: np.ceil(20 * times) / 20 - 0.025,
}


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.slow
def test_the_data_rejects_a_wrong_fit_and_seldom_a_true_one(design):
    def rejections(shape):
        rngs = map(np.random.default_rng, range(20))
        groups = dict(enumerate(DESIGNS[design](r.gamma(shape, 1 / shape, 1500), r) for r in rngs))
        return sum(told(fit, "rejects") for fit in ph.fit_many(groups, order=1).values())

    assert rejections(1.0) <= 1 and rejections(2.0) == 20


def test_counts_are_tested_as_counts():
    rng = np.random.default_rng(0)
    assert not told(ph.fit(rng.geometric(0.4, 2000), ph.DiscreteCF1(1)), "rejects")
    assert told(ph.fit(1 + rng.poisson(2, 2000), ph.DiscreteCF1(1)), "rejects")


def test_rounded_times_point_to_the_resolution():
    times = np.ceil(np.random.default_rng(0).exponential(2, 500)) / 4
    assert told(ph.fit(times, order=1), "resolution=0.25")
    assert not ph.fit(ph.Sample(times - 0.125, resolution=0.25), order=1).warnings


def test_a_spread_too_wide_for_the_kernel_is_named():
    assert told(ph.fit([1e-20, 1.0, 1e20], order=1), "span 40 decades")


def test_figures_beyond_the_data_are_marked():
    """Half end by the time 1, so the rate is all but log 2."""
    times = stats.expon(scale=1 / np.log(2)).ppf((np.arange(1000) + 0.5) / 1000)
    result = ph.fit(ph.Sample(np.minimum(times, 1.2), event=times < 1.2), order=1)
    assert result.horizon == 1.2 and told(result, "44% of the fit's mass")
    rows = dict(line.split(maxsplit=1) for line in str(result).splitlines()[1:7])
    assert rows["mean"].split()[0].endswith("*")
    assert [time.endswith("*") for time in rows["quantiles"].split()[1::2]] == [False, True, True]
    restricted = float(rows["restricted"].split()[1])
    assert restricted == pytest.approx(np.minimum(times, 1.2).mean(), rel=1e-3)
    assert ph.fit(times, order=1).horizon is None


@pytest.mark.parametrize("unit", [1e-149, 1e149])
def test_the_most_extreme_times_that_are_allowed(unit):
    result = ph.fit(unit * np.array([1.0, 2.0, 6.0]), order=1)
    assert result.converged and result.dist.mean() / unit == pytest.approx(3)


def test_censoring_and_rounding_do_not_make_the_true_order_too_low():
    rngs = list(map(np.random.default_rng, range(20)))
    groups = [censored(rng.gamma(2, size=500), rng) for rng in rngs]
    groups += [rng.gamma(2, size=500).round() for rng in rngs]
    assert not any(
        told(fit, "too low") for fit in ph.fit_many(dict(enumerate(groups)), order=2).values()
    )


def test_an_outlier_does_not_make_a_complete_sample_extrapolated():
    times = np.append(np.random.default_rng(0).gamma(2, size=150), 1e4)
    assert ph.fit(times, order=3).horizon is None


def test_a_cutoff_that_hides_much_leaves_no_figure_determined():
    times = np.random.default_rng(0).exponential(size=1500)
    sample = ph.Sample(times[times < 1.5], cutoff=1.5)
    result = ph.fit(sample, order=1)
    assert result.horizon == 0 and told(result, "beyond the last cutoff")
    assert "restricted" not in str(result) and f"{float(result.dist.ppf(0.5)):.5g}*" in str(result)
    assert not ph.bootstrap(
        lambda d: d.restricted_mean(1.0), result, sample, replicates=20
    ).reliable
    assert ph.fit(ph.Sample(times[times < 6], cutoff=6.0), order=1).horizon is None


def test_a_probability_beyond_the_data_is_unreliable_however_near_one():
    times = np.random.default_rng(0).exponential(size=300)
    sample = ph.Sample(np.minimum(times, 0.8), event=times < 0.8)
    result = ph.fit(sample, order=1)
    near, far = (
        ph.bootstrap(lambda d, t=t: d.cdf(t), result, sample, replicates=20) for t in (0.5, 60.0)
    )
    assert near.reliable and not far.reliable


@pytest.mark.parametrize("target", [stats.levy(), stats.lomax(0.5), stats.lomax(0.3)])
def test_the_heaviest_tails_are_named_too(target):
    assert told(ph.fit(target, order=1), "mean is infinite")


@pytest.mark.parametrize("weights", [None, np.full(100, 1.5), np.tile([1.1, 2.5], 50)])
def test_the_share_of_ties_is_the_true_one(weights):
    times = np.append(np.repeat([0.0, 1.0, 2.0, 3.0], 22), np.arange(4.0, 16))
    result = ph.fit(ph.Sample(times, weights=weights), order=1)
    assert told(result, "88% of the ends are tied") and told(result, "discrete model")


def test_a_discrete_model_is_not_advised_where_it_would_be_refused():
    times = np.repeat([1.0, 2.0, 3.0], 20)
    result = ph.fit(ph.Sample(times, cause=np.tile(["a", "b"], 30)), order=1)
    assert told(result, "look rounded") and not told(result, "discrete")
