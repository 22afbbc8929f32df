"""New data for the bootstrap, and parts of the data: its end, or stretches of it."""

from __future__ import annotations

import numpy as np

from phjax._arrivals.data import Arrivals, Counts, Trace
from phjax._arrivals.kernels import ProcessKernel
from phjax._arrivals.likelihood.terms import stretches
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
    pieces = np.split(np.arange(len(data)), ends[:-1])
    count = int(np.searchsorted(ends, cut, "right"))
    return _of_rows(data, pieces[:count]), _of_rows(data, pieces[count:])


def in_stretches(data: Arrivals, most: int, count: int) -> Arrivals:
    """At most so many observations, in this many stretches that are spread evenly over the data."""
    if len(data) <= most:
        return data
    rows, is_last = stretches(data._is_last(), most, count)
    return _of_rows(data, np.split(rows, np.flatnonzero(is_last)[:-1] + 1))


def _of_rows(data: Arrivals, sequences: list[np.ndarray]) -> Arrivals:
    """The data that has each of these runs of observations as a sequence."""
    if isinstance(data, Counts):
        columns = [np.asarray(data.numbers)[rows] for rows in sequences]
        return Counts(columns, data.width, unit=data.unit)._with(notes=data.notes)
    columns = [np.asarray(data.gaps)[rows] for rows in sequences]
    return Trace(columns, unit=data.unit)._with(notes=data.notes)
