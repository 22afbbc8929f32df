"""What the exports and the command share about other tools' files."""

from __future__ import annotations

import os
import re
from pathlib import Path

import numpy as np

from phjax._durations.kernels.matrix import MatrixKernel
from phjax._errors import InputError
from phjax._files.disk import PathLike
from phjax._numerics.backend import Tensor

_PRISM_SUFFIXES = (".tra", ".sta", ".lab")


def empht_text(kernel: MatrixKernel) -> str:
    """Returns EMpht's `phases` file: on each line, a starting probability and a row of T."""
    require_no_atom(require_continuous(kernel, "EMpht"), "EMpht")
    return "".join(
        f"{listed(row, ' ')}\n" for row in np.column_stack([kernel.alpha, kernel.matrix])
    )


def prism_paths(path: PathLike) -> list[Path]:
    stem = re.sub(r"\.(tra|sta|lab)$", "", os.fspath(path))
    return [Path(stem + suffix) for suffix in _PRISM_SUFFIXES]


def require_continuous(kernel: MatrixKernel, tool: str) -> MatrixKernel:
    if kernel.discrete:
        raise InputError(f"{tool} has no discrete phase-type distributions: export to R or PRISM.")
    return kernel


def require_no_atom(kernel: MatrixKernel, tool: str) -> MatrixKernel:
    if kernel.atom > 1e-12:
        raise InputError(
            f"{tool} cannot hold an atom at zero. Export the positive part, "
            "ph.algebra.residual_life(dist, 0), or fit with a resolution."
        )
    return kernel


def listed(values: Tensor, separator: str) -> str:
    """Returns the numbers in full precision, with the separator between them."""
    return separator.join(map(repr, values.tolist()))
