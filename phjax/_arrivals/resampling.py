"""New data for the bootstrap, and the last part of the data for a holdout."""

from __future__ import annotations

import numpy as np

from phjax._arrivals.data import Arrivals, Counts, Trace
from phjax._arrivals.kernels import ProcessKernel
from phjax._arrivals.sampling import drawn_counts, drawn_gaps
from phjax._errors import InputError
from phjax._numerics.backend import Tensor


def simulated(kernel: ProcessKernel, like: Arrivals, rng: np.random.Generator) -> Arrivals:
    """Data drawn from the process, with as many sequences as `like` has, and as long."""
    if isinstance(like, Counts):
        width = float(like.width)
        counts = [drawn_counts(kernel, width, length, rng) for length in like.lengths]
        return Counts(counts, width, unit=like.unit)
    return Trace([simulated_gaps(kernel, length, rng) for length in like.lengths], unit=like.unit)


def simulated_gaps(kernel: ProcessKernel, count: int, rng: np.random.Generator) -> Tensor:
    return drawn_gaps(kernel, kernel.alpha, rng.random(count))[1]


def split_off_last(data: Arrivals, share: float) -> tuple[Arrivals, Arrivals]:
    """The data before its last observations, and this share of them."""
    cut = round((1 - share) * len(data))
    if not 0 < cut < len(data):
        raise InputError(
            f"Holding out {share:g} of {len(data):,} observations leaves a part empty."
        )
    # Sequences stay apart, and the one that the cut falls in becomes two.
    ends = np.union1d(np.cumsum(data.lengths), [cut])
    pieces = np.split(
        np.asarray(data.numbers if isinstance(data, Counts) else data.gaps), ends[:-1]
    )
    count = int(np.searchsorted(ends, cut, "right"))

    def part(columns: list[np.ndarray]) -> Arrivals:
        if isinstance(data, Counts):
            return Counts(columns, data.width, unit=data.unit)._with(notes=data.notes)
        return Trace(columns, unit=data.unit)._with(notes=data.notes)

    return part(pieces[:count]), part(pieces[count:])
