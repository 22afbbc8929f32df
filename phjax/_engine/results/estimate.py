"""An estimate with its uncertainty, and the checks that the bootstrap and delta method share."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

import numpy as np
from jaxtyping import ArrayLike, Float

from phjax._checks import reject
from phjax._engine.data import Target
from phjax._engine.family import AbstractFamily
from phjax._engine.kernels import Distribution
from phjax._engine.results.recipe import NO_MODEL
from phjax._engine.results.result import AbstractFit, Result
from phjax._engine.results.text import remark_lines
from phjax._errors import InputError
from phjax._jobs.warnings import WarningKind, announce, of_kind
from phjax._numerics.backend import quiet

# A function from a distribution to a number or an array.
Estimand: TypeAlias = Callable[..., ArrayLike]

# In logarithmic parameters, less information than this leaves a direction free to within a
# factor of e^10: it is on a boundary, or not identified.
LEAST_INFORMATION = 1e-2
# Data that gives a log-likelihood within this share of the fit's is taken for the fitted data.
_SAME_LOGLIK = 1e-6
OTHER_DATA = (
    "This is not the data that the result was fitted to: pass the same data, read in the same way."
)


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Estimate:
    """A function of a fitted distribution, with a confidence interval for each of its entries.

    Attributes:
        value: The function at the fit.
        stderr: Its standard error.
        lower: The interval's lower end.
        upper: The interval's upper end.
        level: The interval's nominal coverage.
        warnings: Why it may not be trusted.

    Examples:
        >>> times = [1.0, 2.0, 4.0, 9.0]
        >>> ph.delta_method(lambda d: d.mean(), ph.fit(times, order=1), times, level=0.9)
        4 +/- 2   (90%: 0.710293 to 7.28971)
    """

    value: Float[np.ndarray, "..."]
    stderr: Float[np.ndarray, "..."]
    lower: Float[np.ndarray, "..."]
    upper: Float[np.ndarray, "..."]
    level: float
    warnings: tuple[str, ...]

    @property
    def reliable(self) -> bool:
        """Whether there are no warnings."""
        return not self.warnings

    def __repr__(self) -> str:
        columns = (np.ravel(part) for part in (self.value, self.stderr, self.lower, self.upper))
        lines = [
            f"{value:.6g} +/- {stderr:.3g}   ({100 * self.level:g}%: {lower:.6g} to {upper:.6g})"
            for value, stderr, lower, upper in zip(*columns, strict=True)
        ]
        return "\n".join(lines + remark_lines((), self.warnings))


def check_level(level: float) -> None:
    if not 0 < level < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")


def checked_result(result: object) -> Result:
    """Returns the result, having checked that it holds all that its uncertainty needs."""
    if not isinstance(result, Result):
        raise InputError(
            "Uncertainty needs the result of a fit, not only its distribution. For a saved fit, "
            "use ph.load_result. A regression has a bootstrap method of its own."
        )
    if result._recipe == NO_MODEL:
        raise InputError(
            "This result's file did not hold its whole model. Fit that again with "
            "ph.fit(data, model), and use the new result."
        )
    return result


@quiet
def fitted_data(family: AbstractFamily, fit: AbstractFit, dist: Distribution, given: Any) -> Target:
    """The data in the family's form, having checked that it is what gave this fit."""
    data = family._checked(given)
    if (size := family.size(data)) is None:
        raise InputError(
            "Only a sample has sampling uncertainty; a density, a table or moments have none."
        )
    if fit.loglik is not None:
        if not np.isclose(family._score(dist, data), fit.loglik, rtol=_SAME_LOGLIK, atol=0):
            raise InputError(OTHER_DATA)
        if not np.isclose(size, fit.n_observations or size):
            raise InputError(f"{OTHER_DATA} Its weighting must be the same too.")
    return data


def value_at_fit(function: Estimand, fit: object) -> np.ndarray:
    """Calls the user's function on the fit, and checks that it gives finite numbers."""
    output = function(fit)
    try:
        value = np.asarray(output, float)
    except (TypeError, ValueError):
        raise TypeError(
            f"The function must return a number or an array of them, not {type(output).__name__}."
        ) from None
    reject(~np.isfinite(value), value, "The function's value", "only a finite one has an interval.")
    return value


def announced(estimate: Estimate, fit: AbstractFit, doubts: Iterable[str]) -> Estimate:
    """The estimate with these doubts among its warnings, all of which are then issued."""
    unconverged = [] if fit.converged else ["The fit itself did not converge."]
    warnings = [*unconverged, *doubts, *estimate.warnings]
    announce(of_kind(WarningKind.INTERVAL, warnings))
    return dataclasses.replace(estimate, warnings=tuple(map(str, warnings)))
