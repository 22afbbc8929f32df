"""Runs given arrivals and services through a queue, first come first served, from empty."""

from __future__ import annotations

import collections
import heapq
import math
from typing import Any

import numpy as np
from jaxtyping import Float

# A short trace is replayed with new services until it has had so many customers, or so many runs.
_WANTED_CUSTOMERS, _MOST_RUNS = 200_000, 200
# A sampling error is judged by this many consecutive parts of the trace.
PARTS = 20
# Services are drawn between exact quantiles, which are evenly spread over these log-odds.
_LOG_ODDS = np.linspace(-24, 24, 2401)


def waits_of(
    gaps: Float[np.ndarray, " customers-1"],
    services: Float[np.ndarray, "runs customers"],
    servers: int,
    capacity: int | None = None,
) -> Float[np.ndarray, "runs customers"]:
    """Each customer's wait in each run, which is infinite for one who found no room."""
    if servers == 1 and capacity is None:
        # The wait is how far a random walk stands above its lowest point so far (Lindley 1952).
        walk = np.zeros(services.shape)
        np.cumsum(services[:, :-1] - gaps, 1, out=walk[:, 1:])
        return walk - np.minimum.accumulate(walk, 1)
    times = np.append(0.0, np.cumsum(gaps))
    places = math.inf if capacity is None else capacity - servers
    arrivals = times.tolist()
    return np.array([_starts(arrivals, run.tolist(), servers, places) for run in services]) - times


def _starts(times: list[float], services: list[float], servers: int, places: float) -> list[float]:
    """When each service starts, with so many places to wait in."""
    free_at, starts = [0.0] * min(servers, len(times)), []
    # This holds the starts of the customers who had to wait, and may be waiting still.
    line: collections.deque[float] = collections.deque()
    for time, service in zip(times, services, strict=True):
        start = free_at[0]
        if start > time:
            while line and line[0] <= time:
                line.popleft()
            if len(line) >= places:
                starts.append(math.inf)
                continue
            line.append(start)
        else:
            start = time
        heapq.heapreplace(free_at, start + service)
        starts.append(start)
    return starts


def usual_runs(customers: int) -> int:
    """Enough runs with new services that the luck of the draws hardly moves a mean wait."""
    return min(math.ceil(_WANTED_CUSTOMERS / customers), _MOST_RUNS)


def drawn_services(
    dist: Any, shape: tuple[int, ...], rng: np.random.Generator, is_discrete: bool = False
) -> np.ndarray:
    """Draws from a distribution that has a `ppf`.

    Inverting a `PH` for each of a million draws would take far longer than the replay itself.
    """
    quantiles = np.asarray(dist.ppf(1 / (1 + np.exp(-_LOG_ODDS))), float)
    log_odds = rng.logistic(size=shape)
    if is_discrete:
        return quantiles[np.searchsorted((_LOG_ODDS[1:] + _LOG_ODDS[:-1]) / 2, log_odds)]
    return np.interp(log_odds, _LOG_ODDS, quantiles)
