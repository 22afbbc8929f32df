"""A pool of like servers, as the moves of a Markov chain.

The servers are interchangeable, so the chain only counts how many are in each phase of service
(Ramaswami and Lucantoni 1985). Such a list of counts is called an occupancy. An idle server is
counted in the first phase, so that one list of occupancies serves for any number of busy servers.
"""

from __future__ import annotations

import functools
import itertools
import math
from typing import NamedTuple, final

import numpy as np
from jaxtyping import Float, Int

from phjax._checks import refuse, whole_number
from phjax._durations.distributions.base import AbstractDistribution
from phjax._durations.distributions.phase_type import matrix_kernel
from phjax._durations.kernels.matrix import MatrixKernel
from phjax._errors import InputError
from phjax._numerics.backend import Scalar, Tensor, namespace
from phjax._numerics.records import Record, static

# A queue's time grows with the cube of its states at one level.
MOST_LEVEL_STATES = 1024
# A square matrix of the states is kept for each level, up to the servers or the capacity.
_MOST_LEVELS, _MOST_ENTRIES = 100_000, 60_000_000
# An atom at zero that is below this is rounding error, and so is a load that is this near to 1.
LEAST_ATOM = _LEAST_SLACK = 1e-12


class TooManyStates(InputError):
    """The error for a queue that would take too much time or memory to solve."""


class Occupancies(NamedTuple):
    """All the ways to divide the servers among the phases, and which are one move apart.

    Attributes:
        source: For a pair of occupancies, the phase that a server leaves, or -1 if no single move
            leads from the first to the second. On the diagonal, it is 0.
        target: The phase that this server enters. On the diagonal, it is 0 too.
    """

    counts: Int[np.ndarray, "ways phases"]
    source: Int[np.ndarray, "ways ways"]
    target: Int[np.ndarray, "ways ways"]


@final
class Station(Record):
    """Some servers, each of whose services starts by `alpha`, moves by `matrix` and then exits.

    Attributes:
        capacity: The most customers, waiting or in service; None if there is no limit.
    """

    alpha: Float[Tensor, " phases"]
    matrix: Float[Tensor, "phases phases"]
    exits: Float[Tensor, " phases"]
    servers: int = static()
    capacity: int | None = static()

    @classmethod
    def of(cls, service: MatrixKernel, servers: int, capacity: int | None = None) -> Station:
        """The station for those of these services that are not zero."""
        alpha = service.alpha / service.alpha.sum()
        return cls(alpha, service.matrix, service.exits, servers, capacity)

    @property
    def top_level(self) -> int:
        """The highest number of customers that needs equations of its own."""
        return self.servers if self.capacity is None else self.capacity

    def starts(self) -> Float[Tensor, "ways ways"]:
        """The chance of each occupancy, once an idle server has begun a service."""
        _, source, target = self._occupancies()
        # An idle server is counted in phase 0, so it starts by a move from there, or by none.
        return (source == 0) * self.alpha[target]

    def moves(self, busy: Scalar) -> Float[Tensor, "ways ways"]:
        """The rates at which one of so many busy servers changes its phase."""
        _, source, target = self._occupancies()
        return (source != target) * self._movers(busy) * self.matrix[source, target]

    def completions(self, busy: Scalar) -> Float[Tensor, "ways ways"]:
        """The rates at which one of so many busy servers becomes idle."""
        _, source, target = self._occupancies()
        # To become idle is to be counted in phase 0.
        return (target == 0) * self._movers(busy) * self.exits[source]

    def _movers(self, busy: Scalar) -> Tensor:
        """For each pair of occupancies, the number of busy servers that could make that move."""
        counts, source, _ = self._occupancies()
        in_source = np.take_along_axis(counts, source, 1) * (source >= 0)
        # The idle servers are among those in phase 0, and do not move.
        return namespace(busy).maximum(in_source - (source == 0) * (self.servers - busy), 0.0)

    def _occupancies(self) -> Occupancies:
        return _occupancies(len(self.alpha), self.servers)


@functools.lru_cache(maxsize=4)
def _occupancies(phases: int, servers: int) -> Occupancies:
    def ways(count: int) -> list[tuple[int, ...]]:
        return list(itertools.combinations_with_replacement(range(phases), count))

    places = {way: place for place, way in enumerate(ways(servers))}
    source, target = np.full((2, len(places), len(places)), -1)
    # Two occupancies are one move apart if all servers but one are the same in both.
    for others in ways(servers - 1):
        linked = [places[tuple(sorted((*others, phase)))] for phase in range(phases)]
        source[np.ix_(linked, linked)], target[np.ix_(linked, linked)] = np.indices((phases,) * 2)
    np.fill_diagonal(source, 0)
    np.fill_diagonal(target, 0)
    counts = np.array([np.bincount(way, minlength=phases) for way in places])
    return Occupancies(counts, source, target)


def checked_kernel(dist: AbstractDistribution, role: str) -> MatrixKernel:
    """The kernel of a continuous `PH` that is not always zero. `role` names it in errors."""
    kernel = matrix_kernel(dist, "A queue")
    if kernel.discrete:
        raise InputError(f"The {role} times must be a continuous PH, not a DPH.")
    validity = refuse(
        ~(kernel.alpha.sum() > 1e-15), f"The {role} times are all zero: some must be positive."
    )
    return kernel.replace(alpha=kernel.alpha * validity)


def checked_load(load: Tensor, servers: int = 1) -> Tensor:
    """The utilization, if it is below 1. Otherwise this raises or, under a trace, gives NaN."""
    return load * refuse(
        ~(load < 1 - _LEAST_SLACK),
        lambda: (
            f"The queue is unstable: its utilization is {load:.6g}, and must be below 1. Lower the "
            f"arrival rate, shorten the service, or take {least_stable(float(load) * servers):,} "
            "servers or more. Check too that the arrivals and the service are in one unit."
        ),
    )


def least_stable(busy: float) -> int:
    """The fewest servers that keep up with work that would keep this many busy."""
    return int(min(np.nan_to_num(busy) / (1 - _LEAST_SLACK), 1e18)) + 1


def checked_sizes(servers: int, capacity: int | None) -> tuple[int, int | None]:
    servers = whole_number(servers, "servers")
    if capacity is None:
        return servers, None
    name = "capacity counts the customers in service too, so it"
    return servers, whole_number(capacity, name, least=servers)


def occupancy_count(service_order: int, servers: int) -> int:
    return math.comb(service_order + servers - 1, service_order - 1)


def has_waiting_time(service_order: int, servers: int, capacity: int | None) -> bool:
    """Whether the wait of a solvable queue has few enough phases to be written as a `PH`."""
    places = 0 if capacity is None else capacity - servers
    return places * occupancy_count(service_order, servers) <= MOST_LEVEL_STATES


def is_solvable(arrival_order: int, service_order: int, servers: int, capacity: int | None) -> bool:
    if (levels := capacity or servers) > _MOST_LEVELS:
        return False
    states = arrival_order * occupancy_count(service_order, servers)
    return states <= MOST_LEVEL_STATES and levels * states**2 <= _MOST_ENTRIES


def require_solvable(arrival_order: int, station: Station) -> None:
    """Refuses a queue with too many states, and names each change that would make it fit."""
    phases, servers, capacity = len(station.alpha), station.servers, station.capacity
    if is_solvable(arrival_order, phases, servers, capacity):
        return
    ways_out = []
    if fewer := [k for k in range(1, phases) if is_solvable(arrival_order, k, servers, capacity)]:
        ways_out.append(f"a service of order {fewer[-1]}, from ph.fit(service, order={fewer[-1]})")
    if fewer := [k for k in range(1, arrival_order) if is_solvable(k, phases, servers, capacity)]:
        ways_out.append(f"arrivals of order {fewer[-1]} or less")
    if is_solvable(arrival_order, phases, servers, None):
        ways_out.append("a smaller capacity, or none")
    advice = f"Take {'; or '.join(ways_out)}. Or simulate" if ways_out else "Simulate"
    limit = "" if capacity is None else f" and a capacity of {capacity:,}"
    raise TooManyStates(
        f"This queue has too many states to solve: arrivals of order {arrival_order}, and a "
        f"service of order {phases} at {servers:,} servers{limit}. {advice} it with "
        "ph.queues.replay, which has no such limit."
    )
