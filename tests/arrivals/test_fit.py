import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from processes import BURSTY, approx, bursty_trace, completed, counted, walked_gaps
from scipy import optimize

import phjax as ph
from phjax import constraints, losses
from phjax._engine.descent.batch import Batch
from phjax.arrivals import MAP, MMPP, Counts, ErlangHMM, General, Trace

TRACE = bursty_trace()
COUNTS = Counts(counted(TRACE.gaps, 0.5), 0.5)
pytestmark = pytest.mark.filterwarnings("ignore:In windows of", "ignore:This fit misjudges")


class OnOff(ph.AbstractRepresentation):
    log_rates: jax.Array

    def dist(self):
        on, off, rate = jnp.exp(self.log_rates)
        return MAP(*completed(jnp.array([[0, off], [on, 0]]), jnp.array([[rate, 0], [0, 0]])))


@pytest.mark.parametrize("data", [TRACE, COUNTS], ids=["gaps", "counts"])
def test_order_1_is_the_mean_rate_and_order_2_is_what_scipy_finds(data):
    rate = 1 / TRACE.gaps.mean() if data is TRACE else COUNTS.numbers.mean() / 0.5
    assert ph.fit(data, order=1).dist.rate() == approx(rate, rel=1e-5)

    def loss(logs):
        a, b, fast, slow = np.exp(logs)
        return -MAP(*completed(np.array([[0, a], [b, 0]]), np.diag([fast, slow]))).loglik(data)

    best = optimize.minimize(loss, np.log([0.5, 0.1, 10, 1]), options={"gtol": 1e-2})
    result = ph.fit(data, MMPP(2))
    assert result.converged and result.n_parameters == 4 and not result.warnings
    assert result.loglik == approx(-best.fun, abs=1e-4)
    assert result.loglik == approx(result.dist.loglik(data), abs=1e-8)


@pytest.mark.parametrize(
    ("model", "of_gaps"),
    [(General, ph.CF1), (MMPP, ph.HyperExponential), (ErlangHMM, ph.HyperErlang)],
)
def test_it_is_never_behind_the_renewal_fit_or_a_lower_order(model, of_gaps):
    gaps = np.random.default_rng(0).lognormal(0, 1.3, 400)
    logliks = [ph.fit(Trace(gaps), model, order=n, effort="quick").loglik for n in (2, 3, 4)]
    assert np.diff(logliks).min() > -1e-4
    assert logliks[-1] > ph.fit(gaps, of_gaps, order=4, effort="quick").loglik - 1e-4


def test_shapes_are_found_and_negative_correlation_too():
    rng = np.random.default_rng(0)
    gaps = np.column_stack([rng.exponential(0.2, 400), rng.gamma(3, 1.0, 400)]).ravel()
    result = ph.fit(Trace(gaps), ErlangHMM(4))
    assert sorted(result.model.shapes) == [1, 3] and result.dist.autocorrelation(1) < -0.5
    assert ph.fit(gaps, ErlangHMM((3, 1))).loglik == approx(result.loglik, abs=1e-3)
    assert ph.fit(Trace(gaps), order=4).loglik > result.loglik - 1e-3


@pytest.mark.parametrize("unit", [1e-9, 1e7])
def test_the_fit_is_the_same_in_any_unit(unit):
    scaled = ph.fit(Trace(TRACE.gaps * unit), order=2).loglik + len(TRACE) * np.log(unit)
    assert scaled == approx(ph.fit(TRACE, order=2).loglik, abs=1e-4)


@pytest.mark.slow
def test_a_long_stiff_trace_is_fitted_whole():
    truth = MAP(*completed(np.array([[0, 50.0], [0.3, 0]]), np.diag([1e5, 1.0])))
    trace = Trace(truth.sample(jax.random.key(0), 120_000))
    result = ph.fit(trace, MMPP(2))
    assert result.converged and 0 < result.loglik - truth.loglik(trace) < 10


@pytest.mark.slow
@pytest.mark.parametrize("accelerate", [True, False])
@pytest.mark.parametrize(("model", "data"), [(MMPP(2), COUNTS), (ErlangHMM((1, 2)), TRACE)])
def test_em_climbs_to_the_same_optimum(model, data, accelerate):
    result = ph.fit(data, model, solver=ph.solvers.EM(accelerate=accelerate))
    assert result.converged and np.diff(result.history).max() < 1e-9
    assert result.loglik == approx(ph.fit(data, model).loglik, abs=1e-3)


@pytest.mark.slow
def test_moments_and_correlations_alone_recover_a_process():
    moments, lags = ph.Moments(BURSTY.gap().moment(np.arange(1, 4))), np.array([1, 2])
    loss = losses.moments(moments) + losses.autocorrelation(BURSTY.autocorrelation(lags))
    result = ph.fit(None, order=2, loss=loss)
    assert result.converged and result.loglik is None
    assert result.dist.dispersion(30.0) == approx(BURSTY.dispersion(30.0), rel=1e-5)


def test_the_losses_measure_the_data_as_numpy_does():
    gaps = walked_gaps(BURSTY, 30_000)
    poisson, counts = MAP.poisson(1.0), counted(gaps, 8.0)
    loss = losses.autocorrelation(Trace(gaps), [2])
    assert loss(poisson) ** 0.5 == approx(np.corrcoef(gaps[2:], gaps[:-2])[0, 1], rel=1e-3)
    for data in (Trace(gaps), Counts(counted(gaps, 2.0), 2.0)):
        index = np.exp(losses.dispersion(data, [8.0])(poisson) ** 0.5)
        assert index == approx(counts.var() / counts.mean(), rel=0.04)


@pytest.mark.slow
def test_a_sum_of_losses_with_constraints_is_bootstrapped_as_it_was():
    loss = losses.nll(TRACE) + 0.1 * losses.dispersion(TRACE)
    held = [constraints.moments(TRACE, 1), constraints.match(losses.autocorrelation(TRACE, [1]))]
    result = ph.fit(TRACE, MMPP(2), loss=loss, constraints=held)
    assert result.converged and result.dist.rate() == approx(1 / TRACE.gaps.mean(), rel=1e-5)
    estimate = ph.bootstrap(MAP.rate, result, TRACE, replicates=20)
    assert estimate.lower < result.dist.rate() < estimate.upper and estimate.stderr > 0.05


@pytest.mark.slow
def test_a_users_function_sees_the_process_at_its_own_order():
    loss = losses.nll(TRACE) + (lambda p: 1e4 * (p.rate() - 2) ** 2 + 0 * p.D0.reshape(4).sum())
    assert ph.fit(TRACE, MMPP(2), loss=loss).dist.rate() == approx(2, abs=1e-3)


def test_a_model_of_ones_own_in_a_tiny_unit(tmp_path):
    """An on-off process is a renewal process with two exponential branches."""
    gaps = TRACE.gaps * 1e-6
    result = ph.fit(Trace(gaps), OnOff(jnp.zeros(3)))
    assert result.loglik == approx(ph.fit(gaps, ph.HyperExponential(2)).loglik, abs=1e-3)
    ph.save(result, tmp_path / "fit.json")
    loaded = ph.load_result(tmp_path / "fit.json")
    np.testing.assert_allclose(loaded.model.dist().D1, result.dist.D1, atol=1e-6)


def test_frozen_parameters_stay_and_init_continues():
    start = MMPP(2)
    result = ph.fit(TRACE, ph.Frozen(start, log_rates=[0]))
    assert result.model.model.log_rates[0] == start.log_rates[0] and result.n_parameters == 3
    best = ph.fit(TRACE, MMPP(2))
    assert ph.fit(TRACE, MMPP, init=BURSTY).loglik == approx(best.loglik, abs=1e-4)
    for model in (General(3), MMPP(3)):
        assert ph.fit(TRACE, model, init=best).loglik > best.loglik - 1e-4
    with pytest.raises(ph.InputError, match="cannot be converted"):
        ph.fit(TRACE, ErlangHMM((1, 1)), init=best)


@pytest.mark.slow
def test_solve_is_differentiable_in_the_gaps():
    def fitted_gap(gaps):
        return 1 / ph.solve(losses.nll(Trace(gaps)), General(1)).dist.rate()

    slopes = jax.jit(jax.grad(fitted_gap))(jnp.array([1.0, 2.0, 4.0, 9.0]))
    np.testing.assert_allclose(slopes, 0.25, rtol=1e-6)


def test_a_sweep_holds_out_the_last_part():
    table = ph.sweep(TRACE, [1, 2, 3], [MMPP], holdout=0.3)
    assert table.best("bic").order == 2 and table[1].n_observations == 700
    assert table.records()[1]["heldout"] == approx(table[1].dist.loglik(TRACE.gaps[700:]))


def test_groups_get_the_fits_that_they_get_alone():
    groups = {seed: bursty_trace(seed) for seed in range(3)}
    fits = pickle.loads(pickle.dumps(ph.fit_many(groups, MMPP(2))))
    assert [fits[s].loglik for s in groups] == [ph.fit(g, MMPP(2)).loglik for g in groups.values()]


@pytest.mark.parametrize("data", [TRACE, COUNTS], ids=["gaps", "counts"])
def test_the_bootstrap_keeps_the_dependence(data):
    """The rate's variance is the long-run dispersion times the rate, over the time."""
    result = ph.fit(data, MMPP(2))
    estimate = ph.bootstrap(MAP.rate, result, data, replicates=60)
    variance = result.dist.dispersion(1e4) * result.dist.rate() / TRACE.gaps.sum()
    assert estimate.reliable and estimate.stderr == approx(variance**0.5, rel=0.3)


def test_a_fit_that_misses_the_bursts_says_so_and_so_does_its_bootstrap():
    result = ph.fit(TRACE, order=1)
    assert "misjudges queues" in result.warnings[0]
    assert "index of dispersion" in ph.fit(COUNTS, order=1).warnings[0]
    with pytest.warns(ph.FitWarning, match="too narrow"):
        assert not ph.bootstrap(MAP.rate, result, TRACE, replicates=20).reliable


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ph.fit(TRACE, ph.General(2)), "ph.arrivals.General"),
        (lambda: ph.fit(TRACE, ph.CF1, order=2), "ph.arrivals.General"),
        (lambda: ph.fit(TRACE, MMPP(2), loss=losses.nll(TRACE.gaps)), "sees no dependence"),
        (lambda: ph.fit(ph.Sample(TRACE.gaps), MMPP(2)), "this is a Sample"),
        (lambda: ph.solve(losses.nll(TRACE), ErlangHMM(3)), "give the ErlangHMM its shapes"),
        (lambda: losses.autocorrelation(TRACE.gaps), "Trace"),
        (lambda: losses.autocorrelation(COUNTS), "no gaps"),
        (lambda: losses.dispersion(COUNTS, [0.7]), "whole number"),
        (lambda: losses.nll(TRACE)(BURSTY.gap()), "takes an arrival process"),
        (lambda: losses.nll(TRACE.gaps)(BURSTY), "takes a distribution of durations"),
    ],
)
def test_durations_and_arrivals_are_not_confused(call, message):
    with pytest.raises((ph.InputError, TypeError), match=message):
        call()


def test_many_short_traces_show_no_dispersion_and_get_no_false_warning():
    short = Trace(list(TRACE.gaps.reshape(-1, 5)))
    assert not ph.fit(short, MMPP(2)).warnings
    with pytest.raises(ph.InputError, match="at least 20 observations"):
        losses.dispersion(short)


def test_a_holdout_in_another_unit_is_refused():
    with pytest.raises(ph.InputError, match="different units"):
        ph.sweep(Trace(TRACE.gaps, unit="hours"), [1], holdout=Trace([1.0], unit="days"))


def test_a_descent_on_a_long_trace_can_be_stopped_after_a_few_steps(monkeypatch):
    """A call of the program cannot be interrupted, so it must be short where steps are dear."""
    steps, call = [], Batch._call

    def counted_call(batch, rows):
        before = batch.progress.steps[rows]
        call(batch, rows)
        steps.append((batch.progress.steps[rows] - before).max())

    monkeypatch.setattr(Batch, "_call", counted_call)
    monkeypatch.setattr("phjax._engine.descent.runner._NUMBERS_PER_CALL", 50_000)
    result = ph.fit(bursty_trace(), init=ph.arrivals.MMPP(2))
    assert result.converged and max(steps) <= 5 < sum(steps)


def test_a_users_process_is_not_fitted_to_independent_durations():
    model = OnOff(jnp.zeros(3))
    with pytest.raises(ph.InputError, match=r"Trace\(gaps\)"):
        ph.fit(TRACE.gaps, model)
    with pytest.raises(ph.InputError, match=r"Trace\(gaps\)"):
        ph.solve(losses.nll(TRACE.gaps), model)


@pytest.mark.parametrize("factor", [3600.0, 1e-6])
def test_a_start_in_another_unit_is_brought_to_the_datas_rate(factor):
    earlier = ph.fit(TRACE, MMPP(2))
    result = ph.fit(Trace(TRACE.gaps * factor), init=earlier)
    assert result.loglik + len(TRACE) * np.log(factor) == approx(earlier.loglik)


def test_a_method_of_the_gap_is_pointed_to():
    with pytest.raises(AttributeError, match=r"gap\(\).sf"):
        BURSTY.sf(1.0)
