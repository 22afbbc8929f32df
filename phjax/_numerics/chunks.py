"""Evaluation at many points in bounded memory, gradients included."""

from __future__ import annotations

from collections.abc import Callable
from types import ModuleType
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from phjax._jobs.threads import parallel_map
from phjax._numerics.backend import Tensor, quiet

Output = TypeVar("Output")


def in_chunks(
    xp: ModuleType, function: Callable[..., Output], size: int, *columns: Tensor
) -> Output:
    """`function(*columns)`, computed on at most `size` rows at a time.

    The function must treat each row by itself.
    """
    count = len(columns[0])
    if count <= size:
        return function(*columns)
    if xp is np:
        chunks = [[column[i : i + size] for column in columns] for i in range(0, count, size)]
        outputs = parallel_map(quiet(lambda chunk: function(*chunk)), chunks)
        return jax.tree.map(lambda *parts: np.concatenate(parts), *outputs)
    # A traced loop needs chunks of one size, so the last is padded with copies of the last row.
    number = -(-count // size)
    size = -(-count // number)
    padding = (0, number * size - count)
    stacked = [jnp.pad(column, padding, "edge").reshape(number, size) for column in columns]
    # The checkpoint keeps the backward pass from storing the intermediates of every chunk.
    mapped = jax.lax.map(jax.checkpoint(lambda chunk: function(*chunk)), stacked)
    return jax.tree.map(lambda part: part.reshape(-1, *part.shape[2:])[:count], mapped)
