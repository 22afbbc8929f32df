"""Turns the refits of a bootstrap into a percentile interval."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike

from phjax._engine.kernels import AnyKernel
from phjax._engine.models.structure import Model
from phjax._engine.results.estimate import Estimate
from phjax._errors import InputError
from phjax._jobs.running import Report
from phjax._numerics.backend import quiet

# This share of the resamples may fail to be fitted without a warning.
_TOLERATED_LOSSES = 0.02
# This stands in for infinity while quantiles are interpolated, since infinity would give NaN.
_HUGE = 1e300
# A quantile beyond this has been interpolated from such a stand-in, and so is infinite.
_AS_GOOD_AS_INFINITE = 1e-6 * _HUGE


class Refit(NamedTuple):
    """The fit to one resample."""

    model: Model
    kernel: AnyKernel


class Replicates(NamedTuple):
    """A function's values on the resamples, and why some resamples gave none.

    Attributes:
        refits: The fit to each resample, by the resample's number.
        values: The function's value at each refit that gave one, by the same number.
        refusals: Why phjax refused to compute the function of a refit.
        failures: Why phjax refused a resample, as it does one whose fit does not converge.
        faults: Any other exceptions that cost a resample.
        total: How many resamples were drawn.
    """

    refits: Mapping[int, Refit]
    values: Mapping[int, np.ndarray]
    refusals: list[str]
    failures: list[str]
    faults: list[str]
    total: int

    @classmethod
    def of(cls, function: Callable[[Refit], ArrayLike], refits: Report[int, Refit]) -> Replicates:
        """Calls the function on each refit, and sorts the lost resamples by why they were lost."""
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
        return cls(refits.done, values, refusals, list(failures.values()), faults, total)

    def estimate(self, value: np.ndarray, level: float) -> Estimate:
        """The percentile interval around `value`, which is the function at the original fit."""
        lost = self.total - len(self.values)
        reasons = [*self.refusals, *self.failures]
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


@quiet
def _spread(values: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The standard error and the interval's two ends, from values that may be infinite."""
    levels = [(1 - level) / 2, (1 + level) / 2]
    ends = np.quantile(values.clip(-_HUGE, _HUGE), levels, axis=0, method="weibull")
    lower, upper = np.where(abs(ends) > _AS_GOOD_AS_INFINITE, ends * np.inf, ends)
    stderr = np.where(np.isinf(values).any(0), np.inf, values.std(0, ddof=1))
    return stderr[()], lower, upper
