"""Lets jobs run on the host one at a time, in an order that keeps compiled code busy."""

from __future__ import annotations

import contextlib
import heapq
import threading
from collections.abc import Iterator

_thread = threading.local()


class Turns:
    """A lock on the host that is handed to the waiting jobs in order of priority.

    Jobs that are back from compiled code go first, since they will soon call it again. Among those,
    and among the rest, the oldest job goes first.
    """

    def __init__(self) -> None:
        self._guard, self._taken = threading.Lock(), False
        self._waiting: list[tuple[bool, int, threading.Lock]] = []

    @contextlib.contextmanager
    def of_job(self, number: int) -> Iterator[None]:
        """A context in which this thread runs the job with this number, once its turn has come."""
        _thread.job = self, number
        self.acquire(number, can_wait=True)
        try:
            yield
        finally:
            _thread.job = None
            self.release()

    def acquire(self, number: int, can_wait: bool) -> None:
        """Waits for the job's turn. A job that `can_wait` goes after all those that cannot."""
        # A job that must wait locks its own ticket twice, and so sleeps until `release` unlocks it.
        ticket = threading.Lock()
        with self._guard:
            if self._taken:
                ticket.acquire()
                heapq.heappush(self._waiting, (can_wait, number, ticket))
            self._taken = True
        ticket.acquire()

    def release(self) -> None:
        with self._guard:
            self._taken = bool(self._waiting)
            if self._taken:
                heapq.heappop(self._waiting)[-1].release()

    def is_wanted(self) -> bool:
        """Whether a job that is back from compiled code is waiting for its turn."""
        with self._guard:
            return bool(self._waiting) and not self._waiting[0][0]


@contextlib.contextmanager
def off_host() -> Iterator[None]:
    """A context for a wait on compiled code, during which another job may have its turn."""
    turns, number = getattr(_thread, "job", None) or (None, 0)
    if turns is not None:
        turns.release()
    try:
        yield
    finally:
        if turns is not None:
            turns.acquire(number, can_wait=False)


def give_way() -> None:
    """Gives up this job's turn for a while, if a job that is back from compiled code wants one.

    Long work on the host should call this now and then, or compiled code would stand idle until
    that work is done.
    """
    turns, number = getattr(_thread, "job", None) or (None, 0)
    if turns is not None and turns.is_wanted():
        turns.release()
        turns.acquire(number, can_wait=True)
