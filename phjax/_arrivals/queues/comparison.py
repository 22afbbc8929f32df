"""Sets the queue that a process would cause beside the one that a trace causes.

Here a queue's length is the mean number waiting, plus the load. With one server, that is the mean
number in the system. Adding the load keeps the ratio of two negligible queues near 1.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jax import lax
from jaxtyping import Float

from phjax._arrivals.data import Trace
from phjax._arrivals.kernels import ProcessKernel
from phjax._arrivals.queues.replay import PARTS, usual_runs, waits_of
from phjax._arrivals.queues.station import Station
from phjax._arrivals.queues.steady_state import steady_state
from phjax._engine.data import kept_with_data
from phjax._numerics.backend import Tensor, is_traced, quiet

# Unless a user asks for others, queues are compared at these loads, with one exponential server.
USUAL_LOADS = np.linspace(0.2, 0.8, 7)
ONE_EXPONENTIAL = Station(np.ones(1), -np.ones((1, 1)), np.ones(1), 1, None)
# A queue within this factor of the trace's is as near as is worth aiming for.
NEAR = 1.2
# Arbitrary. One seed makes a trace's queue the same whenever it is asked for.
SERVICE_SEED = 0x5E71CE
# A trace's queue is more than chance if it is so many standard deviations from that of shuffles.
_SHUFFLES, _BEYOND_CHANCE = 30, 4.0
# Shuffles are replayed only at the lowest, the middle and the highest of the usual loads.
_SHUFFLED_LOADS = slice(None, None, 3)


class TraceQueue(NamedTuple):
    """The length of a trace's queue at each load, and the relative sampling error of that."""

    lengths: Float[np.ndarray, " loads"]
    errors: Float[np.ndarray, " loads"]


@quiet
def solved_lengths(
    kernel: ProcessKernel, station: Station, loads: Float[Tensor, " loads"]
) -> Float[Tensor, " loads"]:
    """The process's queue at each load, for a station whose mean service is 1.

    The services are scaled to the process's own rate, so that every queue is stable.
    """

    def length(load: Tensor) -> Tensor:
        factor = load * station.servers / kernel.rate
        return (
            steady_state(factor * kernel.matrix, factor * kernel.arrivals, station).mean_waiting
            + load
        )

    if is_traced(kernel, station, loads):
        return lax.map(length, loads)
    return np.array([length(load) for load in loads])


def replayed_lengths(
    gaps: Float[np.ndarray, " gaps"],
    services: Float[np.ndarray, "runs gaps"],
    servers: int,
    loads: np.ndarray,
) -> TraceQueue:
    """The queue of these gaps at each load, for services whose mean is 1.

    Separate traces are joined, since a steady state does not start from empty again and again.
    """
    gaps, lengths, errors = gaps / gaps.mean(), [], []
    for load in loads:
        # With the mean gap as the unit of time, the mean wait is also the mean number waiting.
        each = waits_of(gaps[1:], services * (load * servers), servers).mean(0) + load
        parts = [part.mean() for part in np.array_split(each, min(PARTS, len(each)))]
        lengths.append(each.mean())
        errors.append(np.std(parts) / np.sqrt(max(len(parts) - 1, 1)) / each.mean())
    return TraceQueue(np.array(lengths), np.array(errors))


@kept_with_data
def usual_lengths(trace: Trace) -> TraceQueue:
    """The trace's queue at the usual loads."""
    return replayed_lengths(np.asarray(trace.gaps), _exponential(len(trace)), 1, USUAL_LOADS)


def usual_ratios(kernel: ProcessKernel, trace: Trace) -> Float[np.ndarray, " loads"]:
    """The process's queue over the trace's, at the usual loads and with the same services.

    It is infinite where the process's queue is unstable, or too long to be computed.
    """
    loads = USUAL_LOADS * kernel.rate * np.mean(trace.gaps)
    lengths = np.full(len(loads), np.inf)
    lengths[loads < 1] = solved_lengths(kernel, ONE_EXPONENTIAL, loads[loads < 1])
    return np.where(lengths > 0, lengths, np.inf) / usual_lengths(trace).lengths


def order_matters(trace: Trace) -> bool:
    """Whether the trace's queue is far from those of the same gaps in random orders."""
    rng, gaps, services = np.random.default_rng(0), np.asarray(trace.gaps), _exponential(len(trace))
    shuffled = [
        replayed_lengths(rng.permutation(gaps), services, 1, USUAL_LOADS[_SHUFFLED_LOADS]).lengths
        for _ in range(_SHUFFLES)
    ]
    logs = np.log(shuffled / usual_lengths(trace).lengths[_SHUFFLED_LOADS])
    return bool((abs(logs.mean(0)) > _BEYOND_CHANCE * logs.std(0)).any())


def _exponential(customers: int) -> Float[np.ndarray, "runs customers"]:
    return np.random.default_rng(SERVICE_SEED).exponential(size=(usual_runs(customers), customers))
