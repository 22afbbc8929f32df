import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import DATA, gamma_times, mixed_sample, plain_loglik, random_ph
from scipy import optimize

import phjax as ph


def test_order_one_is_the_closed_form():
    times = gamma_times()
    event = times < 8
    result = ph.fit(ph.Sample(times, event=event, entry=times / 3), order=1)
    rate = event.sum() / (2 / 3 * times.sum())
    assert -result.dist.T[0, 0] == pytest.approx(rate, rel=1e-6)
    assert result.loglik == pytest.approx(event.sum() * (np.log(rate) - 1))
    assert result.aic == pytest.approx(2 - 2 * result.loglik)
    assert result.bic == pytest.approx(np.log(200) - 2 * result.loglik)


def test_reaches_what_a_general_optimiser_reaches_on_mixed_rows():
    sample, columns = mixed_sample(size=40)

    def loss(v):
        chance, rates = 1 / (1 + np.exp(v[0])), np.exp(v[1:])
        return -plain_loglik(
            ph.PH([chance, 1 - chance], [[-rates[0], rates[0]], [0, -rates[1]]]), **columns
        )

    result = ph.fit(sample, order=2)
    assert result.loglik == pytest.approx(plain_loglik(result.dist, **columns), abs=1e-8)
    assert result.loglik >= -optimize.minimize(loss, [0, -1, 0]).fun - 1e-5


@pytest.mark.parametrize(
    ("name", "order", "peer"),
    [
        ("faithful", 4, -459.156),
        ("faithful", 16, -405.558),
        ("veteran", 4, -746.514),
        ("veteran", 16, -746.068),
    ],
)
@pytest.mark.parametrize("effort", ["quick", "normal"])
def test_at_least_as_good_as_other_tools(name, order, peer, effort):
    """The figures are the best of mapfit, matrixdist and phasedist."""
    result = ph.fit(ph.read(DATA / f"{name}.csv"), order=order, effort=effort)
    assert result.converged and result.status == "converged"
    assert result.loglik > peer - 0.001
    assert np.all(np.diff(result.dist.T.diagonal()) <= 0)
    assert result.history[-1] == pytest.approx(result.loss, abs=1e-5)
    assert np.diff(result.history).max() < 1e-9


def test_same_for_the_same_seed_and_in_every_unit():
    times = np.random.default_rng(3).lognormal(0, 1.2, 3000)
    result = ph.fit(times, order=7, seed=5)
    np.testing.assert_array_equal(ph.fit(times[::-1], order=7, seed=5).dist.T, result.dist.T)
    for unit in (3.15e13, 1e-9):
        scaled = ph.fit(times * unit, order=7, seed=5)
        np.testing.assert_allclose(scaled.dist.T * unit, result.dist.T, rtol=1e-10)
        assert scaled.loglik + 3000 * np.log(unit) == pytest.approx(result.loglik, abs=1e-6)


def test_weights_are_ties():
    times, counts = gamma_times(size=30), np.arange(30) % 4
    weighted, repeated = (
        ph.fit(ph.Sample(times, counts), order=3),
        ph.fit(np.repeat(times, counts), order=3),
    )
    assert (weighted.loglik, weighted.bic) == pytest.approx((repeated.loglik, repeated.bic))


def test_zeros_become_an_atom():
    times = gamma_times(size=90)
    result, positive = ph.fit(np.append(times, np.zeros(10)), order=3), ph.fit(times, order=3)
    assert result.dist.atom == pytest.approx(0.1)
    assert result.loglik == pytest.approx(positive.loglik + 10 * np.log(0.1) + 90 * np.log(0.9))
    assert result.n_parameters == 6
    assert "atom at zero" in str(result)


def test_recovers_the_truth_from_many_rows():
    truth = random_ph(4, 3, cyclic=False)
    times = np.asarray(truth.sample(jax.random.key(0), (200_000,)))
    result = ph.fit(times, order=3)
    assert result.loglik == pytest.approx(float(result.dist.logpdf(times).sum()), abs=1e-6)
    assert 0 < result.loglik - truth.logpdf(times).sum() < 12


@pytest.mark.parametrize("model", [ph.CF1(1), ph.HypoExponential(1)])
@pytest.mark.slow
def test_an_outlier_whose_density_underflows(model):
    times = np.append(gamma_times(size=5000), 1e4)
    result = ph.fit(times, model)
    assert result.dist.logpdf(1e4) < -1000
    assert result.converged and result.dist.mean() == pytest.approx(times.mean(), rel=1e-4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"order": 0}, "at least 1 and at most 256"),
        ({"order": 257}, "at most 256"),
        ({"order": 2.5}, "whole number"),
        ({"order": 2, "effort": "high"}, "quick, normal, thorough"),
        ({"model": ph.CF1(2), "order": 3}, "give only one"),
        ({"model": 4}, "write order=4"),
        ({"order": 2, "solver": "adam"}, "ph.solvers"),
        ({"order": 2, "constraints": [lambda d: d.mean()]}, "ph.constraints"),
        ({"order": 2, "loss": lambda d: d.alpha}, "not a scalar"),
        ({"order": 1, "loss": lambda d: d.mean() * np.nan}, "NaN or infinite at every start"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ph.fit(gamma_times(), **arguments)


@pytest.mark.filterwarnings("ignore:.* lie beyond the last observation")
def test_an_instances_own_values_are_a_start():
    """The loss has a narrow well that no search would find."""

    def loss(dist):
        place = jnp.log(dist.mean())
        return 1e-3 * place**2 - jnp.exp(-100 * (place - 9) ** 2)

    start = ph.CF1.from_dist(ph.PH([0.0, 1.0], np.array([[-1, 1], [0, -1]]) / np.exp(9.05)))
    for model in (start, ph.Coxian(2).from_dist(start.dist())):
        assert ph.fit([0.5, 1.0, 4.0], model, loss=loss).loss < -0.9


def test_init_with_a_named_solver_is_the_only_start():
    """EM keeps a zero weight, so an Erlang stays a series that is entered at its head."""
    erlang_two = ph.PH([1.0, 0.0], [[-3.0, 3.0], [0.0, -3.0]])
    times = np.random.default_rng(0).lognormal(size=100)
    result = ph.fit(times, init=erlang_two, solver=ph.solvers.EM(accelerate=False))
    assert result.dist.alpha.tolist() == [1, 0]


def test_orders_that_failed_are_named_when_one_is_chosen(monkeypatch):
    monkeypatch.setattr("phjax._durations.family.Durations.orders", range(2, 5))
    times = np.random.default_rng(0).gamma(3.0, size=100)
    loss = ph.losses.nll(times) + (lambda d: jnp.nan if d.order == 4 else 0.0)
    with pytest.warns(ph.FitWarning) as caught:
        assert ph.fit(times, ph.Erlang, loss=loss, effort="quick").order == 3
    assert any("Erlang of order 4 failed" in str(warning.message) for warning in caught)


def test_a_note_says_what_init_left_behind():
    times = np.random.default_rng(0).exponential(size=100)
    plain = ph.fit(times, order=1)
    earlier = dataclasses.replace(plain, terms={"moments": 0.0}, violations={"sf": 0.0})
    assert "loss and constraints did not come" in ph.fit(times, init=earlier).notes[-1]
    assert not ph.fit(times, init=plain).notes
