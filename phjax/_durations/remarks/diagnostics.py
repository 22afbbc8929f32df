"""Plain-word remarks on a finished fit."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator

import numpy as np

from phjax._checks import MAX_BUILT_ORDER
from phjax._durations.distributions.variability import least_order
from phjax._durations.kernels.base import Kernel
from phjax._durations.kernels.competing import CompetingKernel, causes_of
from phjax._durations.kernels.extended import phases_of
from phjax._durations.kernels.matrix import PhaseKernel
from phjax._durations.remarks.sample_warnings import (
    FinishedFit,
    apparent_resolution,
    sample_notes,
    sample_warnings,
)
from phjax._durations.representations.wrapped_structure import wrappers_of
from phjax._durations.representations.wrapper_spaces import CureSpace, FreeDelaySpace
from phjax._durations.targets.base import TargetView
from phjax._durations.targets.columns import SECONDS
from phjax._durations.targets.density import DensityView
from phjax._durations.targets.moments import PRINTING_ERROR, MomentsView
from phjax._durations.targets.sample_view import SampleView
from phjax._engine.models.structure import Point
from phjax._errors import InputError
from phjax._jobs.warnings import WarningKind, of_kind

# Standard errors by which a sample's cv² must fall short before its order is called too low.
_SURE = 2.5
# The relative error beyond which a moment that could have been matched counts as missed.
_MISSED_MOMENT = 1e-3
# A cv² below this is that of a constant, but for rounding.
_CONSTANT_CV2 = 1e-20


def wrapper_notes(point: Point) -> Iterator[str]:
    """Notes on a delay or a cure that was estimated at zero, and so is not seen in the fit."""
    for each in wrappers_of(point.structure):
        space, own = each.own, point.values[each.place]
        if isinstance(space, FreeDelaySpace) and space.value(own) == 0:
            yield "The data shows no delay: its estimate is 0."
        if isinstance(space, CureSpace) and space.value(own) == 0:
            yield "The data shows no cure: the estimate of the share is 0."


def target_notes(view: TargetView, kernel: Kernel) -> Iterator[str]:
    """Notes on how the target was understood, such as its zeros, its causes and its unit."""
    if view.atom() > 0 and kernel.order:
        note = f"Exact zeros are fitted as an atom at zero, of probability {view.atom():.4g}."
        if view.n_observations() is not None and kernel.step is None:
            note += " If they are short times rounded down, give the resolution."
        yield note
    phases = phases_of(kernel)
    if view.causes and not causes_of(kernel):
        yield "The causes were not used: only a likelihood, in continuous time, tells them apart."
    elif isinstance(phases, CompetingKernel) and np.count_nonzero(phases.exits) == 1 < phases.order:
        yield "Only one phase has an exit, so all causes have the same times. A Coxian frees them."
    if view.unit:
        yield unit_note(view.unit)
    if isinstance(view, SampleView):
        yield from sample_notes(view)
    if isinstance(view, DensityView) and view.is_of_a_model:
        yield _errors_against(view, kernel)
    if isinstance(view, MomentsView) and not view.is_feasible():
        errors = ", ".join(f"{100 * error:+.2g}%" for error in _moment_errors(view, kernel))
        yield (
            "No distribution has exactly these moments, perhaps because they were rounded. "
            f"This is the nearest fit; from the mean up, its moments are off by {errors}."
        )


def _errors_against(view: DensityView, kernel: Kernel) -> str:
    """A sentence on how far the fit's probabilities and quantiles are from the target's."""
    x, levels = view.curve(0).x, np.array([0.5, 0.99, 0.9999])
    levels = view.atom() + (1 - view.atom()) * levels
    errors = ", ".join(f"{error:+.1%}" for error in kernel.ppf(levels) / view.ppf(levels) - 1)
    gap = np.abs(kernel.sf(x) - view.sf(x)).max()
    return (
        f"Its probabilities differ from the target's by up to {gap:.2g}, "
        f"and its quantiles at 50%, 99% and 99.99% by {errors}."
    )


def unit_note(unit: str) -> str:
    return f"{'Times' if unit in SECONDS else 'Amounts'} are in {unit}."


def _moment_errors(view: MomentsView, kernel: Kernel) -> np.ndarray:
    """The signed relative error of each of the fit's moments."""
    return np.asarray(kernel.moments(len(view.raw)) / view.raw - 1)


def fit_warnings(view: TargetView, fitted: FinishedFit) -> Iterator[str]:
    """All the warnings about a finished fit to this target."""
    if isinstance(fitted.kernel, PhaseKernel):
        yield from of_kind(WarningKind.MISFIT, _variability_warnings(view, fitted.kernel))
    yield from of_kind(WarningKind.MISFIT, _target_warnings(view, fitted))


@functools.singledispatch
def _target_warnings(view: TargetView, fitted: FinishedFit) -> Iterator[str]:
    """The warnings that are particular to one kind of target. Each kind registers its own."""
    return iter(())


@_target_warnings.register
def _missed_moments(view: MomentsView, fitted: FinishedFit) -> Iterator[str]:
    errors = np.abs(_moment_errors(view, fitted.kernel))
    if errors.max() > (_MISSED_MOMENT if view.is_feasible() else PRINTING_ERROR):
        yield (
            f"Moment {errors.argmax() + 1} is off by {errors.max():.2%}. "
            "A higher order or a freer structure may match it."
        )


@_target_warnings.register
def _infinite_mean(view: DensityView, fitted: FinishedFit) -> Iterator[str]:
    if isinstance(fitted.kernel, PhaseKernel) and not view.has_mean():
        yield (
            "The target's mean is infinite, and so is its cross entropy to any phase-type "
            "distribution. The fit is to a tail cut short: its mean and likelihood mean nothing. "
            "Truncate the target where it ceases to matter."
        )


@_target_warnings.register
def _of_sample(view: SampleView, fitted: FinishedFit) -> Iterator[str]:
    if view.n_observations() is not None:
        yield from sample_warnings(view, fitted)


def _variability_warnings(view: TargetView, kernel: Kernel) -> Iterator[str]:
    """A warning if the order is too low for a target that varies so little."""
    order, step = kernel.order, kernel.step
    cv2 = np.nan if _hides_variability(view, kernel) else view.cv2()
    if np.isnan(cv2):
        # The target's cv² is unknown, so the sign is a fit that varies as little as it can. For a
        # sample, only the test of the whole fit can tell that from chance.
        first, second = kernel.moments(2, view.scale())
        is_continuous_law = view.n_observations() is None and step is None
        if is_continuous_law and order > 1 and second - first**2 < 1.001 / order * first**2:
            yield (
                f"The fit varies as little as order {order} allows (cv^2 = 1/{order}), so that "
                "order is probably too low."
            )
        return
    if cv2 < _CONSTANT_CV2 and step is None:
        cause = "The target does not vary"
        if view.n_observations() is not None:
            cause = "There is only one distinct time (one row, or all rows equal)"
        yield (
            f"{cause}. A constant has cv^2 = 0, "
            f"which no order reaches: the least at order {order} is {1 / order:.3g}."
        )
        return

    def order_for(cv2: float) -> int:
        if step is None:
            return least_order(cv2)
        return _discrete_order(cv2, float(view.scale() / step))

    # The order must be too low even if chance has lowered a sample's cv².
    if order_for(cv2 * _noise_factor(view, order)) > order:
        needed = order_for(cv2)
        beyond = f", above the limit of {MAX_BUILT_ORDER:,}" if needed > MAX_BUILT_ORDER else ""
        yield (
            f"Order {order} is too low for the target's variability: its cv^2 is {cv2:.3g}, "
            f"which needs order {needed} or more{beyond}."
        )


def _hides_variability(view: TargetView, kernel: Kernel) -> bool:
    """Whether the target is a sample whose cv² cannot be trusted.

    Censoring leaves the tail, and so the cv², to a few rows. Rounding turns some times into zeros.
    """
    if not isinstance(view, SampleView) or view.n_observations() is None:
        return False
    rounded = kernel.step is None and apparent_resolution(view) > 0
    return rounded or len(view.rows.censored.values) > 0


def _noise_factor(view: TargetView, order: int) -> float:
    """The most by which chance lowers the cv² of a sample from an Erlang of this order."""
    if not isinstance(view, SampleView) or view.n_observations() is None:
        return 1.0
    ended = max(float(view.rough_times().weights.sum()), 1.0)
    return math.exp(_SURE * math.sqrt(2 * (1 + 1 / order) / ended))


def _discrete_order(cv2: float, mean_steps: float) -> int:
    """The least order of a discrete distribution with this cv² and mean."""
    try:
        return least_order(cv2, max(mean_steps, 1.0), discrete=True)
    except InputError:
        # Censoring has left the mean and the variance too rough to agree.
        return 1
