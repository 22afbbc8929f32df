"""Tells phjax's own refusals, which a batch records and survives, from a user's exceptions."""

from __future__ import annotations

import contextlib
import functools
import sys
import traceback
from collections.abc import Callable, Iterator
from types import FrameType
from typing import NoReturn, TypeVar

from phjax._errors import InputError

Output = TypeVar("Output")

_LIBRARIES = {"phjax", "jax", "jaxlib", "equinox", "optax", "numpy", "scipy"}


def package_of(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__", "")).partition(".")[0]


def passed_through_user_code(error: BaseException) -> bool:
    """Whether a user's function lies between the `except` that caught this and its `raise`."""
    packages = {package_of(frame) for frame, _ in traceback.walk_tb(error.__traceback__)}
    return bool(packages - _LIBRARIES - sys.stdlib_module_names)


def unless_refused(compute: Callable[[], Output], otherwise: Output) -> Output:
    """The result of `compute`, or `otherwise` if it raises an `InputError`.

    This serves to try a user's function on a distribution for which phjax may refuse to compute
    what the function asks.
    """
    try:
        return compute()
    except InputError:
        return otherwise


@contextlib.contextmanager
def suppressing_refusal() -> Iterator[None]:
    """A context for an optional shortcut, which ends quietly if phjax refuses its input.

    An exception from a user's code, and a fault in phjax, both pass through.
    """
    try:
        yield
    except InputError as error:
        if passed_through_user_code(error):
            raise


def deferring_failure(prepare: Callable[[], Callable[[], Output]]) -> Callable[[], Output]:
    """The job that `prepare` returns or, if phjax fails to prepare it, a job that raises that
    error.

    The failure is then recorded against this one job, and spoils no other in its batch.
    """
    try:
        return prepare()
    except Exception as error:
        if passed_through_user_code(error):
            raise
        return functools.partial(_raise, error)


def _raise(error: Exception) -> NoReturn:
    raise error
