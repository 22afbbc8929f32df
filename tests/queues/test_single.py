import ciw
import jax
import numpy as np
import pytest
from reference import erlang, gamma_times, random_ph
from scipy import special

import phjax as ph
from phjax import algebra, queues


@pytest.mark.parametrize("load", [0.1, 0.7, 0.999])
def test_mm1_three_ways(load):
    arrival, service, k = erlang(1, 2 * load), erlang(1, 2.0), np.arange(5)
    for queue in (
        queues.m_ph_1(2 * load, service),
        queues.gi_m_1(arrival, 2.0),
        queues.ph_ph_1(arrival, service),
    ):
        assert queue.mean_in_system == pytest.approx(load / (1 - load), rel=1e-8)
        assert queue.mean_sojourn == pytest.approx(0.5 / (1 - load), rel=1e-8)
        assert queue.waiting_time.sf(1.0) == pytest.approx(load * np.exp(-2 * (1 - load)))
        np.testing.assert_allclose(queue.pmf(k), (1 - load) * load**k, rtol=1e-8)


def test_pollaczek_khinchine_and_deterministic_arrivals():
    service = random_ph(0, 4)
    rate = 0.8 / float(service.mean())
    wait = rate * float(service.moment(2)) / (2 * 0.2)
    special_case, general = queues.m_ph_1(rate, service), queues.ph_ph_1(erlang(1, rate), service)
    assert (special_case.mean_wait, general.mean_wait) == pytest.approx((wait, wait))
    np.testing.assert_allclose(special_case.pmf(np.arange(9)), general.pmf(np.arange(9)))
    root = -special.lambertw(-2 * np.exp(-2)).real / 2
    assert queues.gi_m_1([1.0], 2.0).mean_in_system == pytest.approx(0.5 / (1 - root))


def test_queue_length_distribution_obeys_littles_law():
    queue = queues.ph_ph_1(ph.match_moments([2, 20, 500]), ph.match_moments([1.2, 1.8]))
    k = np.arange(1000)
    assert (queue.pmf(k).sum(), queue.pmf(k) @ k) == pytest.approx((1, float(queue.mean_in_system)))


def test_against_a_ciw_simulation_of_the_exported_fit():
    service = ph.fit(gamma_times(), order=3).dist
    arrival = ph.match_moments([9.0, 200.0])
    dists = [ciw.dists.PhaseType(**ph.export.to_ciw(dist)) for dist in (arrival, service)]
    network = ciw.create_network(
        arrival_distributions=dists[:1], service_distributions=dists[1:], number_of_servers=[1]
    )
    ciw.seed(0)
    simulation = ciw.Simulation(network)
    simulation.simulate_until_max_customers(30000)
    waits = np.array([record.waiting_time for record in simulation.get_all_records()])[
        :30000
    ].reshape(30, -1)
    queue = queues.ph_ph_1(arrival, service)
    for batches, wanted in ((waits, queue.mean_wait), (waits > 5, queue.waiting_time.sf(5.0))):
        assert abs(batches.mean() - wanted) < 3 * batches.mean(1).std(ddof=1) / np.sqrt(30)


def test_queue_gradients():
    def lengths(rate):
        arrival, service = erlang(1), algebra.scale(erlang(1), 1 / rate)
        built = (
            queues.m_ph_1(1.0, service),
            queues.gi_m_1(arrival, rate),
            queues.ph_ph_1(arrival, service),
        )
        return [queue.mean_in_system for queue in built]

    np.testing.assert_allclose(jax.jit(jax.jacrev(lengths))(3.0), [-0.25] * 3)
    assert np.isnan(jax.jit(lengths)(0.9)).all()


def test_an_unstable_queue_is_an_error():
    one = erlang(1)
    for build in (
        lambda: queues.m_ph_1(1.0, one),
        lambda: queues.gi_m_1([1, 2], 0.5),
        lambda: queues.ph_ph_1(one, erlang(2)),
    ):
        with pytest.raises(ValueError, match="unstable"):
            build()


def test_renewal_function_of_erlang_2():
    t = np.array([0, 0.3, 2, 1e6])
    wanted = t / 2 - (1 - np.exp(-2 * t)) / 4
    np.testing.assert_allclose(
        queues.renewal_function(erlang(2), t), wanted, rtol=1e-12, atol=1e-14
    )


def test_zero_services_against_pollaczek_and_khinchine():
    service = random_ph(0, 3, mass=0.6)
    rate, k = 0.7 / float(service.mean()), np.arange(400)
    for queue in (queues.m_ph_1(rate, service), queues.ph_ph_1(erlang(1, rate), service)):
        assert queue.mean_wait == pytest.approx(rate * float(service.moment(2)) / 0.6)
        transform = float(service.lst(rate * 0.5))
        assert queue.pmf(k) @ 0.5**k == pytest.approx(0.3 * 0.5 * transform / (transform - 0.5))


def test_atoms_on_both_sides_against_lindleys_recursion():
    arrival, service = algebra.scale(erlang(2), 3.0), erlang(2)
    arrival, service = ph.PH([0.6, 0], arrival.T), ph.PH([0.8, 0], service.T)
    rng, count = np.random.default_rng(0), 2_000_000
    gaps = rng.gamma(2, 3, count) * (rng.random(count) < 0.6)
    work = rng.gamma(2, 1, count) * (rng.random(count) < 0.8)
    walk = np.append(0.0, np.cumsum(work[:-1] - gaps[1:]))
    waits, arrivals = walk - np.minimum.accumulate(walk), np.cumsum(gaps)
    moments = np.linspace(0, arrivals[-1], 500_000)
    present = np.searchsorted(arrivals, moments) - np.searchsorted(
        np.sort(arrivals + waits + work), moments
    )
    queue = queues.ph_ph_1(arrival, service)
    assert queue.mean_wait == pytest.approx(waits.mean(), rel=0.02)
    assert queue.waiting_time.atom == pytest.approx(np.mean(waits < 1e-6), abs=0.003)
    np.testing.assert_allclose(
        queue.pmf(np.arange(5)), np.bincount(present)[:5] / len(present), atol=0.003
    )
    batches, general = queues.gi_m_1(arrival, 1.0), queues.ph_ph_1(arrival, erlang(1))
    np.testing.assert_allclose(batches.pmf(np.arange(5)), general.pmf(np.arange(5)))
