"""Runs one piece of array code in NumPy when its input is concrete, and in JAX when traced.

Concrete calls then never wait for a compilation, whatever their shapes.
"""

from __future__ import annotations

import datetime
import functools
from collections.abc import Callable, Iterable
from types import ModuleType
from typing import Any, ParamSpec, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from phjax._errors import InputError
from phjax._numerics.promotion import promoting

Tensor: TypeAlias = np.ndarray | jax.Array
Scalar: TypeAlias = Tensor | float

Carry = TypeVar("Carry")
Output = TypeVar("Output")
Items = TypeVar("Items", bound="Tensor | tuple[Tensor, ...]")
Arguments = ParamSpec("Arguments")

_CALENDAR_TYPES = (datetime.timedelta, datetime.date, np.timedelta64, np.datetime64)


def is_traced(*trees: object) -> bool:
    """Whether any leaf of these pytrees is a JAX tracer."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def is_staging() -> bool:
    """Whether JAX is recording a program, as under `jit`, so that even constants become traced."""
    return is_traced(jax.device_put(0.0))


def namespace(*trees: object) -> ModuleType:
    """The array module to compute with: `jax.numpy` if anything is traced, and otherwise NumPy.

    By convention, the result is called `xp`.
    """
    return jnp if is_traced(*trees) else np


def on_host(tree: Carry) -> Carry:
    """The tree with its concrete JAX arrays as NumPy arrays."""
    return jax.tree.map(
        lambda leaf: (
            np.asarray(leaf)
            if isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer)
            else leaf
        ),
        tree,
    )


def on_device(value: Scalar) -> jax.Array:
    # Unlike jnp.asarray, this never compiles.
    return value if isinstance(value, jax.Array) else jax.device_put(np.asarray(value))


def arrays_on_device(tree: Carry) -> Carry:
    return jax.tree.map(lambda leaf: on_device(leaf) if eqx.is_array(leaf) else leaf, tree)


def as_floats(value: object) -> Tensor:
    return as_numbers(value).astype(float, copy=False)


def as_numbers(value: object) -> Tensor:
    """The value as an array of its own dtype.

    Timedeltas and dates are refused, because NumPy would take one for a count of its own ticks.
    """
    array = namespace(value).asarray(value)
    if array.dtype.kind in "mM" or (
        array.dtype == object and any(isinstance(cell, _CALENDAR_TYPES) for cell in array.flat)
    ):
        raise InputError(
            "A distribution has no unit of time, so it takes plain numbers, not timedeltas or "
            'dates. Divide a timedelta by the unit of the fit, as in x / np.timedelta64(1, "s").'
        )
    return array


def own_copy(value: object) -> Tensor | None:
    """An optional argument as an array of floats, which its owner cannot change afterwards."""
    return None if value is None else as_floats(value).copy()


def stop_gradient(tree: Carry) -> Carry:
    return lax.stop_gradient(tree) if is_traced(tree) else tree


def quiet(function: Callable[Arguments, Output]) -> Callable[Arguments, Output]:
    """Silence NumPy about infinities that the function handles, as JAX is silent about them; and
    JAX about promotion, as NumPy is silent about that."""

    @functools.wraps(function)
    def wrapper(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Output:
        with np.errstate(all="ignore"):
            return function(*args, **kwargs)

    return promoting(wrapper)


def scan(
    xp: ModuleType,
    step: Callable[[Carry, Items], tuple[Carry, Output]],
    carry: Carry,
    items: Items,
) -> tuple[Carry, Output]:
    """`lax.scan` if `xp` is `jax.numpy`, and the equivalent Python loop if it is NumPy."""
    if xp is jnp:
        return lax.scan(step, carry, items)
    outputs = []
    each: Iterable[Any] = zip(*items, strict=True) if isinstance(items, tuple) else items
    for item in each:
        carry, output = step(carry, item)
        outputs.append(output)
    return carry, jax.tree.map(lambda *parts: np.stack(parts), *outputs)


def while_loop(
    xp: ModuleType,
    going: Callable[[Carry], Tensor | np.bool_],
    step: Callable[[Carry], Carry],
    carry: Carry,
) -> Carry:
    """`lax.while_loop` if `xp` is `jax.numpy`, and the equivalent Python loop if it is NumPy."""
    if xp is jnp:
        return lax.while_loop(going, step, carry)
    while going(carry):
        carry = step(carry)
    return carry


@jax.custom_batching.custom_vmap
def batch_max(value: Tensor) -> Tensor:
    """The value, or its maximum over all vmapped axes, so that a `cond` on it stays a branch."""
    return value


@batch_max.def_vmap
def _batch_max_rule(size: int, batched: object, value: Tensor) -> tuple[Tensor, bool]:
    return batch_max(value.max(0)), False


def log_sum_exp(values: Tensor, axis: int = -1) -> Tensor:
    """`logsumexp`, with a zero gradient rather than NaN where every term is -inf."""
    xp = namespace(values)
    top = stop_gradient(values.max(axis, keepdims=True))
    top = xp.where(xp.isfinite(top), top, 0.0)
    return safe_log(xp.exp(values - top).sum(axis)) + top.squeeze(axis)


def safe_log(values: Scalar) -> Tensor:
    """The logarithm, with a zero gradient rather than NaN at zero."""
    xp = namespace(values)
    return xp.where(values == 0, -np.inf, xp.log(xp.where(values == 0, 1.0, values)))


def absolute(values: Scalar) -> Tensor:
    """The absolute values. Unlike the built-in `abs`, this has a type that mypy can follow."""
    return namespace(values).abs(values)


def binary_floor(values: Tensor) -> Tensor:
    """The greatest power of two that is not above each positive value."""
    # The mask keeps a float's 11 bits of exponent, and clears its 52 bits of mantissa.
    return (values.view(np.int64) & np.int64(0x7FF << 52)).view(np.float64)


def at_most(values: Tensor, limit: float) -> Tensor:
    """The values clipped at a limit that only rounding could pass, with unchanged derivatives."""
    return values - stop_gradient(namespace(values).maximum(values - limit, 0.0))


def sorted_grid(points: Tensor) -> Tensor:
    """The points in order. Repeats are dropped unless they are traced, which fixes their shape."""
    return jnp.sort(points) if is_traced(points) else np.unique(points)


def choose(condition: Tensor, if_true: Carry, if_false: Carry) -> Carry:
    """`where`, over two traced pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def softmax(logits: Tensor) -> Tensor:
    xp = namespace(logits)
    weights = xp.exp(logits - stop_gradient(logits.max(-1, keepdims=True)))
    return weights / weights.sum(-1, keepdims=True)


def special(xp: ModuleType) -> ModuleType:
    """The special functions that go with a namespace; scipy's are slow to import."""
    if xp is jnp:
        return jax.scipy.special
    import scipy.special

    return scipy.special
