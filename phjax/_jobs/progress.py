"""A progress bar on standard error."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def progress_bar(wanted: bool | None, total: int, unit: str) -> Iterator[Callable[[int], object]]:
    """A context that shows a bar, and yields a function to call with the count done so far.

    If `wanted` is None, the bar is shown only on a terminal.
    """
    if wanted is None:
        wanted = sys.stderr is not None and sys.stderr.isatty()
    if not wanted:
        yield lambda done: None
        return
    from tqdm import tqdm

    with tqdm(total=total, unit=unit, desc="fitting", leave=False) as bar:
        yield lambda done: bar.update(done - bar.n)
