"""Keeps JAX's strict promotion settings away from phjax's own array code.

That code runs in NumPy as well as in JAX, and so relies on NumPy's rules: it broadcasts arrays of
different ranks, and multiplies floats by integers and booleans. A user may have told JAX to refuse
both. Those settings are therefore put back to their defaults for the length of a call, and only in
the thread that makes it.
"""

from __future__ import annotations

import functools
import types
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax

Arguments = ParamSpec("Arguments")
Output = TypeVar("Output")


def promoting(function: Callable[Arguments, Output]) -> Callable[Arguments, Output]:
    """Runs the function with JAX's default promotion of ranks and of dtypes.

    A rule for a derivative or for vmap needs this for itself, since JAX may call it after the
    function that it belongs to has returned.
    """

    @functools.wraps(function)
    def wrapper(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Output:
        ranks, dtypes = jax.numpy_rank_promotion, jax.numpy_dtype_promotion
        if ranks.value == "allow" and dtypes.value == "standard":
            return function(*args, **kwargs)
        with ranks("allow"), dtypes("standard"):
            return function(*args, **kwargs)

    return wrapper


def make_methods_promoting(kind: type) -> None:
    """Applies `promoting` to a class's constructor, operators, public methods and properties."""
    for name, member in list(vars(kind).items()):
        if name.startswith("_") and name not in _SPECIAL_METHODS:
            continue
        if isinstance(member, types.FunctionType):
            setattr(kind, name, promoting(member))
        elif isinstance(member, classmethod):
            setattr(kind, name, classmethod(promoting(member.__func__)))
        elif isinstance(member, property) and member.fget is not None:
            setattr(kind, name, member.getter(promoting(member.fget)))


_SPECIAL_METHODS = {"__init__", "__call__", "__getitem__", "__mul__", "__truediv__"}
