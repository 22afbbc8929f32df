"""A model's floating-point arrays as one flat vector, and back."""

from __future__ import annotations

from typing import TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from phjax._numerics.backend import Tensor, namespace

Tree = TypeVar("Tree")


def parameter_arrays(model: object) -> list[Tensor]:
    return list(filter(eqx.is_inexact_array, jax.tree.leaves(model)))


def to_vector(model: object) -> Float[Tensor, " p"]:
    xp = namespace(model)
    flat = (xp.asarray(leaf).reshape(-1) for leaf in parameter_arrays(model))
    return xp.concatenate([np.zeros(0), *flat])


def from_vector(model: Tree, vector: Tensor) -> Tree:
    """Any entries of the vector beyond the model's are ignored."""
    leaves, structure = jax.tree.flatten(model)
    start = 0
    for index, leaf in enumerate(leaves):
        if eqx.is_inexact_array(leaf):
            leaves[index] = vector[start : start + leaf.size].reshape(leaf.shape)
            start += leaf.size
    return jax.tree.unflatten(structure, leaves)
