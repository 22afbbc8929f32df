"""A stack is a pytree whose leaves share leading axes, as `jax.vmap` returns them."""

from __future__ import annotations

import abc
import math
import operator
from collections.abc import Callable
from typing import Any, Self, TypeVar

import equinox as eqx
import jax
import numpy as np

from phjax._errors import InputError
from phjax._numerics.backend import Tensor, is_traced, namespace, on_device, on_host
from phjax._numerics.module import Module

Tree = TypeVar("Tree")
Output = TypeVar("Output")
Shape = tuple[int, ...]

# From this many members on, a compiled map is quicker than a loop in NumPy.
_MANY = 3000
# A compiled map takes so many members at a time that its widest array has about this size.
_CHUNK_ENTRIES = 2**16


class Stackable(Module):
    """A public pytree that may be a stack, and knows which of its axes are the stack's."""

    @property
    @abc.abstractmethod
    def batch_shape(self) -> tuple[int, ...]:
        """The shape of a stack, and () for a single member."""

    def _flattened(self, shape: Shape) -> Self:
        """Broadcast to a stack of this shape, with the stack's axes merged into one."""
        return flattened_tree(self, self.batch_shape, shape)


def for_each_member(function: Callable[..., Output], *arguments: Any) -> Output:
    """Call a function of single members and numbers, over stacks that broadcast together."""
    shape = common_shape(
        *(a.batch_shape if isinstance(a, Stackable) else _shape_of_numbers(a) for a in arguments)
    )
    if not shape:
        return function(*arguments)
    flat = (
        a._flattened(shape) if isinstance(a, Stackable) else flattened(a, 0, shape)
        for a in arguments
    )
    return map_members(function, shape, *flat)


def over_stack(function: Callable[[Any], Output], tree: object) -> Output:
    """Call the function on each member of a `Stackable`, or on any other pytree as a whole."""
    return for_each_member(function, tree) if isinstance(tree, Stackable) else function(tree)


def flattened(array: Tensor, core_ndim: int, shape: Shape) -> Tensor:
    """Broadcast to a stack of this shape, with the stack's axes merged into one."""
    core = array.shape[array.ndim - core_ndim :]
    return namespace(array).broadcast_to(array, shape + core).reshape(math.prod(shape), *core)


def flattened_tree(tree: Tree, own_shape: Shape, shape: Shape) -> Tree:
    """`flattened`, for each array of a stack."""
    return jax.tree.map(
        lambda leaf: (
            flattened(leaf, max(leaf.ndim - len(own_shape), 0), shape)
            if eqx.is_array(leaf)
            else leaf
        ),
        on_host(tree),
    )


def map_members(function: Callable[..., Output], shape: Shape, *stacks: object) -> Output:
    """Call the function on each member of flattened stacks, and stack its outputs in `shape`."""
    if math.prod(shape) == 0:
        raise InputError(f"A stack of shape {shape} is empty: it needs at least one member.")
    arrays, rest = eqx.partition(stacks, eqx.is_array)
    if is_traced(arrays):
        outputs = jax.vmap(lambda member: function(*eqx.combine(member, rest)))(arrays)
    else:
        members = (jax.tree.map(lambda a, i=i: a[i], arrays) for i in range(math.prod(shape)))
        each = [on_host(function(*eqx.combine(member, rest))) for member in members]
        outputs = jax.tree.map(lambda *parts: namespace(parts).stack(parts), *each)
    return jax.tree.map(lambda part: on_device(part.reshape(shape + part.shape[1:])), outputs)


def map_numerically(function: Callable[..., Tensor], count: int, *stacks: object) -> Tensor:
    """`map_members`, for a function that can be traced. Many members are worth a compilation."""
    if count < _MANY or is_traced(stacks):
        return map_members(function, (count,), *stacks)
    arrays, rest = eqx.partition(stacks, eqx.is_array)
    compiled = jax.jit(jax.vmap(lambda member: function(*eqx.combine(member, rest))))
    widest = max(leaf[0].size for leaf in jax.tree.leaves(arrays))
    size = min(max(_CHUNK_ENTRIES // max(widest, 1), 1), count)
    chunks = np.minimum(np.arange(-(-count // size) * size), count - 1).reshape(-1, size)
    outputs = [compiled(jax.tree.map(operator.itemgetter(rows), arrays)) for rows in chunks]
    return np.concatenate(outputs)[:count]


def common_shape(*shapes: Shape) -> Shape:
    try:
        return np.broadcast_shapes(*shapes)
    except ValueError:
        listed = " and ".join(str(shape) for shape in shapes if shape)
        raise InputError(
            f"The shapes {listed} do not broadcast. A stack's axes line up with an argument's "
            "last ones: for every member at every time, pass times[:, None]."
        ) from None


def _shape_of_numbers(argument: object) -> Shape:
    """An array's shape. Anything else, such as a user's own distribution, is one member: ()."""
    return argument.shape if isinstance(argument, np.ndarray | jax.Array) else ()
