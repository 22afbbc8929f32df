import copy
import pickle
import random

import ciw
import numpy as np
import pytest
import simpy
from hypothesis import given, settings
from hypothesis import strategies as st
from processes import BURSTY, approx, bursty_trace
from scipy import stats

import phjax as ph
from phjax.arrivals import Counts, Trace
from phjax.queues import fewest_servers, map_ph_c, replay

ERLANG = ph.PH([1.0, 0.0], [[-4.0, 4.0], [0.0, -4.0]])


def in_ciw(arrivals, service, servers, capacity, until):
    places = np.inf if capacity is None else capacity - servers
    network = ciw.create_network(
        arrival_distributions=[arrivals],
        service_distributions=[service],
        number_of_servers=[servers],
        queue_capacities=[places],
    )
    simulation = ciw.Simulation(network)
    simulation.simulate_until_max_time(until)
    return sorted(simulation.get_all_records(), key=lambda record: record.id_number)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 999), st.integers(1, 4), st.sampled_from([None, 0, 1, 3]))
@pytest.mark.filterwarnings("ignore:The utilization is")
def test_every_wait_is_ciws(seed, servers, places):
    rng, capacity = np.random.default_rng(seed), None if places is None else servers + places
    gaps, services = rng.lognormal(-1, 1.5, 60), rng.exponential(servers, 61)

    class Recorded(ciw.dists.Distribution):
        def sample(self, t=None, ind=None):
            return float(services[ind.id_number - 1])

    arrivals = ciw.dists.Sequential([0.0, *gaps.tolist(), np.inf])
    records = in_ciw(arrivals, Recorded(), servers, capacity, 1e6)
    waits = [r.waiting_time if r.record_type == "service" else np.inf for r in records]
    found = replay(gaps, services, servers, capacity)
    np.testing.assert_allclose(found.waits[0], waits, atol=1e-10)
    assert found.lost_share == np.isinf(waits).mean()


@pytest.mark.parametrize(("servers", "capacity"), [(1, 6), (3, None)])
def test_a_long_replay_agrees_with_the_solution(servers, capacity):
    found = replay(bursty_trace(1, 50_000), ERLANG, servers, capacity)
    truth = map_ph_c(BURSTY, ERLANG, servers, capacity)

    def figures(queue):
        wait = queue.waiting_time
        means = [queue.mean_wait, queue.mean_in_system, queue.mean_sojourn, queue.utilization]
        return np.array([*means, queue.lost_share, wait.sf(0.5), wait.ppf(0.9)])

    assert (abs(figures(found) - figures(truth)) <= 3 * found.stderr(figures)).all()
    assert (found.stderr(figures) <= 0.08 * figures(truth)).all()


def test_the_sampling_error_is_the_spread_between_traces():
    traces = np.random.default_rng(0).exponential(1.0, (60, 2000))
    replays = [replay(gaps, ERLANG, runs=1, seed=seed) for seed, gaps in enumerate(traces)]
    spread = np.std([each.mean_wait for each in replays])
    assert np.mean([each.stderr() for each in replays]) == approx(spread, rel=0.25)


@pytest.mark.parametrize(
    ("service", "mean", "variance"),
    [
        (ph.PH([0.5, 0.01], [[-1.0, 0.0], [0.0, -0.1]]), 0.6, 2.64),
        (stats.lognorm(1.0), np.exp(0.5), np.e * (np.e - 1)),
        (ph.DPH([1.0], [[0.5]], 0.5), 1.0, 0.5),
        (ph.Sample([1.0, 3.0], weights=[3, 1]), 1.5, 0.75),
    ],
)
def test_services_are_drawn_from_anything(service, mean, variance):
    services = replay(np.full(5000, 100.0), service, runs=200).services
    assert services.mean() == approx(mean, rel=0.01)
    assert services.var() == approx(variance, rel=0.05)
    assert isinstance(service, ph.DPH) <= (services % 0.5 == 0).all()


def test_separate_traces_start_empty_and_services_may_follow_the_gaps():
    trace = Trace([[1.0, 1.0], [9.0, 2.0]])
    assert replay(trace, [3, 3, 3, 1, 5, 1]).waits.tolist() == [[0, 2, 4, 0, 0, 3]]
    assert replay(trace, [[3, 3, 3], [1, 5, 1]]).waits.tolist() == [[0, 2, 4, 0, 0, 3]]
    assert replay(trace, [3, 3, 5, 1]).waits.tolist() == [[0, 2, 0, 3]]


def test_recorded_timedeltas_take_the_traces_unit():
    trace = Trace(np.array([60, 60], "m8[s]"), unit="minutes")
    assert replay(trace, np.array([90, 0, 0], "m8[s]")).waits.tolist() == [[0, 0.5, 0]]


def test_an_overload_is_warned_of():
    with pytest.warns(ph.FitWarning, match="cannot keep up"):
        replay(bursty_trace(), ERLANG)


def test_the_fewest_servers_for_a_trace():
    servers = fewest_servers(bursty_trace(), ERLANG, 0.2)
    shares = [
        replay(bursty_trace(), ERLANG, c).waiting_time.cdf(0.2) for c in (servers - 1, servers)
    ]
    assert shares[0] < 0.95 <= shares[1]


@pytest.mark.parametrize(
    ("trace", "service", "message"),
    [
        ([1.0, 2.0], [1.0], "3 arrivals, but there are 1"),
        ([1.0, 2.0], [1.0, -1.0, 1.0], r"service\[1\]"),
        ([1.0, 2.0], 1.0, "constant"),
        ([1.0, 2.0], stats.norm(), "negative"),
        ([1.0, 2.0], ph.ExtendedPH(ERLANG, cured_share=0.1), "never end"),
        ([1.0, 2.0], ph.Sample([1.0, 2.0], event=[1, 0]), "censored"),
        ([1.0, 2.0], np.array([1, 2], "m8[s]"), "its unit"),
        (Trace([1.0, 2.0], unit="hours"), ph.Sample([1.0], unit="days"), "differ in unit"),
        (Trace.from_timestamps([0.0, 3.0, 1.0]), [1.0, 1.0, 1.0], "no longer line up"),
        (Counts([1, 2], 1.0), ERLANG, "cannot be replayed"),
    ],
)
def test_refusals(trace, service, message):
    with pytest.raises(ph.InputError, match=message):
        replay(trace, service)


def assert_near(waits, truth):
    """The mean of these waits, which follow each other, is within its error of the truth."""
    parts = [part.mean() for part in np.array_split(np.array(waits), 20)]
    assert abs(np.mean(parts) - truth) < 3 * np.std(parts) / np.sqrt(19) < 0.3 * truth


def test_ciw_with_the_exported_arrivals():
    arrivals, service = ph.export.to_ciw_arrivals(BURSTY), ciw.dists.Erlang(4.0, 2)
    ciw.seed(0)
    records, truth = in_ciw(arrivals, service, 3, 8, 8000), map_ph_c(BURSTY, ERLANG, 3, 8)
    assert_near([r.waiting_time for r in records if r.record_type == "service"], truth.mean_wait)
    assert_near([r.record_type != "service" for r in records], truth.lost_share)

    arrivals.sample()

    def first_arrival(seed):
        ciw.seed(seed)
        return in_ciw(arrivals, service, 3, 8, 20)[0].arrival_date

    assert first_arrival(1) == first_arrival(1) != first_arrival(2)


def test_simpy_with_the_iterators():
    gaps, services = ph.export.to_iterator(BURSTY, seed=1), ph.export.to_iterator(ERLANG, seed=2)
    environment, waits = simpy.Environment(), []
    servers = simpy.Resource(environment, 4)

    def customer():
        arrived = environment.now
        with servers.request() as turn:
            yield turn
            waits.append(environment.now - arrived)
            yield environment.timeout(next(services))

    def source():
        for gap in gaps:
            yield environment.timeout(gap)
            environment.process(customer())

    environment.process(source())
    environment.run(15_000)
    assert_near(waits, map_ph_c(BURSTY, ERLANG, 4).mean_wait)


def test_an_iterator_keeps_its_place_in_copies_and_its_phase_between_blocks():
    gaps = ph.export.to_iterator(BURSTY, seed=0)
    next(gaps)
    assert next(copy.deepcopy(gaps)) == next(pickle.loads(pickle.dumps(gaps))) == next(gaps)

    random.seed(0)
    frozen = ph.arrivals.MAP([[-1e6 - 1e-6, 1e-6], [1e-12, -1 - 1e-12]], [[1e6, 0], [0, 1.0]])
    gaps = ph.export.to_iterator(frozen)
    means = np.reshape([next(gaps) for _ in range(30_000)], (30, -1)).mean(1)
    assert means.max() < 2 * means.min()


def test_the_matrices_for_r_and_line():
    D0, D1 = ph.export.to_line(BURSTY)
    np.testing.assert_allclose([D0, D1], [BURSTY.D0, BURSTY.D1], 1e-15)
    np.testing.assert_array_equal(ph.export.to_line(ERLANG)[1], ERLANG.T)
    code = " ".join(ph.export.to_r(BURSTY, "gaps").split())
    assert "D0 = matrix(c( -10.5, 0.5, 0.1, -1.1 ), nrow = 2, byrow = TRUE), D1 =" in code
    assert "alpha = c(0.6666" in code
    with pytest.raises(ph.InputError, match="to_ciw_arrivals"):
        ph.export.to_ciw(BURSTY)
