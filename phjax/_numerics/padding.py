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
    """The length to pad an array to, so that arrays of like length share a compiled program.

    Small lengths, such as those of compressed samples, become 0, 64, 192, 256 or 512. Larger ones
    grow by at most a quarter.
    """
    if size == 0:
        return 0
    if 64 < size <= 192:
        return 192
    if size <= 512:
        return bucket(size, 64)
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
    """The values rounded to 26 bits, which removes the error that a change of unit leaves."""
    mantissas, exponents = np.frexp(values)
    return np.ldexp(np.round(mantissas * 2.0**26), exponents - 26)
