"""A model's floating-point arrays as one flat vector, and back."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TypeVar, final

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from phjax._numerics.backend import Tensor, namespace
from phjax._numerics.records import Record

Tree = TypeVar("Tree")

# The standard deviations among which `shaken` chooses.
_NOISE_SIZES = (0.3, 1.0, 3.0)


@final
class Given(Record):
    """An array in a model that is no parameter of it. JAX can trace it, and no solver moves it."""

    value: Tensor | None


def parameter_arrays(model: object) -> list[Tensor]:
    """The model's floating-point arrays, apart from those that are `Given`."""
    return list(filter(eqx.is_inexact_array, jax.tree.leaves(model, _is_given)))


def with_parameter_arrays(model: Tree, arrays: Sequence[Tensor]) -> Tree:
    leaves, structure = jax.tree.flatten(model, _is_given)
    new = iter(arrays)
    leaves = [next(new) if eqx.is_inexact_array(leaf) else leaf for leaf in leaves]
    return jax.tree.unflatten(structure, leaves)


def without_given(model: Tree) -> Tree:
    """The model with each `Given` emptied, so that its only arrays of floats are parameters."""
    return jax.tree.map(
        lambda leaf: Given(None) if _is_given(leaf) else leaf, model, is_leaf=_is_given
    )


def to_vector(model: object) -> Float[Tensor, " p"]:
    arrays = parameter_arrays(model)
    xp = namespace(arrays)
    flat = (xp.asarray(leaf).reshape(-1) for leaf in arrays)
    return xp.concatenate([np.zeros(0), *flat])


def from_vector(model: Tree, vector: Tensor) -> Tree:
    """The model with its parameters read from the vector, of which any surplus is ignored."""
    leaves, structure = jax.tree.flatten(model, _is_given)
    start = 0
    for index, leaf in enumerate(leaves):
        if eqx.is_inexact_array(leaf):
            leaves[index] = vector[start : start + leaf.size].reshape(leaf.shape)
            start += leaf.size
    return jax.tree.unflatten(structure, leaves)


def shaken(vector: Float[np.ndarray, " p"], rng: np.random.Generator) -> Float[np.ndarray, " p"]:
    """Adds noise of a random size, to make a start in parameters of which nothing is known."""
    return vector + rng.choice(_NOISE_SIZES) * rng.normal(size=len(vector))


def _is_given(node: object) -> bool:
    return isinstance(node, Given)
