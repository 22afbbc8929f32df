"""The queue with Markovian arrivals, phase-type service and several servers."""

from __future__ import annotations

from typing import Any

import numpy as np
from jaxtyping import ArrayLike

from phjax._arrivals.data import AbstractSequences
from phjax._arrivals.kernels import ProcessKernel
from phjax._arrivals.process import MAP
from phjax._arrivals.queues.station import (
    LEAST_ATOM,
    Station,
    checked_kernel,
    checked_load,
    checked_sizes,
    has_waiting_time,
    require_solvable,
)
from phjax._arrivals.queues.steady_state import limited_wait, steady_state, unlimited_wait
from phjax._checks import refuse
from phjax._durations.distributions.base import AbstractDistribution
from phjax._durations.distributions.phase_type import PH
from phjax._durations.kernels.matrix import MatrixKernel
from phjax._durations.remarks.summary import distribution_of
from phjax._engine.kernels import kernel_of
from phjax._engine.results.result import Result
from phjax._errors import InputError
from phjax._numerics.backend import (
    Scalar,
    Tensor,
    absolute,
    arrays_on_device,
    as_floats,
    namespace,
    on_device,
    quiet,
)
from phjax._numerics.qbd import solved
from phjax._numerics.records import assemble
from phjax._numerics.stacks import for_each_member
from phjax.queues._queue import Queue, UnknownWait

# The mean number waiting is found in two ways, which must agree to this share.
_AGREEMENT = 1e-4


@quiet
def map_ph_c(
    arrivals: MAP | PH | Result | ArrayLike,
    service: PH | Result,
    servers: int = 1,
    capacity: int | None = None,
) -> Queue:
    """Markovian arrivals and phase-type service, at one or several servers with one line.

    With n phases of arrivals and m of service, c servers make n C(c + m - 1, c) states, which may
    be at most 1,024. That is n for an exponential service, and n (c + 1) for one of order 2.

    Args:
        arrivals: An `arrivals.MAP`; a `PH`, for independent gaps; a fit of either kind; or the rate
            of Poisson arrivals.
        service: The distribution of the service time, or a fit.
        servers: The number of servers.
        capacity: The most customers, waiting or in service. Any who arrive beyond it are lost.

    Returns:
        The queue's steady state.

    Raises:
        InputError: If the queue is unstable, which with a capacity it never is; or if it has too
            many states. The message says what would be small enough.

    Examples:
        >>> bursty = ph.arrivals.MAP([[-10.5, 0.5], [0.1, -1.1]], [[10.0, 0.0], [0.0, 1.0]])
        >>> service = ph.PH([1.0], [[-1.0]])
        >>> [round(float(ph.queues.map_ph_c(a, service, 4).mean_wait), 2) for a in (bursty, 2.5)]
        [4.13, 0.21]
    """
    servers, capacity = checked_sizes(servers, capacity)

    def of_one(arrivals: Any, service: AbstractDistribution) -> Queue:
        return _queue(
            arrival_kernel(arrivals), checked_kernel(service, "service"), servers, capacity
        )

    return for_each_member(of_one, as_arrival_model(arrivals), as_service_model(service))


def as_arrival_model(given: Any) -> MAP | AbstractDistribution | Tensor:
    """The process, the distribution of the gaps, or the Poisson rates that a user means."""
    given = given.dist if isinstance(given, Result) else given
    if isinstance(given, MAP | AbstractDistribution):
        return given
    if not isinstance(given, AbstractSequences):
        try:
            return as_floats(given)
        except (TypeError, ValueError):
            pass
    raise InputError(
        f"The arrivals must be a MAP, a PH, a fit or a rate, not a {type(given).__name__}. Fit "
        "data first, with ph.auto_fit, or give a trace to ph.queues.replay."
    )


def as_service_model(given: Any) -> AbstractDistribution:
    if not isinstance(given, Result | AbstractDistribution):
        raise InputError(
            f"The service must be a PH or a fit, not a {type(given).__name__}. For an exponential "
            "one, pass ph.match_moments([mean]); for any other, ph.auto_fit(service, max_order=4)."
        )
    return distribution_of(given)


def arrival_kernel(arrivals: MAP | AbstractDistribution | Tensor) -> ProcessKernel:
    if isinstance(arrivals, MAP):
        return kernel_of(arrivals)
    if isinstance(arrivals, AbstractDistribution):
        return kernel_of(MAP.renewal(arrivals))  # type: ignore[arg-type]
    return kernel_of(MAP.poisson(arrivals[()]))


def _queue(process: ProcessKernel, work: MatrixKernel, servers: int, capacity: int | None) -> Queue:
    xp, station = namespace(process, work), Station.of(work, servers, capacity)
    require_solvable(process.order, station)
    mean_service, has_zeros = work.moments(1)[0], work.atom > LEAST_ATOM
    # Traced code cannot raise, so there a refusal makes `validity` NaN, and with it every figure.
    if capacity is None:
        validity = 1 + 0 * checked_load(process.rate * mean_service / servers, servers)
    else:
        validity = refuse(
            has_zeros,
            "A queue with a capacity cannot take services of no length. Use ph.queues.replay or, "
            "if the zeros were rounded down, fit the services with a resolution.",
        )

    # Customers who need no service delay no one, and wait as long as the others do. So they are
    # left out of the chain.
    D1 = process.arrivals * work.alpha.sum() * validity
    state = steady_state(process.matrix + work.atom * process.arrivals, D1, station)
    arriving = state.shares.reshape(len(state.shares), -1, process.order).sum(1) @ D1.sum(1)
    offered = process.rate * work.alpha.sum()
    admitted, lost = (
        (offered, 0 * offered) if capacity is None else (arriving[:-1].sum(), arriving[-1])
    )

    waiting_time: PH | UnknownWait = UnknownWait()
    if capacity is None:
        entering, matrix = unlimited_wait(D1, station, state)
        validity = validity * _checked_accuracy(entering, matrix, state.mean_waiting)
        waiting_time = _wait(entering / admitted * validity, matrix)
    elif has_waiting_time(work.order, servers, capacity):
        entering, matrix = limited_wait(D1, station, state)
        waiting_time = _wait(entering / admitted * validity, matrix)

    throughput = process.rate * admitted / offered * validity
    queue = assemble(
        Queue,
        arrival_rate=process.rate * validity,
        utilization=throughput * mean_service / servers,
        lost_share=lost / offered * validity,
        mean_wait=state.mean_waiting / admitted * validity,
        servers=servers,
        _throughput=throughput,
        waiting_time=waiting_time,
        _head=state.shares[:-1].sum(1) * xp.where(has_zeros, np.nan, validity),
        _first=state.shares[-1],
        _ratio=state.ratio,
        _last=np.ones(len(state.ratio)),
    )
    return arrays_on_device(queue)


def _wait(alpha: Tensor, matrix: Tensor) -> PH:
    # Where nearly all wait, rounding may take the sum just above 1.
    alpha = alpha / namespace(alpha).maximum(alpha.sum(), 1.0)
    return assemble(PH, alpha=on_device(alpha), T=on_device(matrix))


def _checked_accuracy(entering: Tensor, matrix: Tensor, mean_waiting: Scalar) -> Scalar:
    """Refuses a queue whose wait and whose length, which are found apart, break Little's law.

    The error of each is about the rounding error times the mean length.
    """
    by_wait = entering @ solved(-matrix, np.ones(len(matrix)))
    return refuse(
        ~(absolute(by_wait - mean_waiting) <= _AGREEMENT * mean_waiting + 1e-290),
        "The queue is too long to be computed: its load is all but 1, or the arrivals can overload "
        "it for some 1e11 customers on end. Add servers or a capacity. If the arrivals are a fit, "
        "use ph.auto_fit, which keeps its queue near the trace's.",
    )
