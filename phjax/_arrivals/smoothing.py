"""Which phase a process was in, given all of the data."""

from __future__ import annotations

import functools
from typing import cast

import numpy as np
from jaxtyping import Float

from phjax._arrivals.data import Counts, Trace
from phjax._arrivals.kernels import ProcessKernel
from phjax._arrivals.likelihood.forward import Steps, is_free_of_underflow, state_chances
from phjax._arrivals.likelihood.terms import (
    CountLikelihoodTerm,
    GapLikelihoodTerm,
    likelihood_term,
)
from phjax._errors import InputError
from phjax._numerics.backend import Tensor


@functools.singledispatch
def phase_chances(data: Trace | Counts, kernel: ProcessKernel) -> Float[np.ndarray, "rows n"]:
    """The chance of each phase at the start of each gap or interval."""
    raise NotImplementedError


@phase_chances.register
def _at_gaps(trace: Trace, kernel: ProcessKernel) -> np.ndarray:
    digits = cast(GapLikelihoodTerm, likelihood_term(trace, None)).gaps.digits
    steps, _ = digits.steps(kernel.matrix, kernel.arrivals, kernel.alpha)
    # A gap's steps are its waits and then its arrival. They follow an arrival or a fresh start.
    follows_gap = np.append(True, steps.symbols[:-1] >= digits.points)
    return _smoothed(kernel.alpha, steps)[follows_gap & (steps.symbols < digits.idle)]


@phase_chances.register
def _at_intervals(counts: Counts, kernel: ProcessKernel) -> np.ndarray:
    term = cast(CountLikelihoodTerm, likelihood_term(counts, None))
    return _smoothed(kernel.stationary, term.steps(kernel)[0])[term.symbols < term.table_size]


def _smoothed(start: Tensor, steps: Steps) -> np.ndarray:
    if not is_free_of_underflow(start, steps):
        raise InputError(
            "The process all but rules this data out, so its phases cannot be told. Check that "
            "the two are in the same unit."
        )
    return state_chances(start, steps.floored())
