"""The steady state of a MAP/PH/c queue, first come first served.

The number of customers is the level of a quasi-birth-death process, and a state within a level is
the servers' occupancy together with the phase of the arrivals (Neuts 1981). No diagonal of a
generator is ever read: each is the sum of its row's rates, so slow moves keep their digits.

In the usual letters, `up`, `local` and `down` are the blocks A0, A1 and A2, a `passage` is G, and
`ratio` is R. The levels are eliminated by linear level reduction (Gaver, Jacobs and Latouche 1984).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from phjax._arrivals.queues.station import Station
from phjax._numerics.backend import Scalar, Tensor, namespace, scan, stop_gradient
from phjax._numerics.qbd import first_passage, generator_of, sojourns, solved
from phjax._numerics.sealing import sealed
from phjax._numerics.stationary import stationary_of_any


class SteadyState(NamedTuple):
    """The share of the time in each state.

    Attributes:
        shares: Those of each level, from 0 up to the station's top level.
        ratio: Each level beyond the top has the shares of the one before, times this matrix. With
            a capacity, it is zero.
        top_and_beyond: The shares of the top level and of all higher ones, added up.
        freeing: From each state with no one waiting and every server busy, the chance of each
            state at the moment when a server is next idle.
        mean_waiting: The mean number of customers who wait.
    """

    shares: Float[Tensor, "levels states"]
    ratio: Float[Tensor, "states states"]
    top_and_beyond: Float[Tensor, " states"]
    freeing: Float[Tensor, "states states"]
    mean_waiting: Scalar


@sealed
def steady_state(
    D0: Float[Tensor, "n n"], D1: Float[Tensor, "n n"], station: Station
) -> SteadyState:
    """Solves the queue, which must be stable unless it has a capacity."""
    xp, order, servers = namespace(D0, D1, station), len(D0), station.servers
    starts, same_phase = station.starts(), np.eye(order)
    same_occupancy, size = np.eye(len(starts)), len(starts) * order
    silent, joining, starting = (
        xp.kron(*pair) for pair in ((same_occupancy, D0), (same_occupancy, D1), (starts, D1))
    )

    def up(level: Scalar) -> Tensor:
        return xp.where(level < servers, starting, joining)

    def local(level: Scalar) -> Tensor:
        return silent + xp.kron(station.moves(xp.minimum(level, servers)), same_phase)

    def down(level: Scalar) -> Tensor:
        # While anyone waits, a server that finishes starts again at once.
        done = station.completions(xp.minimum(level, servers))
        return xp.kron(xp.where(level > servers, done @ starts, done), same_phase)

    # From the top down, the chain is censored to the levels up to each one. An arrival then leads
    # back to the same level, by the passage down from above. `times` begins at the top level.
    def censor(passage: Tensor, level: Tensor) -> tuple[Tensor, Tensor]:
        falls = down(level)
        times = sojourns(local(level) + up(level) @ passage, falls.sum(1))
        return times @ falls, times

    # An arrival that finds no room is lost, and so is back at the top level at once.
    from_above: Tensor = np.eye(size)
    if station.capacity is None:
        from_above = first_passage(down(servers + 1), local(servers), joining)
    to_empty, times = scan(xp, censor, from_above, np.arange(station.top_level, 0, -1))

    # From the bottom up, each level's shares follow from those below. They are kept apart from
    # their total, which would overflow with hundreds of servers.
    def climb(below: Tensor, item: tuple[Tensor, ...]) -> tuple[Tensor, tuple[Tensor, Tensor]]:
        level, own_times = item
        row = below @ up(level - 1) @ own_times
        return row / row.sum(), (row / row.sum(), xp.log(row.sum()))

    empty = xp.pad(stationary_of_any(D0 + (starting @ to_empty)[:order, :order]), (0, size - order))
    rows, growths = scan(xp, climb, empty, (np.arange(1, station.top_level + 1), times[::-1]))[1]
    logs = xp.cumsum(xp.append(0.0, growths))
    shares = xp.vstack([empty, rows]) * xp.exp(logs - stop_gradient(logs).max())[:, None]

    # Without a capacity, the levels beyond the servers make a geometric series.
    ratio = joining @ times[0] * (station.capacity is None)
    top_and_beyond = solved((np.eye(size) - ratio).T, shares[-1])
    waiting = top_and_beyond @ solved(np.eye(size) - ratio, ratio.sum(1))
    waiting += shares[servers:].sum(1) @ np.arange(station.top_level - servers + 1)
    total, freeing = shares[:-1].sum() + top_and_beyond.sum(), times[-servers] @ down(servers)
    return SteadyState(shares / total, ratio, top_and_beyond / total, freeing, waiting / total)


@sealed
def unlimited_wait(D1: Tensor, station: Station, state: SteadyState) -> tuple[Tensor, Tensor]:
    """The wait in a queue with no capacity: its alpha times the rate of arrivals, and its T.

    The wait that an arrival would have is the level of a fluid queue. It rises by each time between
    two completions, and falls as time passes. The arrivals that see it at x then have the density
    `a exp(K x) b` (Asmussen 1995), which a diagonal change of basis makes phase-type.
    """
    xp, same_phase = namespace(D1, station, state), np.eye(len(D1))
    serving = generator_of(
        station.moves(station.servers), station.completions(station.servers).sum(1)
    )
    starting = xp.kron(station.starts(), D1)
    a = state.shares[station.servers - 1] @ starting
    K = xp.kron(serving, same_phase) + state.freeing @ starting
    b = state.freeing @ xp.tile(D1.sum(1), len(serving))
    basis = solved(-K, b)
    return a * basis, generator_of(K * basis / basis[:, None], b / basis)


def limited_wait(D1: Tensor, station: Station, state: SteadyState) -> tuple[Tensor, Tensor]:
    """`unlimited_wait`, with a capacity. A phase is a place in the line, and an occupancy."""
    xp, places = namespace(D1, station, state), station.top_level - station.servers
    if not places:
        # No one ever waits, so the wait has one phase that is never entered.
        return np.zeros(1), -xp.ones((1, 1)) * station.exits.max()
    done = station.completions(station.servers)
    serving = generator_of(station.moves(station.servers), done.sum(1))
    matrix = xp.kron(np.eye(places), serving) + xp.kron(
        np.eye(places, k=-1), done @ station.starts()
    )
    return state.shares[station.servers : -1].reshape(-1, len(D1)) @ D1.sum(1), matrix
