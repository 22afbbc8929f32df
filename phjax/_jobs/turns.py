"""Lets jobs run on the host one at a time, in an order that keeps compiled code busy."""

from __future__ import annotations

import contextlib
import heapq
import threading
from collections.abc import Iterator

_thread = threading.local()


class Turns:
    """Jobs that are back from compiled code go first, since they will soon call it again. Among
    those and among the rest, the oldest does."""

    def __init__(self) -> None:
        self._guard, self._taken = threading.Lock(), False
        self._waiting: list[tuple[bool, int, threading.Lock]] = []

    @contextlib.contextmanager
    def of_job(self, number: int) -> Iterator[None]:
        _thread.job = self, number
        self.acquire(number, can_wait=True)
        try:
            yield
        finally:
            _thread.job = None
            self.release()

    def acquire(self, number: int, can_wait: bool) -> None:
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
        with self._guard:
            return bool(self._waiting) and not self._waiting[0][0]


@contextlib.contextmanager
def off_host() -> Iterator[None]:
    """Around a wait for compiled code, during which another job may have its turn."""
    turns, number = getattr(_thread, "job", None) or (None, 0)
    if turns is not None:
        turns.release()
    try:
        yield
    finally:
        if turns is not None:
            turns.acquire(number, can_wait=False)


def give_way() -> None:
    """Within long work on the host, or compiled code would stand idle until that is done."""
    turns, number = getattr(_thread, "job", None) or (None, 0)
    if turns is not None and turns.is_wanted():
        turns.release()
        turns.acquire(number, can_wait=True)
