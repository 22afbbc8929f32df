"""An estimate with its uncertainty, and what both ways of finding it need."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from jaxtyping import ArrayLike, Float

from phjax._checks import reject
from phjax._durations.distributions.base import kernel_of
from phjax._durations.distributions.phase_type import as_distribution
from phjax._durations.losses.likelihood import loglik_of
from phjax._durations.remarks.tail_probe import rests_on_tail, stretched
from phjax._durations.targets.coerce import TargetLike, as_target
from phjax._durations.targets.sample import Sample, is_observed, sample_view
from phjax._engine.models.representation import point_of
from phjax._engine.results.recipe import NO_MODEL
from phjax._engine.results.result import Result, is_guarded, recipe_of, remarks
from phjax._errors import InputError
from phjax._jobs.warnings import announce

# From a distribution to a number or an array.
Estimand: TypeAlias = Callable[..., ArrayLike]

OTHER_DATA = "This is not the data that the result was fitted to: pass the same sample."
UNCONVERGED_FIT = "The fit itself did not converge."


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
        return "\n".join(lines + remarks((), self.warnings))


def check_level(level: float) -> None:
    if not 0 < level < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")


def fitted_sample(result: Result, data: TargetLike, level: float) -> Sample:
    """The data as a sample, having checked that the result was fitted to it."""
    check_level(level)
    if not isinstance(result, Result):
        raise InputError(
            "Uncertainty needs the result of a fit, not only its distribution. For a saved fit, "
            "use ph.load_result. A regression has a bootstrap method of its own."
        )
    if recipe_of(result) == NO_MODEL:
        raise InputError(
            "This result's file did not hold its whole model. Fit that again with "
            "ph.fit(data, model, init=result.dist), and use the new result."
        )
    sample = as_target(data)
    if not (isinstance(sample, Sample) and is_observed(sample)):
        raise InputError(
            "Only a sample has sampling uncertainty; a density, a table or moments have none."
        )
    if result.loglik is not None:
        view, loglik = sample_view(sample), loglik_of(sample, kernel_of(result.dist))
        if not np.isclose(loglik, result.loglik, rtol=1e-6, atol=0):
            raise InputError(OTHER_DATA)
        if not np.isclose(view.rows.total, result.n_observations or view.rows.total):
            raise InputError(f"{OTHER_DATA} Its weighting must be the same too.")
    return sample


def value_at_fit(function: Estimand, fit: object) -> np.ndarray:
    output = function(fit)
    try:
        value = np.asarray(output, float)
    except (TypeError, ValueError):
        raise TypeError(
            f"The function must return a number or an array of them, not {type(output).__name__}."
        ) from None
    reject(~np.isfinite(value), value, "The function's value", "only a finite one has an interval.")
    return value


def _rests_on_guard(function: Estimand, result: Result, estimate: Estimate) -> bool:
    own = kernel_of(result.dist)
    plain = as_distribution(point_of(result.model).kernel().with_atom(own.atom).with_step(own.step))
    return bool(np.any(abs(np.asarray(function(plain)) - estimate.value) > estimate.stderr / 2))


def beyond_horizon(horizon: float) -> str:
    """The warning for a figure that rests on what lies beyond this horizon."""
    if horizon == 0:
        return (
            "Much of the fit may lie beyond the last cutoff, where the data says nothing. No "
            "interval allows for that, unless the figure is conditional on ending by then."
        )
    return (
        f"This figure depends on the fit beyond the last observation, at {horizon:.6g}, where the "
        "data says nothing. No interval allows for that; prefer the restricted mean, or an earlier "
        "time or quantile."
    )


def announced(function: Estimand, result: Result, estimate: Estimate) -> Estimate:
    warnings = [] if result.converged else [UNCONVERGED_FIT]
    if (horizon := result.horizon) is not None and (
        horizon == 0
        or rests_on_tail(lambda factor: function(stretched(result.dist, horizon, factor)))
    ):
        warnings.append(beyond_horizon(horizon))
    if is_guarded(result) and _rests_on_guard(function, result, estimate):
        warnings.append(
            "This figure comes in part from the phase that guards the tail, which is no estimate. "
            "The interval is for the model without it."
        )
    estimate = dataclasses.replace(estimate, warnings=(*warnings, *estimate.warnings))
    announce(estimate.warnings)
    return estimate
