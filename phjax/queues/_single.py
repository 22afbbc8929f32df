"""Queues with one server and independent gaps between arrivals."""

from __future__ import annotations

from collections.abc import Callable
from typing import cast

import numpy as np
from jaxtyping import ArrayLike, Float

from phjax._arrivals.queues.station import checked_kernel, checked_load
from phjax._checks import positive_scalar
from phjax._durations.distributions.base import AbstractDistribution
from phjax._durations.distributions.phase_type import PH, as_phase_type
from phjax._durations.kernels.continuous import ContinuousKernel
from phjax._durations.kernels.matrix import MatrixKernel
from phjax._durations.remarks.summary import distribution_of
from phjax._durations.targets.coerce import TargetLike, distribution_view
from phjax._engine.results.result import Result
from phjax._errors import InputError
from phjax._numerics.backend import (
    Scalar,
    Tensor,
    as_floats,
    namespace,
    on_device,
    quiet,
    stop_gradient,
)
from phjax._numerics.qbd import first_passage
from phjax._numerics.roots import increasing_root
from phjax._numerics.sealing import sealed
from phjax._numerics.stacks import for_each_member
from phjax.queues._queue import Queue

_MOST_JOINT_PHASES = 1024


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
            checked_kernel(service, "service"),
        )
        xp = namespace(work, rate)
        # The ladder heights of the wait start by this vector, whose sum is the utilization.
        ladder = rate * xp.linalg.solve(-work.matrix.T, work.alpha)
        return _queue(_exponential(rate), work, checked_load(ladder.sum()), ladder)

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
        gaps, work = checked_kernel(arrival, "arrival"), checked_kernel(service, "service")
        if gaps.order * work.order > _MOST_JOINT_PHASES:
            raise InputError(
                f"Orders {gaps.order} and {work.order} make {gaps.order * work.order:,} joint "
                f"phases; the limit is {_MOST_JOINT_PHASES:,}. Shrink one with ph.algebra.reduce."
            )
        load = checked_load(work.moments(1)[0] / gaps.moments(1)[0])
        return _queue(gaps, work, load, _ladder_heights(gaps, work))

    return for_each_member(of_one, distribution_of(arrival), distribution_of(service))


def _exponential(rate: Scalar) -> MatrixKernel:
    return ContinuousKernel.of(np.ones(1), -rate * np.ones((1, 1)))


def _ph_m_1(arrival: AbstractDistribution, service_rate: Tensor) -> Queue:
    gaps = checked_kernel(arrival, "arrival")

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
    xp, load = namespace(mean, rate), checked_load(1 / (mean * rate))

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
    # With the blocks swapped, the passage to the level below is that to the level above.
    rising = first_passage(up, xp.kron(arriving, np.eye(m)) + xp.kron(np.eye(n), serving), down)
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
    waiting_time = cast(PH, as_phase_type(waiting))
    return Queue(on_device(rate + 0 * load), on_device(load), waiting_time, first, ratio, last)
