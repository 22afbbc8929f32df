"""Fits for the queue: its loss, its warning and the automatic fit."""

import jax
import numpy as np
import pytest
from processes import BURSTY, approx, bursty_trace, completed, counted, walked_gaps

import phjax as ph
from phjax.arrivals import MAP, MMPP, Counts, Trace
from phjax.losses import nll, queueing

ERLANG = ph.PH([1.0, 0.0], [[-4.0, 4.0], [0.0, -4.0]])
pytestmark = pytest.mark.filterwarnings("ignore:In windows of", "ignore:The rate drifts")


def with_slow_regimes(count):
    """Quick bursts, which the likelihood sees, within slow regimes, which the queue does."""
    rng = np.random.default_rng(0)
    lengths = 1 + rng.geometric(1 / 300, count)
    speeds = np.repeat(np.resize([0.5, 1.5], count), lengths)[:count]
    return Trace(walked_gaps(BURSTY, count) * speeds)


def in_system(gaps, load):
    """With one exponential server, customer by customer."""
    rng, wait, total = np.random.default_rng(1), 0.0, 0.0
    repeats = 300_000 // len(gaps)
    for _ in range(repeats):
        wait = 0.0
        for gap, work in zip(gaps, rng.exponential(load * gaps.mean(), len(gaps)), strict=True):
            total, wait = total + wait + work, max(wait + work - gap, 0.0)
    return total / gaps.sum() / repeats


def test_the_loss_is_its_formula():
    trace, loads = bursty_trace(), np.array([0.3, 0.6])
    seen = np.array([in_system(trace.gaps, load) for load in loads])
    poisson = MAP.poisson(1.1 / trace.gaps.mean())
    squares = np.log(loads / (1 - loads) / seen) ** 2
    for weights, mean in [(None, squares.mean()), ([1.0, 3.0], squares @ [1, 3])]:
        loss = queueing(trace, loads=loads, weights=weights)
        assert loss(poisson) == approx(mean + 100 * np.log(1.1) ** 2, rel=0.03)


@pytest.mark.parametrize("arguments", [(), (ERLANG, 3), (None, 2)])
def test_the_loss_is_small_at_the_truth_and_has_no_unit(arguments):
    trace = bursty_trace(1, 50_000)
    loss = queueing(trace, *arguments)
    assert loss(BURSTY) < 0.03 and loss(MAP.renewal(BURSTY.gap())) > 0.5
    scaled = [ph.PH(a.alpha, a.T * 1e6) if isinstance(a, ph.PH) else a for a in arguments]
    assert queueing(trace.gaps / 1e6, *scaled)(BURSTY.scaled(1e-6)) == approx(loss(BURSTY))


@pytest.mark.slow
def test_the_loss_has_a_gradient_under_jit():
    loss, rates = queueing(bursty_trace()), np.array([0.5, 0.1, 10.0, 1.0])

    def value(rates):
        silent = rates[0] * np.eye(2, k=1) + rates[1] * np.eye(2, k=-1)
        return loss(MAP(*completed(silent, rates[2:] * np.eye(2))))

    differences = [(value(rates + h) - value(rates - h)) / 2e-6 for h in 1e-6 * np.eye(4)]
    np.testing.assert_allclose(jax.jit(jax.grad(value))(rates), differences, 1e-5)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((Counts([1, 2], 1.0),), {}, "dispersion"),
        ((bursty_trace(), ERLANG), {}, "unstable.* 2 servers"),
        ((bursty_trace(),), {"loads": [0.5, 1.0]}, r"loads\[1\]"),
        ((bursty_trace(), ERLANG, 5000), {}, "too many states"),
        ((bursty_trace(), ph.PH([0.5], [[-9.0]])), {}, "no length"),
    ],
)
def test_refusals(arguments, options, message):
    with pytest.raises(ph.InputError, match=message):
        queueing(*arguments, **options)


def test_a_fit_with_the_wrong_queue_says_so():
    with pytest.warns(ph.FitWarning, match="misjudges queues.* for the trace but"):
        ph.fit(bursty_trace(), order=1)


@pytest.mark.slow
def test_a_fit_for_the_users_own_queue_is_saved_and_resampled(tmp_path):
    trace = bursty_trace()
    loss = nll(trace) + 10 * queueing(trace, ERLANG, 2)
    ph.save(ph.fit(trace, MMPP(2), loss=loss), tmp_path / "fit.json")
    result = ph.load_result(tmp_path / "fit.json")

    def wait(process):
        return ph.queues.map_ph_c(process, ERLANG, 2).mean_wait

    assert wait(result.dist) == approx(ph.queues.replay(trace, ERLANG, 2).mean_wait, rel=0.04)
    estimate = ph.bootstrap(lambda process: process.rate(), result, trace, replicates=20)
    assert estimate.lower < 1 / trace.gaps.mean() < estimate.upper


@pytest.mark.slow
def test_the_automatic_fit_finds_slow_regimes_that_the_likelihood_misses(tmp_path, monkeypatch):
    monkeypatch.setattr("phjax._arrivals.automatic.MOST_OBSERVATIONS", {2: 2000})
    trace = with_slow_regimes(20_000)
    result = ph.auto_fit(trace, max_order=4)
    assert result.converged and "queueing" in result.terms
    assert result.loglik == approx(result.dist.loglik(trace))
    assert "2,000 observations" in result.notes[0] and "for the trace" in result.notes[1]
    for load in (0.35, 0.75):
        service = ph.PH([1.0], [[-1 / (load * trace.gaps.mean())]])
        solved = ph.queues.map_ph_c(result.dist, service).mean_in_system
        assert solved == approx(in_system(trace.gaps, load), rel=0.25)

    ph.save(result, tmp_path / "fit.json")
    loaded = ph.load_result(tmp_path / "fit.json")
    assert str(loaded.trade_off) == str(result.trade_off) and "queue" in str(loaded.trade_off)
    np.testing.assert_array_equal(loaded.trade_off[0].dist.D1, result.trade_off[0].dist.D1)


@pytest.mark.slow
@pytest.mark.parametrize(("shape", "order"), [(1.0, 1), (3.0, 3)])
def test_independent_gaps_get_a_renewal_process(shape, order):
    gaps = np.random.default_rng(0).gamma(shape, size=1500)
    result = ph.auto_fit(Trace(gaps), max_order=4)
    assert result.order == order and "renewal" in result.notes[0]
    np.testing.assert_allclose(result.dist.autocorrelation([1, 2, 9]), 0.0, atol=1e-12)
    assert result.loglik == approx(result.dist.gap().logpdf(gaps).sum())


@pytest.mark.slow
def test_counts_are_judged_by_their_likelihood():
    counts = Counts(counted(bursty_trace().gaps, 0.5), 0.5)
    result = ph.auto_fit(counts, max_order=3)
    assert result.order == 2 and result.loglik > BURSTY.loglik(counts)


def test_with_no_time_the_answer_is_still_a_process():
    with pytest.warns(ph.FitWarning) as caught:
        result = ph.auto_fit(bursty_trace(), time_limit=1e-9)
    assert result.dist.rate() == approx(1 / bursty_trace().gaps.mean())
    assert "unfitted" in {each.message.kind for each in caught}
    with pytest.raises(ph.InputError, match="for durations"):
        ph.auto_fit(bursty_trace(), cure=True)
