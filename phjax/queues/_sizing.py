"""The number of servers that a goal for the wait needs."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from phjax._arrivals.data import Trace
from phjax._arrivals.process import MAP
from phjax._arrivals.queues.station import TooManyStates, checked_kernel, least_stable
from phjax._durations.distributions.base import AbstractDistribution
from phjax._errors import InputError
from phjax._numerics.backend import as_floats, is_traced, quiet
from phjax.queues._replay import Customers
from phjax.queues._several import arrival_kernel, as_arrival_model, as_service_model, map_ph_c


@quiet
def fewest_servers(arrivals: Any, service: Any, within: float, share: float = 0.95) -> int:
    """The fewest servers that keep up, and with which this share waits no longer than `within`.

    To keep up is to have a load below 1, even where a short trace would get by with fewer.

    Args:
        arrivals: As for `map_ph_c`; or an `arrivals.Trace`, which is then replayed.
        service: As for `map_ph_c` or, with a trace, as for `replay`.
        within: The longest wait that is acceptable, which may be 0.
        share: The share of the customers who must wait no longer. It must be below 1.

    Returns:
        The number of servers.

    Raises:
        InputError: If the queue has too many states to solve with the servers that it needs.

    Examples:
        >>> call = ph.PH([1.0], [[-1 / 180]])
        >>> ph.queues.fewest_servers(100 / 1800, call, within=20, share=0.8)
        14
    """
    if is_traced(arrivals, service, within, share):
        raise InputError("fewest_servers gives a whole number, so it cannot be traced.")
    check_goal(within, share)
    if isinstance(arrivals, Trace):
        customers = Customers.of(arrivals, service, None, 0)
        return least_meeting(
            lambda c: bool(customers.served_by(c, None).waiting_time.cdf(within) >= share),
            least_stable(customers.busy_servers),
        )
    model: Any = as_arrival_model(arrivals)
    if not isinstance(model, MAP | AbstractDistribution) and model.ndim:
        raise InputError("Give one Poisson rate. If these are gaps, pass ph.arrivals.Trace(gaps).")
    mean = checked_kernel(as_service_model(service), "service").moments(1)[0]
    return least_meeting(
        lambda c: bool(map_ph_c(model, service, c).waiting_time.sf(within) <= 1 - share),
        least_stable(float(arrival_kernel(model).rate * mean)),
    )


def check_goal(within: float, share: float) -> None:
    if as_floats(within).ndim or not 0 <= within < float("inf"):
        raise InputError(
            f"within must be one time that is finite and not negative, not {within!r}."
        )
    if as_floats(share).ndim or not 0 < share < 1:
        raise InputError(f"share must lie between 0 and 1, such as 0.95, not {share!r}.")


def least_meeting(is_enough: Callable[[int], bool], first: int) -> int:
    """The least number of servers, from `first` on, that is enough. More must be enough too."""
    refusals: dict[int, TooManyStates] = {}

    def may_be_enough(servers: int) -> bool:
        # A step may overshoot to a queue that is too large, although the answer's is not.
        try:
            return is_enough(servers)
        except TooManyStates as refusal:
            refusals[servers] = refusal
            return True

    too_few, enough = first - 1, first
    while not may_be_enough(enough):
        too_few, enough = enough, 2 * enough - first + 1
    while enough - too_few > 1:
        middle = (too_few + enough) // 2
        too_few, enough = (too_few, middle) if may_be_enough(middle) else (middle, enough)
    if enough in refusals:
        raise refusals[enough]
    return enough
