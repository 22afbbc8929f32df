"""From refits to a percentile interval, for the bootstraps of fits and of regressions."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import ArrayLike

from phjax._checks import whole_number
from phjax._durations.kernels.base import Kernel
from phjax._durations.remarks.extrapolation import distant_horizon
from phjax._durations.targets.sample_view import SampleView
from phjax._engine.descent.loop import SolverStatus
from phjax._engine.results.estimate import Estimate
from phjax._engine.search.refinement import Finish
from phjax._errors import InputError
from phjax._jobs.deadline import Deadline
from phjax._jobs.running import DaskClient, Report, run_batches
from phjax._numerics.backend import quiet

Fit = TypeVar("Fit")

NOT_CONVERGED = "The fit did not converge."
_TOLERATED_LOSSES = 0.02
_HUGE = 1e300
# An interval is doubted if it is so many times as wide as the range of the sound resamples.
_INFLATED, _LEAST_COMPARED = 2.0, 10


def checked_replicates(replicates: object) -> int:
    return whole_number(replicates, "replicates", least=20, most=1_000_000)


def is_sound(finish: Finish) -> bool:
    at_rest = finish.status is SolverStatus.CONVERGED and not any(finish.score.violations)
    return at_rest and finish.confirmed


def run_refits(
    begin: Callable[[Sequence[int]], Sequence[Callable[[], Fit]]],
    replicates: int,
    batch_size: int,
    executor: Executor | DaskClient | None,
) -> Report[int, Fit]:
    """`begin` takes the numbers of a batch of resamples, and gives a job for each."""
    numbers = range(replicates)
    parts = [tuple(numbers[first : first + batch_size]) for first in numbers[::batch_size]]
    batches = {part: functools.partial(begin, part) for part in parts}
    refits = run_batches(batches, executor, Deadline(), False, "resample")
    if refits.unfinished:
        raise KeyboardInterrupt
    return refits


class Replicates(NamedTuple):
    """A function's values on the resamples, and why some resamples gave none.

    Attributes:
        values: By the resample's number.
        refusals: Why phjax refused to compute the function of a refit.
        failures: Why phjax refused a resample, as it does one whose fit does not converge.
        faults: Any other exceptions that cost a resample.
        total: How many resamples were drawn.
    """

    values: Mapping[int, np.ndarray]
    refusals: list[str]
    failures: list[str]
    faults: list[str]
    total: int

    @classmethod
    def of(cls, function: Callable[[Fit], ArrayLike], refits: Report[int, Fit]) -> Replicates:
        values, refusals = {}, []
        for number, fit in refits.done.items():
            try:
                value = np.asarray(function(fit), float)
            except InputError as error:
                refusals.append(str(error))
            else:
                if not np.isnan(value).any():
                    values[number] = value
        failures = dict(refits.failures)
        faults = [failures.pop(number) for number in refits.faults]
        total = len(refits.done) + len(refits.failures)
        return cls(values, refusals, list(failures.values()), faults, total)

    def estimate(self, value: np.ndarray, level: float) -> Estimate:
        lost, reasons = self.total - len(self.values), [*self.refusals, *self.failures]
        reason = f" One reason: {reasons[0]}" if reasons else ""
        account = f"{lost} of {self.total} resamples gave no converged fit or no value.{reason}"
        if self.faults:
            account += (
                f" A fault in phjax or in the executor, and not in the data, cost "
                f"{len(self.faults)} of them ({self.faults[0]})."
            )
        if len(self.values) < 2:
            raise RuntimeError(account) if self.faults else InputError(account)
        # Chance alone makes a few resamples impossible to fit. It explains no other loss.
        doubtful = lost > _TOLERATED_LOSSES * self.total or self.refusals or self.faults
        warnings = (f"{account} The interval leaves them out.",) if doubtful else ()
        spread = _spread(np.array(list(self.values.values())), level)
        return Estimate(value[()], *spread, level, warnings)

    def doubting_runaways(
        self, estimate: Estimate, kernels: Mapping[int, Kernel], view: SampleView
    ) -> Estimate:
        """The estimate, with a warning if it is widened by refits that reach beyond the data.

        A spare phase may run off beyond the censored rows in resamples, though not in the fit.
        """
        if view.is_complete():
            return estimate
        near = [number for number, kernel in kernels.items() if not distant_horizon(view, kernel)]
        values = [self.values[number] for number in near if number in self.values]
        if not (values and _LEAST_COMPARED <= len(near) < len(kernels)):
            return estimate
        if not np.any(estimate.upper - estimate.lower > _INFLATED * np.ptp(values, axis=0)):
            return estimate
        warning = (
            f"In {len(kernels) - len(near)} of {len(kernels)} resamples this figure rests on "
            f"times beyond the last observation, at {view.horizon():.6g}, so the interval may be "
            "far too wide. Lower the order, or use the restricted mean."
        )
        return dataclasses.replace(estimate, warnings=(*estimate.warnings, warning))


@quiet
def _spread(values: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The standard error and the interval. A moment may be infinite in some resamples."""
    levels = [(1 - level) / 2, (1 + level) / 2]
    ends = np.quantile(values.clip(-_HUGE, _HUGE), levels, axis=0, method="weibull")
    lower, upper = np.where(abs(ends) > 1e-6 * _HUGE, ends * np.inf, ends)
    return np.where(np.isinf(values).any(0), np.inf, values.std(0, ddof=1))[()], lower, upper
