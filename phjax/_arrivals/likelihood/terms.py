"""The likelihood's terms, for gaps and for counts, at each level of compression."""

from __future__ import annotations

import functools
import math
from typing import Self, final

import numpy as np
from jaxtyping import Bool, Float, Int

from phjax._arrivals.data import Counts, Trace
from phjax._arrivals.kernels import Gaps, ProcessKernel
from phjax._arrivals.likelihood import counting, digits
from phjax._arrivals.likelihood.forward import (
    Steps,
    is_free_of_underflow,
    log_chance,
    padded_length,
)
from phjax._engine.objectives.likelihood import AbstractLikelihoodTerm
from phjax._numerics.backend import Scalar, Tensor, as_floats, is_traced, namespace, on_host
from phjax._numerics.padding import bucket, pad_to
from phjax._numerics.records import static

# Starts race on short or middling stretches of the data, and the winners go on with long ones. Last
# descents see the whole of it, and each level beyond that one is more precise.
SHORT_STRETCHES, MIDDLING_STRETCHES, LONG_STRETCHES, WHOLE = range(4)
# The most observations at the first three levels, and the number of stretches that they are in.
MOST_OBSERVATIONS = {SHORT_STRETCHES: 2048, MIDDLING_STRETCHES: 8000, LONG_STRETCHES: 16000}
_STRETCHES = 16

# The times to an octave of the grid for gaps. For very many gaps, a finer grid costs less than a
# second digit.
_DENSITY, _FINE_DENSITY, _MANY_GAPS = 8, 256, 100_000
# Up to this many gaps, a third digit needs no longer program.
_FEW_GAPS = 2700
# Beyond this many observations, the tolerance grows in proportion to them, up to this many times.
_TIGHTLY_FITTED, _MOST_LOOSENING = 100, 100
# The error of the quick table of counts, in nats an interval.
_QUICK_TABLE_NOISE = 1e-2


class SequenceLikelihoodTerm(AbstractLikelihoodTerm):
    """The mean negative log-likelihood of `size` observations that depend on each other."""

    size: Scalar

    def observations(self) -> Scalar:
        return self.size

    def tolerance(self, usual: float) -> float:
        """It is looser for long data, where every step is dear.

        A model with spare phases has long, flat ridges, along which a descent would otherwise crawl
        for thousands of steps, to gain a millionth of a nat a row.
        """
        return usual * min(max(float(self.size) / _TIGHTLY_FITTED, 1.0), _MOST_LOOSENING)


@final
class GapLikelihoodTerm(SequenceLikelihoodTerm):
    """The likelihood of gaps. Each kernel has its own way to compute it."""

    gaps: Gaps

    def value(self, kernel: ProcessKernel) -> Float[Tensor, ""]:
        return as_floats(-kernel.gap_loglik(self.gaps) / self.size)

    def compression_slack(self, value: float) -> float:
        """The rounding of gaps errs at random, and an error of e a row costs about 50 e^2."""
        return 5e-3 / math.sqrt(float(self.size))

    def kernel_slack(self, value: float) -> float:
        """That of any likelihood, which does not grow with this term's own compression slack."""
        return super().compression_slack(value) + 1e-7 * abs(value)

    def padded(self) -> Self:
        # The exact term keeps its length, since second derivatives need loops of known length.
        return self if self.gaps.digits.is_exact else self.replace(gaps=self.gaps.padded())


@final
class CountLikelihoodTerm(SequenceLikelihoodTerm):
    """The likelihood of counts, from the stationary phase at any time.

    Attributes:
        symbols: The counts, with `table_size` after each sequence to start the next afresh.
        taken: How many of the symbols are real, if some are padding.
    """

    symbols: Int[Tensor, " steps"]
    taken: Int[Tensor, ""] | None
    width: Scalar
    table_size: int = static()
    is_exact: bool = static()

    def steps(self, kernel: ProcessKernel) -> tuple[Steps, Scalar]:
        """The steps for this process, and the logarithm of the factor taken out of them."""
        make = counting.exact_table if self.is_exact else counting.quick_table
        matrices, log_scales = make(kernel.matrix, kernel.arrivals, self.width, self.table_size)
        xp = namespace(matrices, self)
        restart = np.ones((1, kernel.order, 1)) * kernel.stationary
        steps = Steps(xp.concatenate([matrices, restart]), self.symbols, None, self.taken)
        return steps, xp.take(xp.append(log_scales, 0.0), self.symbols, mode="clip").sum()

    def value(self, kernel: ProcessKernel) -> Float[Tensor, ""]:
        steps, log_scale = self.steps(kernel)
        loglik = log_chance(kernel.stationary, steps.floored()) + log_scale
        if self.is_exact:
            is_sound = is_free_of_underflow(kernel.stationary, steps)
            loglik = loglik * namespace(is_sound).where(is_sound, 1.0, np.nan)
        return as_floats(-loglik / self.size)

    def kernel_slack(self, value: float) -> float:
        """The least chances of the quick table are mostly rounding error."""
        return _QUICK_TABLE_NOISE

    def padded(self) -> Self:
        if self.is_exact:
            return self
        symbols = pad_to(self.symbols, padded_length(len(self.symbols)), self.table_size)
        return self.replace(symbols=symbols, taken=np.array(len(self.symbols)))


@functools.singledispatch
def likelihood_term(data: Trace | Counts, level: int | None) -> SequenceLikelihoodTerm:
    """The data's likelihood at this level of compression, or its exact one for None."""
    raise NotImplementedError


@likelihood_term.register
def _of_trace(trace: Trace, level: int | None) -> GapLikelihoodTerm:
    gaps, is_last = on_host(trace.gaps), trace._is_last()
    if level is None or is_traced(gaps):
        density, count = digits.EXACT_DENSITY, digits.EXACT_DIGITS
    else:
        rows, is_last = stretches(is_last, MOST_OBSERVATIONS.get(level, len(is_last)))
        gaps = gaps[rows]
        density, count = _precision(len(gaps), level)
    spelt = digits.spelt(gaps, is_last, density, count)
    return GapLikelihoodTerm(np.float64(len(gaps)), Gaps(gaps, is_last, None, spelt))


@likelihood_term.register
def _of_counts(counts: Counts, level: int | None) -> CountLikelihoodTerm:
    numbers, is_last = on_host(counts.numbers), counts._is_last()
    is_exact = level is None or level > WHOLE or is_traced(counts)
    size = counts._most + 1 if is_exact else bucket(counts._most + 1, 16)
    if level is not None:
        rows, is_last = stretches(is_last, MOST_OBSERVATIONS.get(level, len(is_last)))
        numbers = numbers[rows]
    xp = namespace(numbers)
    pairs = xp.stack([numbers, np.full(len(numbers), size)], 1).astype(np.int32)
    symbols = pairs[np.column_stack([np.ones_like(is_last), is_last])]
    width = on_host(counts.width)
    return CountLikelihoodTerm(np.float64(len(numbers)), symbols, None, width, size, is_exact)


def _precision(gaps: int, level: int) -> tuple[int, int]:
    """The density of the grid, and the digits of each gap, for so many gaps at this level."""
    further = max(level - WHOLE, 0)
    if level < LONG_STRETCHES:
        return _DENSITY, 1
    if gaps > _MANY_GAPS:
        return _FINE_DENSITY, 1 + further
    return _DENSITY, (3 if gaps <= _FEW_GAPS else 2) + further


def stretches(
    is_last: Bool[np.ndarray, " rows"], most: int, count: int = _STRETCHES
) -> tuple[Int[np.ndarray, " kept"], Bool[np.ndarray, " kept"]]:
    """At most so many rows, in stretches spread evenly over the data, and the last of each."""
    if (size := len(is_last)) <= most:
        return np.arange(size), is_last
    length = most // count
    firsts = np.linspace(0, size - length, count).astype(int)
    rows = (firsts[:, None] + np.arange(length)).ravel()
    return rows, is_last[rows] | (np.diff(rows, append=-1) != 1)
