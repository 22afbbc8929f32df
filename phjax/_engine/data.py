"""What the engine knows of the data that a family fits."""

from __future__ import annotations

import functools
import operator
import weakref
from collections.abc import Callable
from typing import Any, ClassVar, TypeAlias, TypeVar

import jax
import numpy as np

from phjax._numerics.backend import is_traced
from phjax._numerics.module import Module

# Whatever a family's `data` method gives. The engine only passes it on.
Target: TypeAlias = Any
Data = TypeVar("Data", bound="AbstractData")
Output = TypeVar("Output")


class AbstractData(Module):
    """The base of phjax's own classes of data. One is equal only to itself, so that it can be a
    key, and what has been worked out from it can be kept while it lives.

    Attributes:
        is_stand_in: Whether it holds only an outline, for a loss that has left its data behind.
    """

    is_stand_in: ClassVar[bool] = False

    __hash__ = object.__hash__
    __eq__ = object.__eq__


def is_same_data(one: Target, other: Target) -> bool:
    """Whether two pytrees hold the same values. NaN is the same as NaN, since it may mark a gap."""
    if len({jax.tree.structure(one), jax.tree.structure(other)}) > 1:
        return False
    return all(map(_is_same_array, jax.tree.leaves(one), jax.tree.leaves(other)))


def _is_same_array(one: Any, other: Any) -> bool:
    return np.array_equal(one, other, equal_nan=np.asarray(one).dtype.kind == "f")


def rough_length(given: Any) -> int:
    """About how many rows some data has, before its family has checked it; 0 if that is unknown."""
    if isinstance(given, dict):
        given = tuple(given.values())
    columns = given if isinstance(given, tuple) else ()
    return max(map(operator.length_hint, (given, *columns)))


def have_one_unit(*data: Target | None) -> bool:
    """Whether all of these that state their unit of time state the same one."""
    units = {getattr(each, "unit", None) for each in data if isinstance(each, AbstractData)}
    return len(units - {None}) <= 1


def kept_with_data(function: Callable[[Data], Output]) -> Callable[[Data], Output]:
    """Keeps what a function works out from some concrete data, for as long as that data lives."""
    known: weakref.WeakKeyDictionary[Data, Output] = weakref.WeakKeyDictionary()

    @functools.wraps(function)
    def wrapper(data: Data) -> Output:
        if data in known:
            return known[data]
        output = function(data)
        return output if is_traced(data) else known.setdefault(data, output)

    return wrapper
