"""A pytree as one row of floats, in which a descent waits on the host between calls."""

from __future__ import annotations

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef
from jaxtyping import Float, PyTree

from phjax._numerics.backend import Tensor


class _Slot(NamedTuple):
    """The shape and type of one array in a row.

    A random key is kept as its data, with the name of its algorithm in `key_algorithm`.
    """

    shape: tuple[int, ...]
    dtype: np.dtype
    key_algorithm: str | None = None


class _StaticLeaf:
    """A leaf that is no array, and so is kept beside the row. It is compared by identity."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _StaticLeaf) and self.value is other.value


class Packing(NamedTuple):
    """The layout of a pytree in a row of floats, from which the tree can be rebuilt.

    It can be hashed, so it also serves as a key for all trees of one structure, shapes and types.
    """

    structure: PyTreeDef
    slots: tuple[_Slot | _StaticLeaf, ...]

    @classmethod
    def of(cls, tree: PyTree) -> Packing:
        leaves, structure = jax.tree.flatten(tree)
        return cls(structure, tuple(map(_slot, leaves)))

    @property
    def size(self) -> int:
        return sum(math.prod(slot.shape) for slot in self.slots if isinstance(slot, _Slot))

    def unpack(self, row: Float[Tensor, " at_least_size"]) -> PyTree:
        """The tree that the front of this row holds, with each array in its own type."""
        leaves = []
        for slot, leaf in zip(self.slots, self._parts(row), strict=True):
            if isinstance(slot, _Slot):
                leaf = leaf.astype(slot.dtype)
                if slot.key_algorithm is not None:
                    leaf = jax.random.wrap_key_data(leaf, impl=slot.key_algorithm)
            leaves.append(leaf)
        return self.structure.unflatten(leaves)

    def views(self, rows: Float[np.ndarray, "rows at_least_size"]) -> PyTree:
        """The tree of all rows at once, whose leaves are floats that change when the rows do."""
        return self.structure.unflatten(self._parts(rows))

    def _parts(self, rows: Tensor) -> list[PyTree]:
        parts, start = [], 0
        for slot in self.slots:
            if isinstance(slot, _StaticLeaf):
                parts.append(slot.value)
                continue
            end = start + math.prod(slot.shape)
            parts.append(rows[..., start:end].reshape(rows.shape[:-1] + slot.shape))
            start = end
        return parts


def pack_on_host(tree: PyTree) -> Float[np.ndarray, " size"]:
    return np.concatenate(_arrays(tree), axis=None, dtype=float)


def pack_traced(tree: PyTree) -> Float[jax.Array, " size"]:
    return jnp.concatenate([jnp.ravel(array).astype(float) for array in _arrays(tree)])


def _arrays(tree: PyTree) -> list[Tensor]:
    arrays = filter(eqx.is_array, jax.tree.leaves(tree))
    return [jax.random.key_data(array) if _is_key(array) else array for array in arrays]


def _slot(leaf: PyTree) -> _Slot | _StaticLeaf:
    if not eqx.is_array(leaf):
        return _StaticLeaf(leaf)
    if not _is_key(leaf):
        return _Slot(leaf.shape, leaf.dtype)
    data = jax.random.key_data(leaf)
    return _Slot(data.shape, data.dtype, str(jax.random.key_impl(leaf)))


def _is_key(array: Tensor) -> bool:
    return not isinstance(array.dtype, np.dtype)
