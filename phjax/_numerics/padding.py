"""Rounding of sizes and values, so that problems which are nearly alike become the same."""

from __future__ import annotations

import numpy as np
from jaxtyping import Shaped

from phjax._numerics.backend import Tensor


def bucket(size: int, least: int = 1) -> int:
    """The first of least, 2 least, 4 least, ... that holds `size`."""
    while least < size:
        least *= 2
    return least


def padded_size(size: int) -> int:
    """Coarse for compressed sizes, and wasting at most a quarter of large ones."""
    if size <= 512:
        return size and (192 if 64 < size <= 192 else bucket(size, 64))
    stride = bucket(size) // 8
    return -(-size // stride) * stride


def pad_to(
    values: Shaped[Tensor, " n"], size: int, fill: float | None = None
) -> Shaped[np.ndarray, " size"]:
    """Pad with `fill`, or with copies of the last value."""
    padded = np.full(size, values[-1] if fill is None else fill, dtype=values.dtype)
    padded[: len(values)] = values
    return padded


def rounded(values: Shaped[Tensor, " n"]) -> Shaped[np.ndarray, " n"]:
    """To 26 bits, which removes the rounding error that a change of unit leaves."""
    mantissas, exponents = np.frexp(values)
    return np.ldexp(np.round(mantissas * 2.0**26), exponents - 26)
