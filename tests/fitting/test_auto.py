"""Most samples have 400 distinct times or so, and therefore share compiled programs."""

import json
import pickle

import numpy as np
import pytest
from matplotlib import pyplot
from scipy import stats

import phjax as ph

MODES = ph.HyperErlang((12, 150), weights=[0.4, 0.6], means=[1, 4]).dist()


def draw(truth, seed=0, size=400):
    return np.asarray(truth.ppf(np.random.default_rng(seed).random(size)))


def divergence(truth, dist):
    times = np.asarray(truth.ppf((np.arange(2000) + 0.5) / 2000))
    return float(np.mean(truth.logpdf(times) - dist.logpdf(times)))


@pytest.fixture(scope="module")
def modes():
    return ph.auto_fit(draw(MODES))


def test_two_sharp_modes_are_found(modes):
    assert isinstance(modes.dist, ph.PH) and modes.converged and modes.n_parameters == 5
    np.testing.assert_allclose(modes.model.shapes, [12, 150], rtol=0.3)
    assert divergence(MODES, modes.dist) < 0.02
    branches = zip(modes.model.weights, modes.model.shapes, modes.model.means, strict=True)
    density = sum(w * stats.gamma.pdf(draw(MODES), k, scale=m / k) for w, k, m in branches)
    assert modes.loglik == pytest.approx(np.log(density).sum())


def test_the_trade_off_offers_smaller_fits_and_a_classical_one(modes):
    table, times = modes.trade_off, draw(MODES)
    orders = [result.order for result in table]
    assert orders == sorted(set(orders)) and orders[0] == 1 and table.best().dist is modes.dist
    assert 16 < table.up_to(40).order <= 40 and table.up_to(5000).dist is modes.dist
    behind = {record["order"]: record["behind"] for record in table.records()}
    assert behind[modes.order] <= 2 < min(b for order, b in behind.items() if order < modes.order)
    families = (stats.gamma, stats.weibull_min, stats.lognorm, stats.fisk)
    best = max(family.logpdf(times, *family.fit(times, floc=0)).sum() for family in families)
    assert table.classical["loglik"] == pytest.approx(best, abs=0.01)
    assert table.classical["model"] in str(table)
    np.testing.assert_array_equal(ph.plots.trade_off(modes).get_lines()[0].get_xdata(), orders)
    ph.plots.diagnostics(modes, times).canvas.draw()
    pyplot.close("all")


def test_a_long_fit_is_saved_pickled_and_given_errors(modes, tmp_path):
    times = draw(MODES)
    ph.save(modes, tmp_path / "fit.json")
    loaded = ph.load_result(tmp_path / "fit.json")
    assert loaded.model.shapes == modes.model.shapes and loaded.bic == modes.bic
    assert len(json.loads((tmp_path / "fit.json").read_text())["table"]) == len(modes.trade_off)
    assert str(loaded.trade_off) == str(modes.trade_off)
    assert [each.order for each in loaded.trade_off[:2]] == [r.order for r in modes.trade_off[:2]]
    smaller = loaded.trade_off.up_to(40)
    np.testing.assert_array_equal(smaller.dist.T, modes.trade_off.up_to(40).dist.T)
    assert smaller.loglik == modes.trade_off.up_to(40).loglik
    ph.save(pickle.loads(pickle.dumps(loaded)), tmp_path / "again.json")
    assert (tmp_path / "again.json").read_text() == (tmp_path / "fit.json").read_text()
    assert str(pickle.loads(pickle.dumps(modes)).trade_off) == str(modes.trade_off)
    for method, options in ((ph.delta_method, {}), (ph.bootstrap, {"replicates": 40})):
        mean = method(lambda d: d.mean(), loaded, times, **options)
        assert mean.stderr == pytest.approx(times.std() / 20, rel=0.3)


@pytest.mark.parametrize(
    "truth",
    [ph.PH([1.0], [[-2.0]]), ph.least_variable(3), ph.HyperErlang((1, 1), means=[1, 10]).dist()],
    ids=["exponential", "Erlang", "hyperexponential"],
)
def test_a_true_low_order_comes_back(truth):
    assert [ph.auto_fit(draw(truth, seed)).order for seed in range(3)] == [truth.order] * 3


def test_the_unit_of_time_changes_nothing(modes):
    scaled = ph.auto_fit(1e-7 * draw(MODES))
    assert scaled.model.shapes == modes.model.shapes
    assert scaled.dist.ppf(0.3) == pytest.approx(1e-7 * float(modes.dist.ppf(0.3)), rel=1e-4)


def test_max_order_is_a_limit():
    assert ph.auto_fit(draw(MODES), 70, effort="quick").order == 70


@pytest.mark.slow
def test_every_kind_of_row_at_once():
    rng, times = np.random.default_rng(1), draw(MODES, 1, 300)
    entry = np.where(np.arange(300) % 3 == 0, rng.choice([0.5, 0.9], 300), 0.0)
    lower, upper = times.copy(), times.copy()
    lower[:50], upper[:50] = (
        np.maximum(np.floor(4 * times[:50]) / 4, entry[:50]),
        np.ceil(4 * times[:50]) / 4,
    )
    late = (np.arange(300) > 200) & (times > 3.9)
    lower[late], upper[late], seen = 3.9, np.inf, times > entry
    sample = ph.Sample.intervals(lower[seen], upper[seen], entry=entry[seen])
    result = ph.auto_fit(sample, effort="quick")
    assert result.converged and divergence(MODES, result.dist) < 0.03
    assert result.loss < ph.losses.nll(sample)(MODES)


@pytest.mark.slow
def test_moments_are_held():
    times = draw(MODES)
    result = ph.auto_fit(
        times, constraints=ph.constraints.moments(times, 3, rtol=1e-6), effort="quick"
    )
    assert divergence(MODES, result.dist) < 0.02
    for each in result.trade_off:
        np.testing.assert_allclose(
            each.dist.moment([1, 2, 3]), [np.mean(times**k) for k in (1, 2, 3)], 2e-6
        )


def test_a_density_gets_its_own_order():
    assert ph.auto_fit(stats.gamma(40), effort="quick").model.shapes == (40,)


@pytest.mark.filterwarnings("ignore:The data rejects")
def test_counts_get_a_discrete_fit():
    rng = np.random.default_rng(0)
    counts = np.append(rng.geometric(0.3, 500), 30 + rng.negative_binomial(30, 0.8, 500))
    result = ph.auto_fit(ph.discretize(counts / 2, 0.5), effort="quick")
    k = np.arange(1, 80)
    truth = (stats.geom.pmf(k, 0.3) + stats.nbinom.pmf(k - 30, 30, 0.8)) / 2
    assert isinstance(result.dist, ph.DPH) and result.converged
    assert abs(result.dist.pmf(k / 2) - truth).sum() < 0.08
    assert ph.auto_fit(counts - 1, 1, discrete=True).dist.pmf(0) == pytest.approx(
        np.mean(counts == 1)
    )


@pytest.mark.filterwarnings("ignore::phjax.FitWarning")
@pytest.mark.parametrize("kind", ["rounded", "heaped"])
def test_ties_earn_no_spikes(kind):
    truth = stats.gamma(6)
    times = draw(truth, size=400)
    tied = ph.Sample(np.arange(1.0, 20), np.round(1e5 * np.diff(truth.cdf(np.arange(0.5, 20)))))
    sample = tied if kind == "rounded" else np.append(times, np.full(60, 5.0))
    x = np.linspace(3, 9, 200)
    np.testing.assert_allclose(
        ph.auto_fit(sample).dist.pdf(x), truth.pdf(x), rtol=0.35 if kind == "heaped" else 0.03
    )


@pytest.mark.filterwarnings("ignore::phjax.FitWarning")
def test_heaps_do_not_widen_the_rest():
    times = draw(stats.weibull_min(5, scale=10))
    times[:120] = 5 * np.round(times[:120] / 5)
    result = ph.auto_fit(times)
    assert float(result.dist.std()) == pytest.approx(times.std(), rel=0.15)
    assert result.loglik == pytest.approx(float(result.dist.logpdf(times).sum()))
    assert result.dist.pdf(10.0) < 0.25 and "heaped" in result.notes[0]


def test_a_small_sample_gets_a_guarded_tail(tmp_path):
    times = draw(stats.lognorm(1), size=30)
    result = ph.auto_fit(times)
    plain, far = result.model.dist(), 20 * times.max()
    assert result.order == plain.order + 1 and "guards" in result.notes[0]
    assert plain.logsf(far) < -50 < -25 < result.dist.logsf(far)
    assert result.dist.mean() == pytest.approx(float(plain.mean()), rel=0.01)
    assert result.dist.var() == pytest.approx(float(plain.var()), rel=0.1)
    assert result.loglik == pytest.approx(float(result.dist.logpdf(times).sum()))
    ph.save(result, tmp_path / "fit.json")
    assert ph.load_result(tmp_path / "fit.json").model.order == plain.order
    assert ph.auto_fit(times, 1).order == 1
    with pytest.warns(ph.FitWarning, match="guards the tail"):
        ph.bootstrap(lambda d: d.sf(far), result, times, replicates=20)


def test_a_time_limit_still_leaves_a_fit():
    with pytest.warns(ph.FitWarning) as caught:
        result = ph.auto_fit(draw(MODES), time_limit=1e-6)
    assert result.order == 1 and any("cut short" in str(each.message) for each in caught)


@pytest.mark.parametrize(
    ("data", "options", "words"),
    [
        (ph.Moments([1.0, 3.0]), {}, "match_moments"),
        ([1.0, 2.0], {"max_order": 5000}, "max_order must be"),
        ([1.0, 2.0], {"constraints": ph.constraints.at_most(lambda d: d.mean(), 1.0)}, "your own"),
        (ph.Sample([1.0, 2.0], event=[0, 0]), {}, "right-censored"),
    ],
)
def test_refusals(data, options, words):
    with pytest.raises(ValueError, match=words):
        ph.auto_fit(data, **options)


def test_fit_points_here_when_the_data_rejects_its_choice():
    with pytest.warns(ph.FitWarning):
        assert any(
            "auto_fit" in warning for warning in ph.fit(draw(MODES), effort="quick").warnings
        )
