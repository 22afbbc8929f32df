"""Single-server queues, first come first served, and the renewal function.

All work under `jit` and `grad`, so they can serve in a loss. An unstable queue is an error, or
NaN when traced, which a solver takes as a step to retreat from. Stacks broadcast.

An atom at zero is a service that takes no time, or an arrival at the same moment as the last.

Examples:
    >>> service = ph.PH([1.0, 0.0], [[-2.0, 2.0], [0.0, -2.0]])
    >>> round(float(ph.queues.m_ph_1(0.5, service).mean_wait), 9)
    0.75
"""

from __future__ import annotations

from collections.abc import Callable
from typing import cast, final

import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Float

from phjax._checks import positive_scalar, refuse, reject
from phjax._durations.distributions.base import AbstractDistribution
from phjax._durations.distributions.phase_type import PH, as_phase_type, matrix_kernel
from phjax._durations.kernels.continuous import ContinuousKernel
from phjax._durations.kernels.matrix import MatrixKernel
from phjax._durations.remarks.summary import distribution_of
from phjax._durations.targets.coerce import TargetLike, distribution_view
from phjax._engine.results.result import Result
from phjax._errors import InputError
from phjax._numerics import stacks
from phjax._numerics.backend import (
    Scalar,
    Tensor,
    as_floats,
    is_traced,
    namespace,
    on_device,
    on_host,
    quiet,
    stop_gradient,
)
from phjax._numerics.ladder import MAX_STEPS
from phjax._numerics.module import Module
from phjax._numerics.powers import climb
from phjax._numerics.qbd import first_passages
from phjax._numerics.roots import increasing_root
from phjax._numerics.sealing import sealed
from phjax._numerics.stacks import for_each_member

__all__ = ["Queue", "gi_m_1", "m_ph_1", "ph_ph_1", "renewal_function"]

_MOST_JOINT_PHASES = 1024


@final
class Queue(Module):
    """A queue's steady state.

    Attributes:
        arrival_rate: Customers per unit of time.
        utilization: The share of time that the server is busy.
        waiting_time: The time before service starts; its atom is the chance not to wait.

    Examples:
        >>> queue = ph.queues.m_ph_1(0.5, ph.PH([1.0], [[-1.0]]))
        >>> float(queue.utilization), queue.pmf([0, 1, 2]).round(9).tolist()
        (0.5, [0.5, 0.25, 0.125])
    """

    arrival_rate: Float[Array, ""]
    utilization: Float[Array, ""]
    waiting_time: PH
    # P(k in the system) is _first @ _ratio^(k - 1) @ _last, for k from 1.
    _first: Float[Array, " m"]
    _ratio: Float[Array, "m m"]
    _last: Float[Array, " m"]

    @property
    def mean_wait(self) -> Float[Array, ""]:
        """The mean time before service starts."""
        return self.waiting_time.mean()

    @property
    def mean_sojourn(self) -> Float[Array, ""]:
        """The mean time in the system, service included."""
        return self.mean_in_system / self.arrival_rate

    @property
    def mean_in_queue(self) -> Float[Array, ""]:
        """The mean number waiting."""
        return self.arrival_rate * self.mean_wait

    @property
    def mean_in_system(self) -> Float[Array, ""]:
        """The mean number waiting or in service."""
        return self.mean_in_queue + self.utilization

    def __repr__(self) -> str:
        names = ("utilization", "mean_wait", "mean_in_system")
        return f"Queue({', '.join(f'{name}={getattr(self, name)}' for name in names)})"

    def pmf(self, count: ArrayLike) -> Float[Array, "..."]:
        """The share of time with this many customers in the system."""
        counts = as_floats(count)
        if not is_traced(counts):
            reject(~np.isfinite(counts), counts, "count", "it must be finite.")
        batch = np.shape(self.utilization)
        if not batch:
            return on_device(_queue_length_pmf(on_host(self), counts))
        shape = stacks.common_shape(batch, counts.shape)
        members = stacks.flattened_tree(self, batch, shape), stacks.flattened(counts, 0, shape)
        return on_device(stacks.map_members(_queue_length_pmf, shape, *members))


@quiet
def m_ph_1(arrival_rate: ArrayLike, service: PH | Result) -> Queue:
    r"""Poisson arrivals and phase-type service.

    For the arrival rate λ, the wait is phase-type too, with the start
    $\pi = \lambda \alpha (-T)^{-1}$ and the matrix $T - T \mathbf 1 \pi$.

    Args:
        arrival_rate: Customers per unit of time.
        service: The distribution of the service time, or a fit.

    Returns:
        The queue's steady state.

    Raises:
        InputError: If the queue is unstable, or a distribution is discrete.

    Examples:
        >>> round(float(ph.queues.m_ph_1(0.5, ph.PH([1.0], [[-1.0]])).mean_wait), 9)
        1.0
    """

    def of_one(arrival_rate: Tensor, service: AbstractDistribution) -> Queue:
        rate, work = (
            positive_scalar(arrival_rate[()], "arrival_rate"),
            _checked_kernel(service, "service"),
        )
        xp = namespace(work, rate)
        # The ladder heights of the wait start by this vector, whose sum is the utilization.
        ladder = rate * xp.linalg.solve(-work.matrix.T, work.alpha)
        return _queue(_exponential(rate), work, _checked_load(ladder.sum()), ladder)

    return for_each_member(of_one, as_floats(arrival_rate), distribution_of(service))


@quiet
def gi_m_1(arrival: TargetLike | Result, service_rate: ArrayLike) -> Queue:
    r"""Exponential service, with any times A between arrivals.

    The chance to wait solves $\sigma = E[e^{-\mu (1 - \sigma) A}]$, for the service rate μ.

    Args:
        arrival: The times between arrivals: a fit, a distribution, a sample or a density.
        service_rate: One over the mean service time.

    Returns:
        The queue's steady state.

    Raises:
        InputError: If the queue is unstable, or a distribution is discrete.

    Examples:
        >>> round(float(ph.queues.gi_m_1([2.0], service_rate=1.0).mean_wait), 3)
        0.255
    """
    arrival = arrival.dist if isinstance(arrival, Result) else arrival
    if isinstance(arrival, PH):
        return for_each_member(_ph_m_1, arrival, as_floats(service_rate))
    view = distribution_view(arrival, "A GI/M/1 queue")
    (times, masses), mean = view.points(), view.moments(1)[0]

    def survival_transform(s: Tensor) -> tuple[Tensor, Tensor]:
        xp = namespace(times, masses, s)
        transform = -xp.expm1(-s * times) @ masses / s
        return transform, (transform - (times * xp.exp(-s * times)) @ masses) / s

    return for_each_member(
        lambda rate: _gi_m_1(survival_transform, mean, rate), as_floats(service_rate)
    )


@quiet
def ph_ph_1(arrival: PH | Result, service: PH | Result) -> Queue:
    """Phase-type arrivals and service, by the matrix-geometric method (Lang 1994, section 2.4).

    Args:
        arrival: The distribution of the times between arrivals, or a fit.
        service: That of the service time. The product of the two orders may be at most 1,024.

    Returns:
        The queue's steady state.

    Raises:
        InputError: If the queue is unstable, or a distribution is discrete.

    Examples:
        >>> steady = ph.queues.ph_ph_1(ph.least_variable(2, 2.0), ph.least_variable(2, 1.0))
        >>> round(float(steady.mean_wait), 3)
        0.39
    """

    def of_one(arrival: AbstractDistribution, service: AbstractDistribution) -> Queue:
        gaps, work = _checked_kernel(arrival, "arrival"), _checked_kernel(service, "service")
        if gaps.order * work.order > _MOST_JOINT_PHASES:
            raise InputError(
                f"Orders {gaps.order} and {work.order} make {gaps.order * work.order:,} joint "
                f"phases; the limit is {_MOST_JOINT_PHASES:,}. Shrink one with ph.algebra.reduce."
            )
        load = _checked_load(work.moments(1)[0] / gaps.moments(1)[0])
        return _queue(gaps, work, load, _ladder_heights(gaps, work))

    return for_each_member(of_one, distribution_of(arrival), distribution_of(service))


@quiet
def renewal_function(dist: PH | Result, t: ArrayLike) -> Float[Array, "..."]:
    """The expected number of renewals by time t, when the times between them follow `dist`.

    Args:
        dist: The distribution of the times between renewals, or a fit.
        t: Times, counted from a renewal.

    Returns:
        The expected counts, in the shape of `t`.

    Raises:
        InputError: If a time is negative, or the distribution is discrete.

    Examples:
        >>> round(float(ph.queues.renewal_function(ph.PH([1.0], [[-2.0]]), 3.0)), 9)
        6.0
    """

    def count(dist: AbstractDistribution, t: Tensor) -> Tensor:
        gaps, times = _checked_kernel(dist, "renewal"), t.reshape(-1)
        xp, restart = namespace(gaps, t), gaps.alpha / gaps.alpha.sum()
        remaining = xp.linalg.solve(-gaps.matrix, np.ones(gaps.order))
        residual = remaining
        if gaps.order > 1:
            generator = gaps.matrix + xp.outer(gaps.exits, restart)
            # A chain that restarts at each exit gives the phase at t, and so the mean time left.
            process = gaps.replace(alpha=restart, matrix=generator, exits=np.zeros(gaps.order))
            residual = process.occupancy(xp.where(times < 0, 0.0, times))[:, :-1] @ remaining
        # Wald: the first renewal after t comes at the mean times the count plus one.
        counts = (times + residual) / (gaps.alpha @ remaining) - 1
        return xp.where(times < 0, np.nan, counts).reshape(t.shape)

    given, times = distribution_of(dist), as_floats(t)
    if not is_traced(times):
        reject(~(times >= 0), times, "t", "it must be a number that is not negative.")
    counts = as_floats(
        for_each_member(count, given, times) if given.batch_shape else count(given, times)
    )
    if not is_traced(counts):
        reject(
            np.isnan(counts),
            np.broadcast_to(times, counts.shape),
            "t",
            "it is beyond what can be computed.",
        )
    return on_device(counts)


def _checked_kernel(dist: AbstractDistribution, role: str) -> MatrixKernel:
    """The kernel of a continuous `PH` that is not always zero. `role` names it in errors."""
    kernel = matrix_kernel(dist, "A queue")
    if kernel.discrete:
        raise InputError(f"The {role} times must be a continuous PH, not a DPH.")
    validity = refuse(
        ~(kernel.alpha.sum() > 1e-15), f"The {role} times are all zero: some must be positive."
    )
    return kernel.replace(alpha=kernel.alpha * validity)


def _exponential(rate: Scalar) -> MatrixKernel:
    return ContinuousKernel.of(np.ones(1), -rate * np.ones((1, 1)))


def _checked_load(load: Tensor) -> Tensor:
    """The utilization, if it is below 1. Otherwise this raises or, under a trace, gives NaN."""
    return load * refuse(
        ~(load < 1 - 1e-12),
        lambda: (
            f"The queue is unstable: its utilization is {load:.6g}, and must be below 1. "
            "Lower the arrival rate, or shorten the service."
        ),
    )


def _ph_m_1(arrival: AbstractDistribution, service_rate: Tensor) -> Queue:
    gaps = _checked_kernel(arrival, "arrival")

    def survival_transform(s: Tensor) -> tuple[Tensor, Tensor]:
        resolvent = namespace(gaps, s).linalg.inv(s * np.eye(gaps.order) - gaps.matrix)
        row = gaps.alpha @ resolvent
        return row.sum(), row @ resolvent.sum(1)

    return _gi_m_1(survival_transform, gaps.moments(1)[0], service_rate)


def _gi_m_1(
    survival_transform: Callable[[Tensor], tuple[Tensor, Tensor]],
    mean: Tensor,
    service_rate: Tensor,
) -> Queue:
    """The GI/M/1 queue whose times between arrivals have this mean.

    `survival_transform(s)` gives the Laplace transform of those times' survival function, and minus
    its slope.
    """
    rate = positive_scalar(service_rate[()], "service_rate")
    xp, load = namespace(mean, rate), _checked_load(1 / (mean * rate))

    def equation(idle: Tensor) -> tuple[Tensor, Tensor]:
        """The chance y that an arrival finds no one solves (1 - lst(rate y)) / y = 1."""
        transform, decline = survival_transform(rate * idle)
        return 1 - rate * transform, rate**2 * decline

    idle = increasing_root(equation, xp, xp.zeros(()), xp.ones(()), 1 - load) + 0 * load
    busy = xp.reshape(1 - idle, 1)
    waiting = ContinuousKernel.of(busy, xp.reshape(-rate * idle, (1, 1)))
    return _steady_state(1 / mean, load, waiting, xp.reshape(load, 1), busy[None], 1 - busy)


@sealed
def _ladder_heights(gaps: MatrixKernel, work: MatrixKernel) -> Float[Tensor, " m"]:
    """The starting vector of the wait, which is the phase in which a ladder height starts.

    The wait is the maximum of a random walk. Its ladder heights are what is left of a service when
    the arrivals first get ahead of the services.
    """
    xp, n, m = namespace(gaps, work), gaps.order, work.order
    # Customers who need no service delay no one, so the gaps around them merge.
    entering = gaps.alpha / (1 - work.atom * gaps.atom)
    arriving = gaps.matrix + work.atom * xp.outer(gaps.exits, entering)
    together = 1 - entering.sum()
    arrivals = (1 - work.atom * (1 - together)) * gaps.exits
    # Those who arrive together are served as one.
    start, entering = work.alpha / work.alpha.sum(), entering / entering.sum()
    serving = work.matrix + together * xp.outer(work.exits, start)
    ends = (1 - together) * work.exits
    # The level of a quasi-birth-death process counts the arrivals less the services.
    up = xp.kron(xp.outer(arrivals, entering), np.eye(m))
    down = xp.kron(np.eye(n), xp.outer(ends, start))
    rising = first_passages(down, xp.kron(arriving, np.eye(m)) + xp.kron(np.eye(n), serving), up)[1]
    of_first = (xp.kron(entering, start) @ rising).reshape(n, m).sum(0)
    return together * start + (1 - together) * of_first


def _queue(gaps: MatrixKernel, work: MatrixKernel, load: Tensor, ladder: Tensor) -> Queue:
    """The steady state, from the gaps between arrivals, the service and the wait's start.

    The number in the system is matrix-geometric: at least k customers are there just if the k-th
    last to arrive has not yet left.
    """
    xp, n, m = namespace(gaps, work, load), gaps.order, work.order
    ladder = ladder - stop_gradient(xp.minimum(ladder, 0.0)) + 0 * load
    generator, rate = work.matrix + xp.outer(work.exits, ladder), 1 / gaps.moments(1)[0]
    # The stay has the wait's generator, and `ratio` is its transition matrix over one gap.
    both = xp.kron(generator, np.eye(n)) + xp.kron(np.eye(m), gaps.matrix)
    solved = xp.linalg.solve(-both, xp.kron(np.eye(m), gaps.exits[:, None]))
    ratio = gaps.atom * np.eye(m) + xp.kron(np.eye(m), gaps.alpha[None]) @ solved
    leaving, stay = np.eye(m) - ratio, work.alpha + work.atom * ladder
    first = rate * xp.linalg.solve(-generator.T, stay) @ leaving
    return _steady_state(
        rate, load, ContinuousKernel.of(ladder, generator), first, ratio, leaving.sum(1)
    )


def _steady_state(rate: Tensor, load: Tensor, waiting: MatrixKernel, *geometric: Tensor) -> Queue:
    """A `Queue` of JAX arrays. `geometric` holds its `_first`, `_ratio` and `_last`."""
    first, ratio, last = map(on_device, geometric)
    return Queue(
        on_device(rate + 0 * load),
        on_device(load),
        cast(PH, as_phase_type(waiting)),
        first,
        ratio,
        last,
    )


@quiet
def _queue_length_pmf(queue: Queue, counts: Tensor) -> Tensor:
    """`Queue.pmf` for one queue. The powers of its ratio come by repeated squaring."""
    xp = namespace(queue, counts)
    steps = stop_gradient(xp.clip(xp.floor(counts) - 1, 0, MAX_STEPS).reshape(-1))

    def level(carry: tuple[Tensor, Tensor], bit: Tensor) -> tuple[Tensor, Tensor]:
        rows, power = carry
        return xp.where(bit, rows @ power, rows), power @ power

    firsts = xp.broadcast_to(queue._first, (len(steps), len(queue._first)))
    start: tuple[Tensor, Tensor] = (firsts, queue._ratio)
    rows, _ = climb(xp, level, start, steps)
    busy = xp.where(
        (counts > 0) & (counts % 1 == 0), (rows @ queue._last).reshape(counts.shape), 0.0
    )
    return xp.where(counts == 0, 1 - queue.utilization, busy) + 0 * counts * queue.utilization
