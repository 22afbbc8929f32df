"""Waits in short naps, because Ctrl-C cannot end a wait for a lock on Windows."""

from __future__ import annotations

import contextlib
import queue
import threading
from collections.abc import Collection, Iterator
from concurrent.futures import Future
from typing import TypeVar

from phjax._jobs.deadline import Deadline

Output = TypeVar("Output")

_NAP_SECONDS = 0.05


def as_completed(
    futures: Collection[Future[Output]], deadline: Deadline
) -> Iterator[Future[Output]]:
    """Yields each future as it finishes, and raises `Stopped` at the deadline."""
    done: queue.SimpleQueue[Future[Output]] = queue.SimpleQueue()
    for future in futures:
        future.add_done_callback(done.put)
    waiting = len(futures)
    while waiting:
        try:
            future = done.get(timeout=_NAP_SECONDS)
        except queue.Empty:
            pass
        else:
            waiting -= 1
            yield future
        deadline.check()


@contextlib.contextmanager
def holding(lock: threading.Lock) -> Iterator[None]:
    """A context that holds the lock, like `with lock`, but whose wait Ctrl-C can end."""
    while not lock.acquire(timeout=_NAP_SECONDS):
        pass
    try:
        yield
    finally:
        lock.release()
