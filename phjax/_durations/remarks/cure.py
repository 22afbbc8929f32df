"""Whether a sample determines the share of durations that never end.

It does so only if the survival function levels off while rows are still being watched.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from phjax._durations.kernels.base import Kernel
from phjax._durations.kernels.extended import ExtendedKernel, uncured
from phjax._durations.representations.wrapped_structure import wrappers_of
from phjax._durations.representations.wrapper_spaces import CureSpace
from phjax._durations.targets.base import TargetView
from phjax._durations.targets.sample_view import SampleView
from phjax._engine.models.structure import Point
from phjax._numerics.backend import Tensor, quiet
from phjax.transforms import Identity

# There is no plateau if, of the durations that end, this share is still to come at the last time.
_MUCH_TO_COME = 0.05
# Nor is there if what is to come is this large beside the cured share itself.
_MUCH_BESIDE_THE_CURED = 0.5
# Of the durations that end, the share that may do so before any row is watched.
_MUCH_BEFORE_ENTRY = 0.2
# Twice the gain in log-likelihood that a cure which does not exist reaches once in 200 samples.
_CRITICAL_GAIN = 6.63
# The least cumulative hazard that is computed with, so that its logarithm is finite.
_TINY = 1e-300
# The search for a rival starts with this logarithm for its factor and its power, because without a
# cure the hazard must be lower.
_FIRST_GUESS = -0.5


def estimates_cure(point: Point) -> bool:
    """Whether the model has a cured share that is not frozen."""
    wrappers = wrappers_of(point.structure)
    return any(
        isinstance(each.own, CureSpace) and point.free[each.place].any() for each in wrappers
    )


def cure_doubt_of_fit(view: TargetView, point: Point, kernel: Kernel) -> str | None:
    """`cure_doubt`, for a fit without covariates to any target."""
    if isinstance(view, SampleView) and view.n_observations() is not None and estimates_cure(point):
        return cure_doubt(
            view, kernel, lambda: gain_from_cure(view, kernel, has_free_shape(kernel))
        )
    return None


@quiet
def cure_doubt(view: SampleView, kernel: Kernel, gain: Callable[[], float]) -> str | None:
    """A warning that says why the sample does not determine the kernel's cured share, if so.

    `gain` gives `gain_from_cure`. It is called last, since it costs a pass over the rows.
    """
    share, last = float(ExtendedKernel.around(kernel).cured_share), view.horizon()
    opening = f"The data does not determine the cured share, estimated at {share:.3g}"
    if view.last_cutoff() < np.inf:
        return (
            f"{opening}: every row has a cutoff, so none that never ends could have been seen, and "
            "any share fits equally well. Every probability is extrapolated. Fit without a cure."
        )
    # Survival must have levelled off by the last observation.
    ending, first_entry = uncured(kernel), float(view.design.first_entry)
    at_start, at_entry, to_come = ending.sf(np.array([0.0, first_entry, last]))
    rivals_the_cured = share > 0 and to_come * (1 - share) > _MUCH_BESIDE_THE_CURED * share
    if (to_come > _MUCH_TO_COME or rivals_the_cured) and len(view.rows.censored.values):
        return (
            f"{opening}: survival has not levelled off, and the fit still has ends beyond the last "
            f"observation, at {last:.6g}. A cure cannot be told from a slow end, so the share and "
            "all later times are extrapolated. Rely only on earlier times."
        )
    if share == 0:
        return None
    # The cure must fit clearly better than a model without one.
    if not gain() > _CRITICAL_GAIN:
        return (
            f"{opening}: too few rows were watched for long enough to tell it from 0. The share, "
            f"and all beyond the last observation, at {last:.6g}, are extrapolated. Compare a fit "
            "without a cure."
        )
    # Few durations may have ended before any row was watched.
    if at_start - at_entry > _MUCH_BEFORE_ENTRY:
        return (
            f"{opening}: no row was watched before {first_entry:.6g}, so the share that ended by "
            "then is extrapolated. Rely only on what is conditional on lasting that long."
        )
    return None


def has_free_shape(kernel: Kernel) -> bool:
    """Whether the kernel's model could mimic a cure by another shape, not only another rate."""
    return kernel.order != 1 or ExtendedKernel.around(kernel).transform != Identity()


@quiet
def gain_from_cure(view: SampleView, kernel: Kernel, free_shape: bool) -> float:
    """Twice the log-likelihood by which the fit beats the best rival that has no cure.

    If H is the cumulative hazard of the fit's uncured durations, a rival's is a multiple of H or,
    with a free shape, of a power of H. For an exponential or a Weibull model those are all its
    members, so this is the likelihood ratio statistic, without the cost of another fit.
    """
    from scipy.optimize import minimize

    nodes, ending = view.nodes(1), uncured(kernel)
    share = float(ExtendedKernel.around(kernel).cured_share / (1 - kernel.atom))

    def hazard(times: Tensor) -> np.ndarray:
        """The cumulative hazard of the uncured durations, which starts after any atom."""
        return np.maximum(np.log1p(-ending.atom) - ending.logsf(times), _TINY)

    query = nodes.query
    hazards = [
        hazard(times) if len(times) else np.zeros(0)
        for times in (query.density, query.survival, query.lower, query.lower + query.width)
    ]

    def loglik(share: float, log_factor: float = 0.0, log_power: float = 0.0) -> float:
        power, log_ending = np.exp(log_power), np.log1p(-share)
        ended, censored, lower, upper = (np.exp(log_factor) * each**power for each in hazards)
        # These are the terms of exact times, of censored ones, and of intervals.
        terms = [
            log_ending + log_factor + log_power + (power - 1) * np.log(hazards[0]) - ended,
            np.logaddexp(np.log(share), log_ending - censored),
            log_ending - lower + np.log(np.maximum(-np.expm1(lower - upper), _TINY)),
        ]
        return float(np.concatenate(terms) @ nodes.weights)

    start = np.full(2 if free_shape else 1, _FIRST_GUESS)
    rival = minimize(lambda logs: -loglik(0.0, *logs), start, method="Nelder-Mead")
    return 2 * (loglik(share) + float(rival.fun))
