"""The loss that makes a process's queue as long as a trace's."""

from __future__ import annotations

from typing import Any, ClassVar, final

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike, Float

from phjax._arrivals.data import Counts, Trace, as_arrivals
from phjax._arrivals.losses import as_column, concrete, process_kernel
from phjax._arrivals.membership import OfArrivals
from phjax._arrivals.queues import comparison
from phjax._arrivals.queues.replay import drawn_services, usual_runs
from phjax._arrivals.queues.station import (
    LEAST_ATOM,
    Station,
    checked_kernel,
    checked_load,
    checked_sizes,
    require_solvable,
)
from phjax._checks import reject
from phjax._durations.distributions.phase_type import PH
from phjax._durations.kernels.base import Kernel
from phjax._durations.losses.matching import (
    AbstractMatching,
    MatchingTerm,
    RelativeTerm,
    checked_weights,
)
from phjax._durations.remarks.summary import distribution_of
from phjax._engine.data import Target
from phjax._engine.objectives.calls import Call
from phjax._engine.objectives.losses import AbstractLoss
from phjax._engine.results.recipe import recipe_part
from phjax._engine.results.result import Result
from phjax._errors import InputError
from phjax._numerics.backend import Scalar, Tensor, namespace, on_host, own_copy, quiet

# A busy queue grows by some 10% if the rate does by 1%, so an error in the rate weighs this much.
_RATE_WEIGHT = 10.0**2
_MOST_LOADS = 64


@final
class QueueingTerm(RelativeTerm):
    """The relative errors of the queue's length at some loads, and last that of the rate."""

    station: Station
    loads: Float[Tensor, " loads"]

    has_cheap_jacobian: ClassVar[bool] = False

    def observe(self, kernel: Kernel) -> Float[Tensor, " loads+1"]:
        process = process_kernel(kernel, "queueing")
        require_solvable(process.order, self.station)
        lengths = comparison.solved_lengths(process, self.station, self.loads)
        return namespace(lengths).append(lengths, process.rate)


@final
class Queueing(OfArrivals, AbstractMatching):
    """The loss that `queueing` gives. It keeps that function's arguments, for the recipe."""

    target: Trace
    term: QueueingTerm
    service: PH | None
    loads: Float[Tensor, " loads"] | None
    weights: Float[Tensor, "..."] | None
    servers: int = eqx.field(static=True)

    @property
    def name(self) -> str:
        return "queueing"

    def _call(self) -> Call:
        names = ("target", "service", "servers", "loads", "weights")
        return Call("losses.queueing", {name: getattr(self, name) for name in names})

    def _term_at(self, level: int | None, step: Scalar | None) -> MatchingTerm:
        return on_host(self.term)


@quiet
def queueing(
    target: Trace | Float[ArrayLike, " gaps"],
    service: PH | Result | None = None,
    servers: int = 1,
    *,
    loads: Float[ArrayLike, " loads"] | None = None,
    weights: Float[ArrayLike, " loads"] | None = None,
) -> AbstractLoss:
    """How far the queue that an arrival process causes is from the one that a trace causes.

    At each load, let L be the mean number waiting plus the load; with one server, that is the mean
    number in the system. The loss is the mean of `log(L / L_trace)^2` over the loads, plus
    `100 log(rate / rate_trace)^2`. The trace's queue comes from a replay, with separate traces
    joined end to end. A weight of 0.3 beside `nll` suits most traces.

    Args:
        target: An `arrivals.Trace`, or gaps in order.
        service: The distribution of the service time, or a fit; by default, exponential.
        servers: The number of servers.
        loads: The shares of the time for which a server is busy; the service is scaled to give
            each. By default they are 0.2, 0.3, ..., 0.8 or, with a `service`, its own load.
        weights: One for each load, in place of 1 over their number.

    Returns:
        The loss, a sum of squares.

    Raises:
        InputError: If a load is not below 1, or the queue has too many states.

    Examples:
        >>> gaps = np.random.default_rng(0).exponential(0.5, 10_000)
        >>> bool(ph.losses.queueing(gaps)(ph.arrivals.MAP.poisson(2.0)) < 0.05)
        True
    """
    trace = as_arrivals(target)
    if isinstance(trace, Counts):
        raise InputError(
            "Counts do not say when each arrival came, so they cannot be replayed. Use "
            "ph.losses.dispersion for them."
        )
    servers, gaps = checked_sizes(servers, None)[0], np.asarray(concrete(trace.gaps, "A trace"))
    dist = None if service is None else concrete(distribution_of(service), "The service")
    given = None if loads is None else as_column(concrete(loads, "The loads"))
    if dist is None and given is None and servers == 1:
        station, own_loads = comparison.ONE_EXPONENTIAL, comparison.USUAL_LOADS
        lengths = comparison.usual_lengths(trace).lengths
    else:
        station, own_loads, services = _station(dist, servers, given, gaps)
        lengths = comparison.replayed_lengths(gaps, services, servers, own_loads).lengths
    given_weights = own_copy(concrete(weights, "The weights"))
    own_weights = checked_weights(1 / len(lengths) if weights is None else weights, len(lengths))
    values = np.append(lengths, 1 / gaps.mean())
    term = QueueingTerm(values, np.append(own_weights, _RATE_WEIGHT), station, own_loads)
    return Queueing(trace, term, dist, given, given_weights, servers)


def _station(
    service: PH | None, servers: int, loads: Tensor | None, gaps: np.ndarray
) -> tuple[Station, np.ndarray, np.ndarray]:
    """The station with a mean service of 1, its checked loads, and services drawn for it."""
    dist = PH(np.ones(1), -np.eye(1)) if service is None else service
    work, mean = checked_kernel(dist, "service"), float(dist.mean())
    if work.atom > LEAST_ATOM:
        raise InputError(
            "This loss cannot take services of no length. Such customers delay no one, so leave "
            "them out of both the trace and the service. For the service, that is "
            "ph.algebra.residual_life(service, 0)."
        )
    station = Station.of(work.scaled(1 / mean), servers)
    require_solvable(1, station)

    if loads is None and service is not None:
        loads = checked_load(mean / gaps.mean() / servers, servers)[None]
    loads = np.asarray(comparison.USUAL_LOADS if loads is None else loads)
    if loads.ndim != 1 or not 0 < len(loads) <= _MOST_LOADS:
        raise InputError(f"loads must be a list of 1 to {_MOST_LOADS} numbers.")
    reject(~((loads > 0) & (loads < 1)), loads, "loads", "a load must lie between 0 and 1.")
    rng = np.random.default_rng(comparison.SERVICE_SEED)
    return station, loads, drawn_services(dist, (usual_runs(len(gaps)), len(gaps)), rng) / mean


@recipe_part.register
def _service_part(service: PH, data: Target | None) -> Any:
    return {"service": np.vstack([service.alpha, service.T]).tolist()}


def service_from(numbers: Any) -> PH:
    """The service that a recipe holds, as its alpha followed by the rows of its T."""
    return PH(numbers[0], numbers[1:])
