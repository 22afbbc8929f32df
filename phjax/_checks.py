"""Checks on input, with messages that name the entry at fault.

Traced code cannot raise. There, `reject` and `refuse` return NaN for bad input and 1 for good,
and the caller multiplies its answer by that.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import SupportsIndex, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Bool

from phjax._errors import InputError
from phjax._numerics.backend import Scalar, Tensor, is_traced
from phjax._text import escaped

# The most phases of a model that is given to a fit, and of a discrete automatic fit.
MAX_ORDER = 256
# The most phases of any distribution: built, loaded, or found by `auto_fit`.
MAX_BUILT_ORDER = 2048
# The largest number of parameters that a saved fit may state.
MOST_PARAMETERS = 10**9


class EntryError(InputError):
    """The error for one wrong entry of an array.

    The reader turns its `index` into a line of the file.
    """

    def __init__(self, name: str, index: tuple[int, ...], problem: str) -> None:
        super().__init__(name, index, problem)
        self.name, self.index, self.problem = name, index, problem

    def __str__(self) -> str:
        index = f"[{', '.join(map(str, self.index))}]" if self.index else ""
        return escaped(f"{self.name}{index} {self.problem}")


def reject(bad: Bool[Tensor, "..."], values: Tensor, name: str, problem: str) -> Scalar:
    """Raises an error that names the first `bad` entry of `values`, if there is one."""
    if is_traced(bad):
        return _validity(bad)
    if bad.any():
        where = tuple(np.argwhere(bad)[0].tolist())
        raise EntryError(name, where, f"is {values[where]:.12g}: {problem}")
    return 1.0


def refuse(bad: ArrayLike, message: str | Callable[[], str]) -> Scalar:
    """Raises an error with the message if `bad` holds anywhere.

    A message that quotes numbers must be given as a function, since traced values have none.
    """
    if is_traced(bad):
        return _validity(bad)
    if np.any(bad):
        raise InputError(message if isinstance(message, str) else message())
    return 1.0


def _validity(bad: ArrayLike) -> Scalar:
    """Returns NaN if anything is bad, and otherwise 1."""
    return jnp.where(jnp.any(bad), np.nan, 1.0)


def require_x64() -> None:
    if not jax.config.read("jax_enable_x64"):
        raise RuntimeError(
            "phjax needs 64-bit floats, but JAX's 64-bit mode is off. "
            'Turn it back on with jax.config.update("jax_enable_x64", True).'
        )


def whole_number(value: object, name: str, least: int = 1, most: int | None = None) -> int:
    """Returns the value as an int, and refuses anything but a whole number within the limits."""
    try:
        number = operator.index(cast(SupportsIndex, value))
    except TypeError:
        number = None
    if number is None or isinstance(value, bool):
        raise InputError(f"{name} must be a whole number, not {value!r}.")
    if number < least or (most is not None and number > most):
        allowed = f"at least {least}" if most is None else f"at least {least} and at most {most:,}"
        raise InputError(f"{name} must be {allowed}, not {number:,}.")
    return number


def checked_order(order: object) -> int:
    return whole_number(order, "The order", most=MAX_ORDER)


def positive_number(value: object, name: str) -> float:
    number = np.asarray(value)
    if number.ndim != 0 or isinstance(value, str | None) or not 0 < number < np.inf:
        raise InputError(f"{name} must be a positive, finite number, not {value!r}.")
    return float(number)


def positive_scalar(value: ArrayLike, name: str) -> Scalar:
    """Checks a value as `positive_number` does, but turns a bad traced value into NaN."""
    if not is_traced(value):
        return positive_number(value, name)
    number = jnp.asarray(value, float)
    if number.ndim != 0:
        raise InputError(f"{name} must be one number, but has shape {number.shape}.")
    return number * _validity(~((number > 0) & (number < np.inf)))
