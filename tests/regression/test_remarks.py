import re

import numpy as np
import pytest
from scipy import stats

import phjax as ph
from phjax._regression.result import horizon_of

pytestmark = pytest.mark.filterwarnings("ignore::phjax.FitWarning")

CURED = ph.Cured(ph.CF1(1))


def groups(long_lived, ratio, size=400, cured=0.0):
    """Evenly spaced quantiles of two exponentials, whose means are 1 and the ratio."""
    counts = [size - long_lived, long_lived]
    levels = np.concatenate([(np.arange(count) + 0.5) / count for count in counts]) / (1 - cured)
    z = np.repeat([0.0, 1.0], counts)
    return stats.expon.ppf(np.minimum(levels, 1.0)) * ratio**z, {"z": z}


def watched(times, stop):
    return ph.Sample(np.minimum(times, stop), event=times < stop)


def line(fit, name):
    return next(row for row in str(fit).splitlines() if row.startswith(f"  {name} "))


@pytest.mark.parametrize(("long_lived", "ratio"), [(60, 8.0), (24, 12.0), (12, 30.0)])
def test_a_long_lived_group_is_named(long_lived, ratio):
    times, x = groups(long_lived, ratio)
    fit = ph.regress(watched(times, 8.0), x, order=1)
    assert fit.horizon == 8.0
    assert fit.warnings[0].startswith(f"For {long_lived / 400:.0%} of the rows")
    assert "*" not in line(fit, "mean")


def test_many_rows_and_counts_are_judged_alike():
    times, x = groups(1500, 8.0, size=10_000)
    assert ph.regress(watched(times, 8.0), x, order=1).warnings[0].startswith("For 15% of")
    times, x = groups(200, 8.0)
    counted = ph.Sample(np.minimum(times, 8), weights=4 - 3 * x["z"], event=times < 8)
    assert ph.regress(counted, x, order=1).warnings[0].startswith("For 20% of")


def test_short_follow_up_is_marked_in_the_summary():
    times, x = groups(200, 1.5)
    fit = ph.regress(watched(times, 1.0), x, order=1)
    assert "*" in line(fit, "mean") and "up to 1" in line(fit, "restricted mean")


@pytest.mark.slow
def test_the_bootstrap_doubts_only_what_rests_on_an_extrapolated_row():
    times, x = groups(60, 8.0)
    data = watched(times, 8.0)
    fit = ph.regress(data, x, order=1)

    def known(fit):
        long, both = fit.predict({"z": 1}), fit.predict({"z": [0, 1]})
        figures = [long.sf(5.0), long.restricted_mean(8.0), both.mean()[0], both.cdf(2.0)[1]]
        return [*figures, both[0].ppf(0.9), fit.baseline.T[0, 0], fit.coefficients["z"]]

    assert fit.bootstrap(data, x, known, replicates=20).reliable
    for function in (
        lambda fit: fit.predict({"z": 1}).mean(),
        lambda fit: fit.predict({"z": 1}).T[0, 0],
        lambda fit: fit.predict({"z": [0, 1]}).ppf(0.9),
        lambda fit: fit.predict(x).sf(20.0).mean(),
    ):
        (warning,) = fit.bootstrap(data, x, function, replicates=20).warnings
        assert "beyond the last observation, at 8" in warning


def test_a_sound_study_is_doubted_only_for_an_extreme_row():
    rng = np.random.default_rng(0)
    x = {"x": rng.normal(size=300)}
    times = rng.exponential(np.exp(0.5 * x["x"]))
    data = watched(times, 4.0)
    fit = ph.regress(data, x, order=1)
    assert not fit.warnings and fit.horizon is None
    for rows, is_reliable in ((x, True), ({"x": 4.0}, False)):
        mean = fit.bootstrap(data, x, lambda f, r=rows: f.predict(r).mean().mean(), replicates=20)
        assert mean.reliable == is_reliable


def test_a_complete_sample_is_extrapolated_only_by_a_heavy_tail():
    times, x = groups(12, 1000.0)
    assert not ph.regress(times, x, order=1).warnings
    times, x = groups(200, 1.0)
    fit = ph.regress(np.expm1(times / 0.8), x, ph.Transformed(ph.CF1(1), "pareto"))
    assert fit.horizon is not None and "inf*" in line(fit, "mean")


def test_a_cutoff_that_hides_much_of_a_group_leaves_no_figure_determined():
    times, x = groups(100, 4.0)
    data, x = ph.Sample(times[times < 8], cutoff=8.0), {"z": x["z"][times < 8]}
    fit = ph.regress(data, x, order=1)
    assert fit.horizon == 0 and "beyond the last cutoff, 8" in fit.warnings[0]
    assert not fit.bootstrap(data, x, replicates=20).reliable


def test_a_cured_share_needs_a_plateau():
    times, x = groups(200, 1.5, cured=0.3)
    for stop, is_sound in ((12.0, True), (2.0, False)):
        data = watched(times, stop)
        fit = ph.regress(data, x, CURED)
        share = fit.bootstrap(data, x, lambda f: f.baseline.cured_share, replicates=20)
        assert share.value == pytest.approx(0.3, abs=0.02)
        assert share.reliable == (not fit.warnings) == is_sound
        assert ("*" not in line(fit, "cured share")) == is_sound


def test_a_cured_share_at_its_boundary_or_under_cutoffs_is_named():
    times, x = groups(200, 1.1)
    assert any("shows no cure" in note for note in ph.regress(times, x, CURED).notes)
    fit = ph.regress(ph.Sample(times, cutoff=50.0), x, CURED)
    assert fit.horizon == 0 and "cured share" in fit.warnings[0] and "cutoff" in fit.warnings[0]
    times[0] = np.inf
    assert "tell it from 0" in ph.regress(watched(times, 8.0), x, CURED).warnings[0]


def test_the_advice_on_rounding_can_be_followed():
    times, x = groups(200, 2.0)
    times = np.ceil(times)
    (warning,) = ph.regress(times, x, order=1).warnings
    assert "discrete" not in warning
    resolution = float(re.search(r"resolution=(\d+)", warning)[1])
    fit = ph.regress(ph.Sample(times - 0.5, resolution=resolution), x, order=1)
    assert not fit.warnings and fit.coefficients["z"] == pytest.approx(np.log(2), abs=0.02)


def test_resamples_do_not_repeat_the_draws_of_data_with_the_same_seed():
    times, x = 2 + np.random.default_rng(3).exponential(3.0, 400), {"z": np.arange(400) % 2}
    fit = ph.regress(times, x, ph.Delayed(ph.CF1(1)))
    mean = fit.bootstrap(times, x, lambda f: f.baseline.mean(), replicates=30, seed=3)
    assert mean.stderr == pytest.approx(times.std() / 20, rel=0.35)


@pytest.mark.parametrize("brief", ["a", "b"])
def test_a_group_that_was_watched_briefly_is_judged_by_its_own_follow_up(brief, tmp_path):
    arm = np.resize(["a", "b", "c"], 300)
    times = 20 * stats.expon.ppf((np.arange(300) + 0.5) / 300)
    data = watched(times, np.where(arm == brief, 3.0, 200.0))
    fit = ph.regress(data, {"arm": arm}, order=1)
    assert fit.horizon == 3.0 and "watched only until 3" in fit.warnings[0]
    ph.save(fit, tmp_path / "fit.json")
    loaded = ph.load_result(tmp_path / "fit.json")
    assert {level: horizon_of(loaded, {"arm": level}) for level in "abc"} == {
        level: 3.0 if level == brief else None for level in "abc"
    }

    def survival(level, time):
        return lambda each: each.predict({"arm": level}).sf(time)

    for level, time, reliable in ((brief, 50.0, False), (brief, 2.0, True), ("c", 50.0, True)):
        estimate = loaded.bootstrap(data, {"arm": arm}, survival(level, time), replicates=20)
        assert estimate.reliable == reliable


def test_a_group_that_simply_ends_sooner_is_not_doubted():
    times, x = groups(200, 0.05)
    assert ph.regress(watched(times, 4.5), x, order=1).warnings == ()


def test_a_brief_group_is_found_whatever_the_unit_of_the_weights():
    arm = np.resize(["a", "b"], 300)
    times = 20 * stats.expon.ppf((np.arange(300) + 0.5) / 300)
    until = np.where(arm == "a", 3.0, 200.0)
    weights = np.full(300, 1000.0)
    data = ph.Sample(
        np.minimum(times, until), event=times < until, weights=weights, weighting="sampling"
    )
    assert ph.regress(data, {"arm": arm}, order=1).horizon == 3.0
