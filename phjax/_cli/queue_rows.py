"""The figures that `phjax queue` gives for each number of servers."""

from __future__ import annotations

import contextlib
import functools
from typing import Any, NamedTuple, cast

import numpy as np

import phjax as ph
from phjax._arrivals.queues.station import (
    has_waiting_time,
    is_solvable,
    least_stable,
    occupancy_count,
)
from phjax._errors import InputError
from phjax.queues._replay import Customers
from phjax.queues._sizing import least_meeting

# Up to this many states, a queue and its quantiles take about a second.
_QUICK_STATES = 300


class Goal(NamedTuple):
    """This share of all arrivals must start their service within this time, if one is given."""

    within: float | None
    share: float


class ModelQueues:
    """The queues of a process, with a service of lower order wherever its own is too slow.

    Attributes:
        room: The number of places to wait in, or None if there is no limit.
        services: The service that each number of servers was solved with.
    """

    def __init__(self, process: ph.arrivals.MAP, service: ph.PH, room: int | None) -> None:
        self._process, self._service, self.room = process, service, room
        self.busy_servers = float(process.rate() * service.mean())
        self.services: dict[int, ph.PH] = {}
        self.queue = functools.cache(self._queue)

    def _queue(self, servers: int) -> ph.queues.Queue:
        capacity, phases = _capacity(servers, self.room), self._process.order

        def will_do(order: int) -> bool:
            # Order 2 keeps a high variance, which matters too much to give up for speed.
            is_quick = order <= 2 or phases * occupancy_count(order, servers) <= _QUICK_STATES
            sizes = (order, servers, capacity)
            return is_quick and is_solvable(phases, *sizes) and has_waiting_time(*sizes)

        order = next(filter(will_do, range(self._service.order, 1, -1)), 1)
        self.services[servers] = _of_order(self._service, order)
        return ph.queues.map_ph_c(self._process, self.services[servers], servers, capacity)

    def share_within(self, servers: int, time: float) -> float:
        queue = self.queue(servers)
        return float((1 - queue.lost_share) * queue.waiting_time.cdf(time))

    def figures(self, servers: int, goal: Goal) -> dict[str, Any]:
        queue = self.queue(servers)
        return {
            "service_order": self.services[servers].order,
            "waiting_share": float(queue.waiting_time.sf(0.0)),
            "mean_wait": float(queue.mean_wait),
            "quantile": float(queue.waiting_time.ppf(goal.share)),
            "lost_share": float(queue.lost_share),
            "within": None if goal.within is None else self.share_within(servers, goal.within),
        }


class TraceQueues:
    """The queues of a trace, all with the same drawn services."""

    def __init__(self, trace: ph.arrivals.Trace, service: Any, room: int | None, seed: int) -> None:
        self._customers, self.room = Customers.of(trace, service, None, seed), room
        self.busy_servers = self._customers.busy_servers

    def queue(self, servers: int) -> ph.queues.Replay:
        return self._customers.served_by(servers, _capacity(servers, self.room))

    def share_within(self, servers: int, time: float) -> float:
        return float(np.mean(self.queue(servers).waits <= time))

    def figures(self, servers: int, goal: Goal) -> dict[str, Any]:
        def of(replay: ph.queues.Replay) -> np.ndarray:
            within = np.mean(replay.waits <= (goal.within or 0.0))
            return np.array([replay.mean_wait, replay.lost_share, within])

        replay, names = self.queue(servers), ["mean_wait", "lost_share", "within"]
        figures: dict[str, Any] = dict(zip(names, of(replay).tolist(), strict=True))
        errors: dict[str, Any] = dict(zip(names, replay.stderr(of).tolist(), strict=True))
        if goal.within is None:
            figures["within"] = errors["within"] = None
        return figures | {"stderr": errors}


def first_stable(queues: ModelQueues | TraceQueues) -> int:
    """The fewest servers that have a steady state."""
    return least_stable(queues.busy_servers) if queues.room is None else 1


def fewest_for(queues: ModelQueues | TraceQueues, within: float, share: float) -> int:
    # With a waiting room, the share that is served is at most the servers over the work on offer.
    first = max(
        first_stable(queues),
        int(share * queues.busy_servers) if isinstance(queues, ModelQueues) else 1,
    )
    return least_meeting(lambda servers: queues.share_within(servers, within) >= share, first)


def _capacity(servers: int, room: int | None) -> int | None:
    return None if room is None else servers + room


def _of_order(service: ph.PH, order: int) -> ph.PH:
    """A service of this order with the same atom, and as many of its moments as that can hold."""
    if order == service.order:
        return service
    positive = 1 - float(service.atom)
    moments = [float(service.moment(k)) / positive for k in (1, 2, 3)]
    nearest = cast(ph.PH, ph.least_variable(order, moments[0]))
    for count in (2, 3):
        with contextlib.suppress(InputError):
            nearest = ph.match_moments(moments[:count], order)
    return ph.PH(positive * np.asarray(nearest.alpha), nearest.T)
