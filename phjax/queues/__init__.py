"""Queues that serve first come, first served; and the renewal function.

All but `replay` and `fewest_servers` work under `jit` and `grad`, so they can serve in a loss. An
unstable queue is an error, or NaN when traced, which a solver takes as a step to retreat from.
Stacks broadcast.

An atom at zero is a service that takes no time. In `ph_ph_1` and `gi_m_1`, the gaps may have one
too, for an arrival at the same moment as the last.

Examples:
    >>> service = ph.PH([1.0, 0.0], [[-2.0, 2.0], [0.0, -2.0]])
    >>> round(float(ph.queues.m_ph_1(0.5, service).mean_wait), 9)
    0.75
"""

from phjax.queues._queue import Queue
from phjax.queues._renewal import renewal_function
from phjax.queues._replay import Replay, replay
from phjax.queues._several import map_ph_c
from phjax.queues._single import gi_m_1, m_ph_1, ph_ph_1
from phjax.queues._sizing import fewest_servers

__all__ = [
    "Queue",
    "Replay",
    "fewest_servers",
    "gi_m_1",
    "m_ph_1",
    "map_ph_c",
    "ph_ph_1",
    "renewal_function",
    "replay",
]
