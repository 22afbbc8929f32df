"""Why an interval for a figure of a fitted duration may not be trusted."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np

from phjax._durations.kernels.base import Kernel
from phjax._durations.remarks.extrapolation import distant_horizon
from phjax._durations.remarks.summary import is_guarded
from phjax._durations.remarks.tail_probe import rests_on_tail, stretched
from phjax._durations.targets.sample_view import SampleView
from phjax._engine.kernels import as_distribution, kernel_of
from phjax._engine.models.representation import point_of
from phjax._engine.results.estimate import Estimand, Estimate
from phjax._engine.results.percentiles import Replicates
from phjax._engine.results.result import Result
from phjax._jobs.warnings import WarningKind, WarningText

# An interval is doubted if it is so many times as wide as the range of the sound resamples.
_INFLATED = 2.0
# That range means little with fewer sound resamples than this.
_LEAST_COMPARED = 10


def figure_doubts(estimate: Estimate, function: Estimand, result: Result) -> Iterator[str]:
    """Yields warnings if the figure rests on a part of the fit that the data leaves open."""
    if (horizon := result.horizon) is not None and (
        horizon == 0
        or rests_on_tail(lambda factor: function(stretched(result.dist, horizon, factor)))
    ):
        yield beyond_horizon(horizon)
    if is_guarded(result) and _rests_on_guard(function, result, estimate):
        yield (
            "This figure comes in part from the phase that guards the tail, which is no estimate. "
            "The interval is for the model without it."
        )


def runaway_doubts(
    estimate: Estimate, drawn: Replicates, kernels: Mapping[int, Kernel], view: SampleView
) -> Iterator[str]:
    """Yields a warning if refits that reach beyond the data have widened the interval.

    `kernels` holds the refits' distributions, by the resample's number. A spare phase may run off
    beyond the censored rows in resamples, though not in the fit.
    """
    if view.is_complete():
        return
    near = [number for number, kernel in kernels.items() if not distant_horizon(view, kernel)]
    values = [drawn.values[number] for number in near if number in drawn.values]
    if not (values and _LEAST_COMPARED <= len(near) < len(kernels)):
        return
    if np.any(estimate.upper - estimate.lower > _INFLATED * np.ptp(values, axis=0)):
        yield (
            f"In {len(kernels) - len(near)} of {len(kernels)} resamples this figure rests on "
            f"times beyond the last observation, at {view.horizon():.6g}, so the interval may be "
            "far too wide. Lower the order, or use the restricted mean."
        )


def _rests_on_guard(function: Estimand, result: Result, estimate: Estimate) -> bool:
    """Whether the figure moves by over half its standard error when the guard is taken away."""
    own = kernel_of(result.dist)
    plain = as_distribution(point_of(result.model).kernel().with_atom(own.atom).with_step(own.step))
    return bool(np.any(abs(np.asarray(function(plain)) - estimate.value) > estimate.stderr / 2))


def beyond_horizon(horizon: float) -> str:
    """The warning for a figure that rests on what lies beyond this horizon."""
    if horizon == 0:
        text = (
            "Much of the fit may lie beyond the last cutoff, where the data says nothing. No "
            "interval allows for that, unless the figure is conditional on ending by then."
        )
    else:
        text = (
            f"This figure depends on the fit beyond the last observation, at {horizon:.6g}, where "
            "the data says nothing. No interval allows for that; prefer the restricted mean, or an "
            "earlier time or quantile."
        )
    return WarningText(text, WarningKind.EXTRAPOLATED)
