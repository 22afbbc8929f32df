"""One shared pool of host threads. Compiled code and large NumPy calls release the GIL."""

from __future__ import annotations

import collections
import contextlib
import functools
import itertools
import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import ParamSpec, TypeVar

from threadpoolctl import ThreadpoolController

from phjax._jobs.deadline import Deadline
from phjax._jobs.settings import current_settings, using_settings
from phjax._jobs.turns import Turns
from phjax._jobs.waiting import as_completed

Arguments = ParamSpec("Arguments")
Item = TypeVar("Item")
Output = TypeVar("Output")

_thread = threading.local()


def core_count() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def width() -> int:
    """How many jobs this thread may run at once: inside the pool, work is not split again."""
    return 1 if getattr(_thread, "pooled", False) else core_count()


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return _Pool(core_count(), splitting=False)


@contextlib.contextmanager
def job_pool(splitting: bool, in_turns: bool = False) -> Iterator[ThreadPoolExecutor | None]:
    """A context that yields a pool of threads for whole fits, or None if there is one core to use.

    The threads outnumber the cores, so that compiled code keeps all busy while some fit holds the
    GIL. With `splitting`, each job may also spread its own work over the cores.

    With `in_turns`, only one thread at a time runs on the host. Threads that make many small calls
    of NumPy would otherwise spend a third of their time handing the GIL to each other.
    """
    if width() == 1:
        yield None
        return
    count = core_count() + 1
    executor = _TurnTakingPool(count + 2, splitting) if in_turns else _Pool(count, splitting)
    try:
        yield executor
    finally:
        executor.shutdown(wait=False, cancel_futures=True)


class _Pool(ThreadPoolExecutor):
    """A pool of threads whose jobs may spread their work over the cores only if `splitting`."""

    def __init__(self, count: int, splitting: bool) -> None:
        super().__init__(count, "phjax", lambda: setattr(_thread, "pooled", not splitting))


class _TurnTakingPool(_Pool):
    """A pool whose jobs run on the host one at a time, in the order that `Turns` sets."""

    def __init__(self, count: int, splitting: bool) -> None:
        super().__init__(count, splitting)
        self._turns, self._numbers = Turns(), itertools.count()

    def submit(
        self, fn: Callable[Arguments, Output], /, *args: Arguments.args, **kwargs: Arguments.kwargs
    ) -> Future[Output]:
        number = next(self._numbers)

        def in_turn() -> Output:
            with self._turns.of_job(number):
                return fn(*args, **kwargs)

        return super().submit(in_turn)


# A forked child has none of its parent's threads, so it needs a pool of its own.
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


class _SerialBlas(contextlib.ContextDecorator):
    """A context, or a decorator, that holds BLAS to one thread while any caller is inside.

    After each small product, the idle threads of BLAS would otherwise spin, and take the cores that
    the solver needs.
    """

    def __init__(self) -> None:
        self._lock, self._callers = threading.Lock(), 0
        self._limits = contextlib.ExitStack()
        self._limited: ThreadpoolController | None = None

    def __enter__(self) -> None:
        with self._lock:
            # JAX loads SciPy's own BLAS when it first needs LAPACK, which may be within a fit.
            controller = _controller("scipy.linalg.cython_lapack" in sys.modules)
            if controller is not self._limited:
                self._limits.enter_context(controller.limit(limits=1, user_api="blas"))
            self._limited, self._callers = controller, self._callers + 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._callers -= 1
            if self._callers == 0:
                self._limits.close()
                self._limited = None


@functools.cache
def _controller(has_scipy: bool) -> ThreadpoolController:
    """A controller knows only the libraries that were loaded before it, and is slow to make."""
    return ThreadpoolController()


serial_blas = _SerialBlas()


def parallel_map(function: Callable[[Item], Output], items: Sequence[Item]) -> list[Output]:
    """The function's output for each item, in order, computed on the cores that this thread may
    use.
    """
    if len(items) < 2 or width() == 1:
        return [function(item) for item in items]
    # This thread takes a share of the work, which saves a hand-over on each side.
    outputs: dict[int, Output] = {}
    queue, settings = iter(range(len(items))), current_settings()

    def work() -> None:
        try:
            for index in queue:
                outputs[index] = function(items[index])
        finally:
            # After an exception, emptying the queue stops the other threads too.
            collections.deque(queue, maxlen=0)

    def help_out() -> None:
        with using_settings(settings):
            work()

    with serial_blas:
        helpers = [_pool().submit(help_out) for _ in range(min(width(), len(items)) - 1)]
        try:
            work()
        finally:
            started = [helper for helper in helpers if not helper.cancel()]
        for helper in as_completed(started, Deadline()):
            helper.result()
    return [outputs[index] for index in range(len(items))]


def meanwhile(prepare: Callable[[], object]) -> None:
    """Starts on a spare thread, if there is one, some work that only makes a later step quicker.

    Only the end of the process waits for it. If it fails, the later step meets the same error, and
    reports it.
    """
    if width() == 1:
        return
    settings = current_settings()

    def work() -> None:
        with using_settings(settings):
            prepare()

    _pool().submit(work)
