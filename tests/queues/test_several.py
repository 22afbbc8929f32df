import pickle

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from processes import BURSTY, approx, completed, mp_process, random_process
from queues_reference import BruteForce

import phjax as ph
from phjax.arrivals import MAP
from phjax.queues import fewest_servers, map_ph_c

ERLANG = ph.PH([1.0, 0.0], [[-2.0, 2.0], [0.0, -2.0]])
CYCLIC = ph.PH([0.5, 0.3, 0.2], [[-3.0, 1.0, 0.5], [0.2, -1.0, 0.4], [1.0, 0.0, -2.0]])


def exponential(mean):
    return ph.PH([1.0], [[-1 / mean]])


def at_load(service, process, load, servers):
    return ph.PH(service.alpha, service.T * service.mean() * process.rate() / (load * servers))


def erlang_b(offered, servers):
    terms = [mp.mpf(offered) ** k / mp.factorial(k) for k in range(servers + 1)]
    return terms[-1] / sum(terms)


@pytest.mark.parametrize(
    ("servers", "load"), [(1, 0.5), (3, 0.999), (40, 0.1), (500, 0.5), (500, 0.999), (2000, 0.98)]
)
def test_erlangs_c_formula(servers, load):
    blocked = erlang_b(load * servers, servers)
    waits, decay = float(blocked / (1 - load * (1 - blocked))), servers * (1 - load)
    queue = map_ph_c(load * servers, exponential(1.0), servers)
    assert queue.mean_wait == approx(waits / decay, rel=1e-9, abs=0)
    assert queue.waiting_time.sf(2 / decay) == approx(waits * np.exp(-2), rel=1e-9, abs=0)
    assert queue.pmf(servers + 3) == approx(waits * (1 - load) * load**3, rel=1e-9, abs=0)
    assert queue.utilization == approx(load) and queue.lost_share == 0


@pytest.mark.parametrize(
    ("service", "servers", "offered"),
    [(CYCLIC, 6, 4.0), (ERLANG, 30, 45.0), (exponential(2.0), 500, 450.0), (ERLANG, 2, 1e14)],
)
def test_erlangs_b_formula_holds_for_any_service(service, servers, offered):
    queue = map_ph_c(offered / service.mean(), service, servers, capacity=servers)
    with mp.workdps(40):
        blocked = erlang_b(offered, servers)
        assert queue.lost_share == approx(blocked, rel=1e-9)
        assert queue.mean_in_system == approx(offered * (1 - blocked), rel=1e-9)
    assert queue.mean_sojourn == approx(service.mean(), rel=1e-9)
    assert queue.mean_wait == queue.waiting_time.ppf(0.99) == queue.waiting_time.sf(0.0) == 0


@pytest.mark.parametrize("load", [0.2, 0.999])
def test_one_server_agrees_with_ph_ph_1(load):
    service = ph.PH(ERLANG.alpha, ERLANG.T / load / CYCLIC.mean())
    ours, theirs = map_ph_c(CYCLIC, service), ph.queues.ph_ph_1(CYCLIC, service)
    np.testing.assert_allclose(ours.pmf([0, 1, 2, 9]), theirs.pmf([0, 1, 2, 9]), 1e-9)
    levels = [0.9, 0.999]
    np.testing.assert_allclose(ours.waiting_time.ppf(levels), theirs.waiting_time.ppf(levels), 1e-8)
    assert ours.mean_sojourn == approx(theirs.mean_sojourn, rel=1e-9)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(
    st.integers(0, 999),
    st.integers(1, 3),
    st.sampled_from([ERLANG, CYCLIC, exponential(1.0)]),
    st.integers(1, 3),
    st.integers(1, 4),
    st.floats(0.1, 3.0),
)
def test_a_capacity_against_the_whole_chain(seed, order, shape, servers, places, load):
    process = random_process(seed, order)
    service, capacity = at_load(shape, process, load, servers), servers + places
    queue, truth = (f(process, service, servers, capacity) for f in (map_ph_c, BruteForce))
    np.testing.assert_allclose(queue.pmf(np.arange(capacity + 2)), [*truth.pmf, 0.0], 1e-6, 1e-13)
    assert queue.lost_share == approx(truth.lost_share, rel=1e-6, abs=1e-13)
    assert queue.mean_in_system == approx(truth.pmf @ np.arange(capacity + 1))
    time = float(service.mean()) / servers
    assert queue.waiting_time.sf(time) == approx(truth.wait_sf(time), rel=1e-6, abs=1e-13)
    assert queue.waiting_time.mean() == approx(queue.mean_wait)


@pytest.mark.parametrize(("seed", "shape", "servers"), [(1, CYCLIC, 2), (2, ERLANG, 3)])
def test_no_capacity_against_a_long_chain(seed, shape, servers):
    process = random_process(seed, 2, 0.5)
    service = at_load(shape, process, 0.5, servers)
    queue, truth = map_ph_c(process, service, servers), BruteForce(process, service, servers, 60)
    assert truth.lost_share < 1e-10
    np.testing.assert_allclose(queue.pmf(np.arange(12)), truth.pmf[:12], 1e-7)
    for time in (0.0, float(service.mean())):
        assert queue.waiting_time.sf(time) == approx(truth.wait_sf(time), rel=1e-7)
    # The wait is a valid PH, which the constructor accepts.
    assert ph.PH(queue.waiting_time.alpha, queue.waiting_time.T).mean() == approx(queue.mean_wait)


def mp_mean_in_system(silent, arriving, rate):
    """Of a MAP/M/1 queue, by cyclic reduction at mpmath's working precision."""
    D0, D1, stationary = mp_process(silent, arriving)
    eye = mp.eye(D0.rows)
    down, up = rate * eye, D1
    local = first = D0 - down
    for _ in range(80):
        inverse = -(local**-1)
        first, local = (
            first + up * inverse * down,
            local + up * inverse * down + down * inverse * up,
        )
        down, up = down * inverse * down, up * inverse * up
    ratio = -D1 * first**-1
    return sum(stationary * ratio * (eye - ratio) ** -1)


@pytest.mark.parametrize("load", [0.3, 0.999])
@pytest.mark.parametrize(
    ("silent", "arriving"),
    [
        ([[0, 1e-6], [1e-7, 0]], [[10, 0], [0, 0.1]]),
        ([[0, 1e4, 0], [1e-3, 0, 1e-5], [1e-6, 0, 0]], [[1e6, 0, 0], [0, 1, 0], [0, 1e-7, 1e-3]]),
    ],
)
def test_stiff_arrivals_in_any_unit(silent, arriving, load):
    process = MAP(*completed(np.array(silent), np.array(arriving)))
    rate = float(process.rate()) / load
    with mp.workdps(60):
        truth = mp_mean_in_system(silent, arriving, mp.mpf(rate))
    for unit in (1e-9, 1.0, 1e9):
        queue = map_ph_c(process.scaled(unit), exponential(unit / rate))
        assert queue.mean_in_system == approx(truth, rel=1e-5)
        assert queue.waiting_time.mean() * rate * load / unit + load == approx(truth, rel=1e-5)


def test_services_of_no_length():
    service = ph.PH([0.6, 0.0], ERLANG.T)
    ours, theirs = map_ph_c(CYCLIC, service), ph.queues.ph_ph_1(CYCLIC, service)
    assert ours.mean_in_system == approx(theirs.mean_in_system)
    assert ours.waiting_time.sf(1.0) == approx(theirs.waiting_time.sf(1.0))
    with pytest.raises(ph.InputError, match="only the mean number"):
        ours.pmf(1)
    with pytest.raises(ph.InputError, match="no length"):
        map_ph_c(CYCLIC, service, 1, 5)


@pytest.mark.slow
@pytest.mark.parametrize("capacity", [None, 7])
def test_derivatives_match_differences(capacity):
    def figures(x):
        rates = jnp.exp(x)
        silent = jnp.array([[0, rates[0]], [0.1, 0]])
        process = MAP(*completed(silent, jnp.array([[rates[1], 0.2], [0, 1.0]])))
        queue = map_ph_c(process, ph.PH(ERLANG.alpha, ERLANG.T * rates[2]), 3, capacity)
        wait = queue.waiting_time
        return queue.mean_wait + wait.sf(1.0) + wait.ppf(0.9) + queue.pmf(5) + queue.lost_share

    x, steps = np.log([0.5, 6.0, 1.1]), 1e-5 * np.eye(3)
    value, slopes = jax.jit(jax.value_and_grad(figures))(x)
    assert value == approx(figures(x), rel=1e-10)
    np.testing.assert_allclose(
        slopes, [(figures(x + h) - figures(x - h)) / 2e-5 for h in steps], 1e-6
    )


@pytest.mark.slow
def test_second_derivatives_under_vmap_and_nan_if_unstable():
    def length(rate):
        return map_ph_c(rate, exponential(1.0)).mean_in_system

    rates = jnp.array([0.5, 0.999, 1.2])
    bends = jax.jit(jax.vmap(jax.hessian(length)))(rates)
    np.testing.assert_allclose(bends[:2], 2 / (1 - rates[:2]) ** 3, 1e-7)
    assert np.isnan(jax.jit(length)(1.2)) and np.isnan(bends[2])


def test_stacks_broadcast_and_a_queue_pickles():
    services = ph.PH([[1.0]] * 2, [[[-1.0]], [[-2.0]]])
    queues = pickle.loads(pickle.dumps(map_ph_c([[1.0], [1.5], [1.9]], services, 2, 6)))
    alone = map_ph_c(1.9, exponential(0.5), 2, 6)
    assert queues.lost_share.shape == (3, 2) and queues.pmf(3)[2, 1] == approx(alone.pmf(3))
    assert queues.waiting_time.sf(0.1)[2, 1] == approx(alone.waiting_time.sf(0.1))


def test_a_large_capacity_has_means_but_no_waiting_time():
    queue = map_ph_c(2.0, exponential(1.0), 1, 3000)
    assert queue.lost_share == approx(0.5) and queue.mean_in_system == approx(2999)
    with pytest.raises(ph.InputError, match="only mean_wait"):
        queue.waiting_time.sf(1.0)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((BURSTY, ERLANG, 2), "unstable.* 1.25.* 3 servers"),
        ((3.0, ERLANG, 3), "unstable.* 4 servers"),
        ((BURSTY, CYCLIC, 100), "too many states.*service of order 2"),
        ((BURSTY, CYCLIC, 10**9), "too many states.*replay"),
        ((BURSTY, ERLANG, 4, 10**8), "a smaller capacity"),
        ((BURSTY, ERLANG, 4, 3), "in service too, so it must be at least 4"),
        ((BURSTY, ERLANG, 2.5), "whole number"),
        ((-1.0, ERLANG), "positive"),
        ((ph.arrivals.Trace([1.0, 2.0]), ERLANG), "replay"),
        ((0.1, ph.DPH([1.0], [[0.5]])), "continuous"),
        ((MAP(*completed(np.full((2, 2), 1e-18), np.diag([1.7, 0.1]))), ERLANG), "too long"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(ph.InputError, match=message):
        map_ph_c(*arguments)


@pytest.mark.parametrize(("within", "share"), [(0.0, 0.5), (0.5, 0.95), (1e9, 0.1), (0.0, 0.99999)])
def test_the_fewest_servers_are_the_first_that_meet_the_goal(within, share):
    meets = (
        c for c in range(3, 99) if map_ph_c(BURSTY, ERLANG, c).waiting_time.cdf(within) >= share
    )
    assert fewest_servers(BURSTY, ERLANG, within, share) == next(meets)


def test_the_search_for_servers_survives_a_step_to_too_many_states(monkeypatch):
    answer = fewest_servers(BURSTY, ERLANG, 0.1)
    monkeypatch.setattr("phjax._arrivals.queues.station.MOST_LEVEL_STATES", 2 * (answer + 1))
    assert fewest_servers(BURSTY, ERLANG, 0.1) == answer
    with pytest.raises(ph.InputError, match="too many states"):
        fewest_servers(BURSTY, ERLANG, 0.0, 0.999)


def test_a_queue_with_no_waiting_time_is_still_a_pytree():
    queues = map_ph_c([0.5, 2.0], exponential(1.0), 1, 1500)
    copied = pickle.loads(pickle.dumps(jax.tree.map(jnp.asarray, queues)))
    np.testing.assert_allclose(copied.pmf(0), [0.5, 0.0], atol=1e-12)
