"""Divides a solver's state into the arrays that the loop carries, and its constants."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.errors import ConcretizationTypeError, TracerIntegerConversionError
from jaxtyping import PyTree

from phjax._errors import InputError
from phjax._numerics.backend import is_traced

_NUMBERS = (bool, int, float, complex, np.number, np.bool_)


def split_state(
    state: PyTree, updates: Sequence[Callable[[PyTree], PyTree]]
) -> tuple[PyTree[Array], PyTree]:
    """The arrays of a solver's state, and the rest of it, as two pytrees.

    `updates` are the functions that give a new state for an old one. A Python number stays one if
    no update changes it, so that it can set a shape or the length of a loop. The others become
    arrays. That may change further numbers, so the trial is repeated.
    """
    leaves, structure = jax.tree.flatten(state)
    places = [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(state)]
    changed: dict[int, np.dtype] = {}

    def note_changes() -> None:
        for update in updates:
            new = _leaves_like(update(jax.tree.unflatten(structure, map(_traced, leaves))), state)
            for index, (old, leaf) in enumerate(zip(leaves, new, strict=True)):
                if isinstance(old, _NUMBERS) and not _is_same(leaf, old):
                    changed[index] = jnp.result_type(old, leaf)

    while any(isinstance(leaf, _NUMBERS) for leaf in leaves):
        count = len(changed)
        try:
            # A new function each time, or JAX would not trace it again.
            jax.eval_shape(lambda: note_changes())
        except (ConcretizationTypeError, TracerIntegerConversionError) as error:
            if changed:
                error.add_note(
                    f"The solver changes {', '.join('state' + places[i] for i in changed)}, which "
                    "is therefore traced: use it through jnp.where or lax.fori_loop."
                )
            raise
        if len(changed) == count:
            break
        for index, dtype in changed.items():
            leaves[index] = jnp.asarray(leaves[index], dtype)
    arrays, rest = eqx.partition(jax.tree.unflatten(structure, leaves), _is_carried)
    return jax.tree.map(jnp.asarray, arrays), rest


def arrays_of(new: PyTree, arrays: PyTree[Array], rest: PyTree) -> PyTree[Array]:
    """The part of a new state that takes the place of `arrays`, with their types."""
    state, carried = eqx.combine(arrays, rest), []
    pairs = zip(jax.tree.leaves_with_path(state), _leaves_like(new, state), strict=True)
    for (path, old), leaf in pairs:
        if _is_carried(old):
            same_type = getattr(leaf, "dtype", None) == old.dtype
            carried.append(leaf if same_type else jnp.asarray(leaf, old.dtype))
        elif isinstance(old, str) and not _is_same(leaf, old):
            raise InputError(
                f"The solver changes state{jax.tree_util.keystr(path)} from {old!r} to {leaf!r}, "
                "but only numbers and arrays can change in a compiled loop. Keep a number there."
            )
    return jax.tree.unflatten(jax.tree.structure(arrays), carried)


def _leaves_like(new: PyTree, old: PyTree) -> list[PyTree]:
    """The leaves of a new state, once it is seen to have the structure of the old one."""
    before, after = map(jax.tree.structure, (old, new))
    if cast(object, before) != after:
        raise InputError(
            f"The solver's state must keep its structure, but {before} became "
            f"{after}. Have init give an array of zeros for any value that comes later."
        )
    return jax.tree.leaves(new)


def _is_carried(leaf: object) -> bool:
    return eqx.is_array(leaf) and not isinstance(leaf, _NUMBERS)


def _traced(leaf: PyTree) -> PyTree:
    """The leaf as the loop would hand it over."""
    return jax.device_put(leaf) if _is_carried(leaf) else leaf


def _is_same(new: object, old: object) -> bool:
    """Whether an update has left this leaf as it was. A traced leaf counts as changed."""
    return new is old or (not is_traced(new) and type(new) is type(old) and new == old)
