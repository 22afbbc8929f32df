"""Signs of life on standard error: a progress bar, and a notice of a long compilation."""

from __future__ import annotations

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

# After so much compiling in all, a user may wonder what is going on.
_PATIENT_SECONDS = 2.0


@contextmanager
def progress_bar(wanted: bool | None, total: int, unit: str) -> Iterator[Callable[[int], object]]:
    """A context that shows a bar, and yields a function to call with the count done so far.

    If `wanted` is None, the bar is shown only on a terminal.
    """
    if wanted is None:
        wanted = _is_terminal()
    if not wanted:
        yield lambda done: None
        return
    from tqdm import tqdm

    with tqdm(total=total, unit=unit, desc="fitting", leave=False) as bar:
        yield lambda done: bar.update(done - bar.n)


class _CompilingNotice:
    """A context for each compilation, which says once on a terminal that they take a while."""

    def __init__(self) -> None:
        self._lock, self._spent, self._is_told = threading.Lock(), 0.0, False
        self._thread = threading.local()

    def __enter__(self) -> None:
        self._thread.began = time.monotonic()
        self._thread.timer = threading.Timer(_PATIENT_SECONDS - self._spent, self._tell)
        if not self._is_told and _is_terminal():
            self._thread.timer.start()

    def __exit__(self, *error: object) -> None:
        self._thread.timer.cancel()
        self._spent += time.monotonic() - self._thread.began

    def _tell(self) -> None:
        from tqdm import tqdm

        with self._lock:
            if not self._is_told:
                # This leaves any progress bar whole.
                tqdm.write("phjax is compiling. Later fits of this kind start sooner.", sys.stderr)
            self._is_told = True


compiling_notice = _CompilingNotice()


def _is_terminal() -> bool:
    try:
        return sys.stderr.isatty()
    except (AttributeError, ValueError):
        # Standard error may be missing or closed, as in a daemon.
        return False
