"""What is known of a queue in its steady state."""

from __future__ import annotations

from typing import NoReturn, final

import equinox as eqx
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Float

from phjax._arrivals.queues.station import MOST_LEVEL_STATES, TooManyStates
from phjax._checks import reject
from phjax._durations.distributions.phase_type import PH
from phjax._errors import InputError
from phjax._numerics import stacks
from phjax._numerics.backend import (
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


@final
class UnknownWait(Module):
    """Stands in for a waiting time with too many phases, and says so when it is used."""

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("_") or not (hasattr(PH, name) or name in ("alpha", "T")):
            raise AttributeError(name)
        raise TooManyStates(
            f"With this capacity the waiting time has over {MOST_LEVEL_STATES:,} phases, so only "
            "mean_wait is known. Take a smaller capacity or none, a service of lower order, or "
            "ph.queues.replay."
        )


@final
class Queue(Module):
    """A queue's steady state. Its waits are those of the customers who are served.

    Attributes:
        arrival_rate: Customers per unit of time, including any who are lost.
        utilization: The share of the time for which each server is busy.
        waiting_time: The time before service starts; its atom is the chance not to wait.
        lost_share: The share of the arrivals that find no room; 0 without a capacity.
        mean_wait: The mean time before service starts.
        servers: The number of servers.

    Examples:
        >>> queue = ph.queues.m_ph_1(0.5, ph.PH([1.0], [[-1.0]]))
        >>> float(queue.utilization), queue.pmf([0, 1, 2]).round(9).tolist()
        (0.5, [0.5, 0.25, 0.125])
    """

    arrival_rate: Float[Array, ""]
    utilization: Float[Array, ""]
    waiting_time: PH
    lost_share: Float[Array, ""]
    mean_wait: Float[Array, ""]
    servers: int = eqx.field(static=True)
    # The rate of those who are served, which 1 - lost_share would round away in a deep overload.
    _throughput: Float[Array, ""]
    # The chances of the first few numbers in the system, which are NaN if they are unknown. That of
    # the k-th number after them, from 0, is _first @ _ratio^k @ _last.
    _head: Float[Array, " head"]
    _first: Float[Array, " m"]
    _ratio: Float[Array, "m m"]
    _last: Float[Array, " m"]

    def __init__(
        self,
        arrival_rate: Float[Array, ""],
        utilization: Float[Array, ""],
        waiting_time: PH,
        _first: Float[Array, " m"],
        _ratio: Float[Array, "m m"],
        _last: Float[Array, " m"],
    ) -> None:
        """A queue with one server and no capacity. `map_ph_c` fills in the fields by itself."""
        self.arrival_rate = self._throughput = arrival_rate
        self.utilization, self.waiting_time, self.servers = utilization, waiting_time, 1
        self.mean_wait, load = waiting_time.mean(), on_host(utilization)
        self.lost_share, self._head = on_device(0 * load), on_device(1 - load[..., None])
        self._first, self._ratio, self._last = _first, _ratio, _last

    @property
    def mean_sojourn(self) -> Float[Array, ""]:
        """The mean time in the system, service included."""
        return self.mean_in_system / self._throughput

    @property
    def mean_in_queue(self) -> Float[Array, ""]:
        """The mean number waiting."""
        return self._throughput * self.mean_wait

    @property
    def mean_in_system(self) -> Float[Array, ""]:
        """The mean number waiting or in service."""
        return self.mean_in_queue + self.servers * self.utilization

    def __repr__(self) -> str:
        names = ["utilization", "mean_wait", "mean_in_system"]
        if is_traced(self.lost_share) or np.any(self.lost_share):
            names.append("lost_share")
        return f"Queue({', '.join(f'{name}={getattr(self, name)}' for name in names)})"

    def pmf(self, count: ArrayLike) -> Float[Array, "..."]:
        """The share of time with this many customers in the system."""
        counts = as_floats(count)
        if not is_traced(counts):
            reject(~np.isfinite(counts), counts, "count", "it must be finite.")
        # A queue that was refused under a trace is NaN throughout, and has no such reason.
        if not is_traced(self) and np.isnan(self._head).any() and np.isfinite(self.mean_wait).all():
            raise InputError(
                "Some services take no time, and map_ph_c then knows only the mean number in the "
                "system. For one server, ph_ph_1 and m_ph_1 know its distribution."
            )
        batch = np.shape(self.utilization)
        if not batch:
            return on_device(_queue_length_pmf(on_host(self), counts))
        shape = stacks.common_shape(batch, counts.shape)
        members = stacks.flattened_tree(self, batch, shape), stacks.flattened(counts, 0, shape)
        return on_device(stacks.map_members(_queue_length_pmf, shape, *members))


@quiet
def _queue_length_pmf(queue: Queue, counts: Tensor) -> Tensor:
    """`Queue.pmf` for one queue. The powers of its ratio come by repeated squaring."""
    xp, head = namespace(queue, counts), len(queue._head)
    steps = stop_gradient(xp.clip(xp.floor(counts) - head, 0, MAX_STEPS).reshape(-1))

    def level(carry: tuple[Tensor, Tensor], bit: Tensor) -> tuple[Tensor, Tensor]:
        rows, power = carry
        return xp.where(bit, rows @ power, rows), power @ power

    firsts = xp.broadcast_to(queue._first, (len(steps), len(queue._first)))
    start: tuple[Tensor, Tensor] = (firsts, queue._ratio)
    rows, _ = climb(xp, level, start, steps)
    early = xp.take(queue._head, xp.clip(counts, 0, head - 1).astype(int), mode="clip")
    chances = xp.where(counts < head, early, (rows @ queue._last).reshape(counts.shape))
    # The last term carries on a NaN in the counts or in the queue.
    return xp.where((counts >= 0) & (counts % 1 == 0), chances, 0.0) + 0 * counts * queue._head[0]
