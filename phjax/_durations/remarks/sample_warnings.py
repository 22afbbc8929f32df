"""What a sample says against its fit, beyond what chance would explain."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from phjax._durations.kernels.base import Kernel
from phjax._durations.kernels.competing import causes_of
from phjax._durations.kernels.extended import ExtendedKernel, uncured
from phjax._durations.kernels.matrix import PhaseKernel
from phjax._durations.remarks.extrapolation import shares_beyond
from phjax._durations.remarks.rejection import rejection
from phjax._durations.representations.wrapper_spaces import most_log_power
from phjax._durations.targets.rows import Rows
from phjax._durations.targets.sample_view import SampleView
from phjax._jobs.warnings import WarningKind, WarningText, of_kind
from phjax._numerics.ladder import MAX_STEPS
from phjax.transforms import Identity

REJECTED = "The data rejects this fit"

# The first or last time is isolated if it differs from its neighbour by more than this factor.
_ISOLATED = 15.0
# A transformed time that only the slowest rate that can be held would serve.
_LATEST_CLOCK = 1e150
# Rounding is named if two rows have at least this chance to be equal.
_OFTEN_TIED, _LEAST_TIED_ROWS = 0.02, 20


class FinishedFit(NamedTuple):
    """A finished fit, with all that its warnings need to know about it.

    Attributes:
        by_likelihood: Whether its loss was the likelihood alone.
        horizon: The time beyond which it extrapolates, as in a result.
        is_regular: False if it estimates a delay.
        cure_doubt: Why the data does not determine its cured share, if it does not.
    """

    kernel: Kernel
    n_parameters: int
    by_likelihood: bool
    horizon: float | None
    is_regular: bool = True
    cure_doubt: str | None = None


def sample_notes(view: SampleView) -> Iterator[str]:
    """Notes on a sample's sampling weights and cutoffs."""
    rows = view.rows
    if view.design.squared is not None:
        yield (
            f"The weighting is 'sampling', not 'counts': the weights are worth {rows.total:.4g} "
            "observations, whatever their scale."
        )
    if view.last_cutoff() < np.inf:
        yield (
            f"No row could be seen beyond {view.last_cutoff():.6g}, so the share of "
            "durations longer than that rests on the model alone."
        )


def _extrapolation(view: SampleView, fitted: FinishedFit) -> Iterator[str]:
    """A warning if much of the fit lies where the sample saw nothing."""
    kernel = fitted.kernel
    if fitted.cure_doubt is not None:
        yield fitted.cure_doubt
    elif fitted.horizon == 0:
        unseen = kernel.sf(np.array([view.last_cutoff()]))[0]
        yield (
            f"{unseen:.0%} of the fit's mass lies beyond the last cutoff, "
            f"{view.last_cutoff():.6g}, where the data allows any share. Every probability, "
            "quantile and mean is extrapolated, unless it is conditional on ending by then."
        )
    elif fitted.horizon is not None:
        mass, of_mean = shares_beyond(uncured(kernel), fitted.horizon)
        whose = "uncured part's" if kernel.sf(np.array([np.inf]))[0] else "fit's"
        yield (
            f"{mass:.0%} of the {whose} mass and {of_mean:.0%} of its mean lie beyond the last "
            f"observation, at {fitted.horizon:.6g}. The mean and the later quantiles are "
            f"extrapolated; prefer restricted_mean({fitted.horizon:.6g})."
        )


def sample_warnings(view: SampleView, fitted: FinishedFit) -> Iterator[str]:
    """All the warnings that a sample gives about its fit, each marked with its kind."""
    kernel, resolution = fitted.kernel, 0.0
    yield from of_kind(WarningKind.EXTRAPOLATED, _extrapolation(view, fitted))
    if kernel.step is None:
        resolution = apparent_resolution(view)
        # Causes, transforms, delays and cures all need continuous time.
        is_plain = not (causes_of(kernel) or isinstance(kernel, ExtendedKernel))
        yield from of_kind(WarningKind.DATA, rounding(view, resolution, may_be_discrete=is_plain))
        yield from of_kind(WarningKind.DATA, strain(view, kernel))
        yield from of_kind(WarningKind.MISFIT, hard_edge(view, kernel))
        if not fitted.is_regular:
            yield from of_kind(WarningKind.EXTRAPOLATED, _open_delay(view, kernel))
    # Any other loss gives a noisier fit, which is further from the bins and not nearer.
    spent = fitted.n_parameters if fitted.by_likelihood else -fitted.n_parameters
    if (test := rejection(view, kernel, spent, resolution)) is not None:
        span = f"between {test.start:.4g} and {test.stop:.4g}"
        span = span if test.stop < math.inf else f"after {test.start:.4g}"
        yield WarningText(
            f"{REJECTED} (chi-squared {test.statistic:.1f} on {test.degrees} "
            f"degrees of freedom, p < 0.001): {span} there are {test.observed:.0f} ends, where it "
            f"expects {test.expected:.0f}. Try a higher order, unless such a gap does no harm.",
            WarningKind.REJECTED,
        )


def apparent_resolution(view: SampleView) -> float:
    """The spacing of the exact times, if they are tied and lie on a lattice; else 0."""
    times, weights = view.rows.exact
    if len(times) < 2 or weights.sum() < max(_LEAST_TIED_ROWS, 2 * len(times)):
        return 0.0
    gaps = np.diff(times)
    # The times may have been rounded again, in another unit.
    spacing = float(np.median(gaps[gaps < 1.5 * gaps.min()]))
    multiples = gaps / spacing
    return spacing if np.mean(abs(multiples - np.round(multiples)) < 0.1) >= 0.9 else 0.0


def rounding(view: SampleView, resolution: float, may_be_discrete: bool) -> Iterator[str]:
    """A warning if times that look rounded to `resolution` are tied often enough to bias a fit."""
    if not resolution:
        return
    weights = view.rows.exact.weights
    shares = weights / weights.sum()
    if shares @ shares > _OFTEN_TIED:
        yield (
            f"The times look rounded to {resolution:.4g}, and {_tied_share(view):.0%} of the ends "
            "are tied with another. They were taken as exact, which biases the fit: give the "
            f"sample resolution={resolution:.4g}"
            + (", or fit a discrete model." if may_be_discrete else ".")
        )


def _tied_share(view: SampleView) -> float:
    """Of the rows with an exact time, zeros included, the share whose time another row has too."""

    def weights_of(rows: Rows) -> np.ndarray:
        return np.append(rows.exact.weights, rows.zeros)

    weights = weights_of(view.rows)
    if view.design.squared is None:
        tied = weights > 1
    else:
        # A sampling weight is no count. The square of a sum of several exceeds their squares' sum.
        tied = weights**2 > weights_of(view.design.squared()) * (1 + 1e-9)
    return float(weights[tied].sum() / weights.sum())


def strain(view: SampleView, kernel: Kernel) -> Iterator[str]:
    """Warnings about times that phases cannot serve: too wide a span, or a collapse onto one."""
    if not isinstance(kernel, PhaseKernel):
        return
    ends = np.append(view.rows.exact.values[:1], view.rows.windows.upper)
    decades = math.log10(view.horizon()) - math.log10(ends.min())
    if decades > math.log10(MAX_STEPS):
        yield (
            f"The times span {decades:.0f} decades, and the rates of a fit can span only about "
            f"{math.log10(MAX_STEPS):.0f}. Look for errors among the shortest and the longest; "
            "give the shortest as intervals from zero."
        )
    for time in _lone_times(view, kernel):
        yield (
            f"A phase has collapsed onto the single point {time:.6g}, and describes nothing else. "
            "If that time is rounded or wrong, give the resolution or mend it; or lower the order."
        )
    if len(view.rows.windows.upper):
        # An interval from zero leaves the fit free to put its mass at arbitrarily short times.
        early = kernel.cdf(np.array([ends.min() / 1000]))[0] - kernel.atom
        if early > max(1 / view.rows.total, 0.01):
            yield (
                f"{early:.0%} of the fit has collapsed towards zero, since the data does not say "
                f"how short the times below {ends.min():.6g} are. Do not rely on it below that."
            )


def hard_edge(view: SampleView, kernel: Kernel) -> Iterator[str]:
    """A warning if a transform ran to a limit, as it does where a delay is needed."""
    if not isinstance(kernel, ExtendedKernel):
        return
    if kernel.transform._log_power() > most_log_power(view.extent()) - 0.01:
        yield (
            "The transform's shape ran to its limit, to make a sharp edge at the shortest time, "
            f"{view.extent().shortest:.6g}. If durations have a lower limit, fit a delay."
        )
    elif (
        kernel.transform != Identity()
        and kernel.clock(np.array([view.horizon()]))[0] > _LATEST_CLOCK
    ):
        yield (
            "The transform ran to the limit of floating point, short of its optimum: the times "
            "are close together for their distance from zero. Fit a delay."
        )


def _open_delay(view: SampleView, kernel: Kernel) -> Iterator[str]:
    """A warning if the sample does not determine an estimated delay."""
    rows, delay = view.rows, ExtendedKernel.around(kernel).delay
    starts = np.append(rows.entries.values, rows.truncations.lower)
    late = rows.entries.weights.sum() + rows.truncations.weights.sum()
    if late >= rows.total * (1 - 1e-12) and starts.min() > delay:
        yield (
            f"No row was watched before {starts.min():.6g}, so the data hardly determines a delay "
            "below that, nor the mean and the quantiles that move with it. Give the delay."
        )
    elif view.horizon() == view.extent().shortest and view.extent().share > 0:
        yield (
            f"Every row ends at {view.horizon():.6g}, so the fit has collapsed onto that time, and "
            "its likelihood has no maximum. Give the resolution or the delay."
        )


def _lone_times(view: SampleView, kernel: Kernel) -> Iterator[float]:
    """Times far from the rest, to which the fit gives a bump of their own."""
    rows = view.rows
    times, weights = np.asarray(rows.exact.values), rows.exact.weights
    # A time has a bump if the fit puts a fair part of that row's share near it, and less between it
    # and the other times.
    if len(times) > 1 and times[1] > _ISOLATED * times[0]:
        spike = np.diff(kernel.cdf(np.array([0, 3.0, 10.0]) * times[0]))
        if spike[0] > max(0.3 * weights[0] / rows.total, spike[1]):
            yield times[0]
    if len(times) > 2 and times[-1] > _ISOLATED * times[-2] and kernel.order > 1:
        later = kernel.sf(np.array([0.1, 0.5]) * times[-1])
        if later[1] > max(0.3 * weights[-1] / rows.total, 0.4 * later[0]):
            yield times[-1]
