"""A fit's curves over its target's."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from phjax._durations.targets.coerce import TargetLike
from phjax._errors import InputError
from phjax._numerics.backend import Tensor
from phjax.plots._axes import DATA, FIT, axes, with_legend
from phjax.plots._evidence import Evidence, Fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BARS: dict[str, Any] = {"color": "#cbd5e1", "fill": True}


def density(fit: Fit, target: TargetLike | None = None, ax: Axes | None = None) -> Axes:
    """The density, or the probabilities, over a histogram or the target's density.

    With a heavy tail, time is on a log scale and the density is that of log time.

    Args:
        fit: A result, or one distribution.
        target: A sample or a density to set it against.
        ax: The axes to draw on; by default, those of a new figure.

    Returns:
        The axes.

    Raises:
        InputError: If the fit is a stack, or nothing in the sample ended.

    Examples:
        >>> ph.plots.density(ph.least_variable(2), [0.5, 1.0, 2.0]).get_title()
        'Density'
    """
    return draw_density(Evidence(fit, target), ax)


def cdf(fit: Fit, target: TargetLike | None = None, ax: Axes | None = None) -> Axes:
    """The distribution function, over the empirical, Kaplan-Meier or Turnbull estimate.

    Args:
        fit: A result, or one distribution.
        target: A sample or a density to set it against.
        ax: The axes to draw on; by default, those of a new figure.

    Returns:
        The axes.

    Raises:
        InputError: If the fit is a stack, or nothing in the sample ended.

    Examples:
        >>> ph.plots.cdf(ph.least_variable(2), [0.5, 1.0, 2.0]).get_title()
        'Distribution function'
    """
    return draw_cdf(Evidence(fit, target), ax)


def survival(fit: Fit, target: TargetLike | None = None, ax: Axes | None = None) -> Axes:
    """The survival function on a log scale, which shows the tail.

    Args:
        fit: A result, or one distribution.
        target: A sample or a density to set it against.
        ax: The axes to draw on; by default, those of a new figure.

    Returns:
        The axes.

    Raises:
        InputError: If the fit is a stack, or nothing in the sample ended.

    Examples:
        >>> ph.plots.survival(ph.least_variable(2), [0.5, 1.0, 2.0]).get_title()
        'Tail'
    """
    return draw_survival(Evidence(fit, target), ax)


def hazard(fit: Fit, target: TargetLike | None = None, ax: Axes | None = None) -> Axes:
    """The hazard, over the target's mean hazard in each bin.

    Args:
        fit: A result, or one distribution.
        target: A sample or a density to set it against.
        ax: The axes to draw on; by default, those of a new figure.

    Returns:
        The axes.

    Raises:
        InputError: If the fit is a stack, or nothing in the sample ended.

    Examples:
        >>> ph.plots.hazard(ph.least_variable(2), [0.5, 1.0, 2.0]).get_title()
        'Hazard'
    """
    return draw_hazard(Evidence(fit, target), ax)


def qq(fit: Fit, target: TargetLike, ax: Axes | None = None) -> Axes:
    """The target's quantiles against the fit's.

    Args:
        fit: A result, or one distribution.
        target: A sample or a density to set it against.
        ax: The axes to draw on; by default, those of a new figure.

    Returns:
        The axes.

    Raises:
        InputError: If the fit is a stack, or nothing in the sample ended.

    Examples:
        >>> ph.plots.qq(ph.least_variable(2), [0.5, 1.0, 2.0]).get_title()
        'Quantiles'
    """
    evidence = Evidence(fit, target)
    if evidence.steps is None:
        raise InputError("A Q-Q plot needs a sample or a density as the target.")
    return draw_qq(evidence, ax)


def draw_density(evidence: Evidence, ax: Axes | None) -> Axes:
    dist, x, logarithmic = evidence.dist, evidence.grid(), evidence.logarithmic
    unit = 1.0 if logarithmic else evidence.step or 1.0
    if logarithmic:
        quantity = "density of log time"
    else:
        quantity = "probability" if evidence.step else "density"
    ax = _time_axes(evidence, ax, "Density", quantity)
    # The density of log time is t times the density of time.
    stretch = x if logarithmic else 1.0
    if evidence.truth is not None:
        ax.plot(x, unit * stretch * evidence.truth.pdf(x), color=DATA, label=evidence.label)
    elif evidence.steps is not None:
        edges, sf = evidence.bins()
        widths = np.diff(np.log(edges) if logarithmic else edges)
        ax.stairs(-unit * np.diff(sf) / widths, edges, label=evidence.label, **_BARS)
    heights = dist.pdf(x) / (evidence.step or 1.0)
    ax.plot(x, unit * stretch * heights, "." if evidence.step else "-", color=FIT, label="fit")
    ax.set_ylim(bottom=0)
    return with_legend(ax)


def draw_cdf(evidence: Evidence, ax: Axes | None) -> Axes:
    return _draw_steps(
        evidence, _time_axes(evidence, ax, "Distribution function", "P(X ≤ t)"), lambda sf: 1 - sf
    )


def draw_survival(evidence: Evidence, ax: Axes | None) -> Axes:
    ax = _time_axes(evidence, ax, "Tail", "P(X > t)")
    # A log scale cannot show 0, so a curve that reaches 0 is sent far below the axes.
    _draw_steps(evidence, ax, lambda sf: np.where(sf > 0, sf, 1e-300))
    # The axis ends a little below the share of one row, which is the least that data can show.
    bottom = 0.2 / min(evidence.rows, 1e7) if evidence.rows < np.inf else 1e-4
    ax.set(yscale="log", ylim=(bottom, 1.3))
    return ax


def draw_hazard(evidence: Evidence, ax: Axes | None) -> Axes:
    dist, x = evidence.dist, evidence.grid()
    ax = _time_axes(evidence, ax, "Hazard", "hazard")
    if evidence.truth is not None:
        sf = evidence.truth.sf(x)
        ax.plot(
            x,
            evidence.truth.pdf(x) / np.where(sf > 1e-4, sf, np.nan),
            color=DATA,
            label=evidence.label,
        )
    elif evidence.steps is not None:
        edges, sf = evidence.bins()
        # With only a few rows left at risk, the estimate is noise.
        kept = sf > max(3 / evidence.rows, 1e-9)
        if kept.sum() > 1:
            rates = -np.diff(np.log(sf[kept])) / np.diff(edges[kept])
            rates = -np.expm1(-rates * evidence.step) if evidence.step else rates
            ax.stairs(rates, edges[kept], label=evidence.label, **_BARS)
    ax.plot(x, dist.hazard(x), "." if evidence.step else "-", color=FIT, label="fit")
    if evidence.logarithmic:
        ax.set_yscale("log")
    else:
        ax.set_ylim(bottom=0)
    return with_legend(ax)


def draw_qq(evidence: Evidence, ax: Axes | None) -> Axes:
    assert evidence.steps is not None
    ax = axes(
        ax, "Quantiles", f"fit: {evidence.quantity}", f"{evidence.label}: {evidence.quantity}"
    )
    times, sf = evidence.thinned()
    # Turnbull's estimate is known at the ends of its intervals; a jump stands for its middle.
    at_ends = evidence.label == "Turnbull" or evidence.truth is not None
    levels = 1 - (sf[1:] if at_ends else (sf[1:] + sf[:-1]) / 2)
    # Levels are left out if they lie in the atom at zero, in the extreme tails or in the cured
    # share, or if the target's curve is flat there.
    least = 1e-3 if evidence.truth or evidence.rows == np.inf else 0
    shown = (levels > max(float(evidence.dist.atom), least)) & (levels < 1 - max(least, 1e-12))
    shown &= np.diff(sf) < -1e-7 * sf[:-1]
    shown &= levels < float(evidence.dist.cdf(np.inf))
    fitted, observed = np.asarray(evidence.dist.ppf(levels[shown])), times[1:][shown]
    ax.plot(fitted, observed, ".", color=DATA, markersize=4)
    if shown.any():
        ends = [min(fitted.min(), observed.min()), max(fitted.max(), observed.max())]
        ax.plot(ends, ends, color=FIT, linewidth=1)
    if evidence.logarithmic:
        ax.set(xscale="log", yscale="log")
        # Within a decade or so, matplotlib labels the minor ticks too, and they would overlap.
        ax.tick_params(axis="x", which="minor", labelrotation=45)
    return ax


def _time_axes(evidence: Evidence, ax: Axes | None, title: str, quantity: str) -> Axes:
    ax = axes(ax, title, evidence.quantity, quantity)
    ax.set_xscale("log" if evidence.logarithmic else "linear")
    ax.set_xlim(evidence.start if evidence.logarithmic else 0, evidence.end)
    return ax


def _draw_steps(evidence: Evidence, ax: Axes, transform: Callable[[Tensor], Tensor]) -> Axes:
    """Draws `transform` of the target's survival function, and of the fit's."""
    if evidence.steps is not None:
        times, sf = evidence.thinned()
        styles: dict[str, dict[str, Any]] = {"Turnbull": {"marker": "."}, "target": {}}
        style = styles.get(evidence.label, {"drawstyle": "steps-post"})
        ax.plot(times, transform(sf), color=DATA, linewidth=1.2, label=evidence.label, **style)
    x, drawstyle = evidence.grid(), "steps-post" if evidence.step else "default"
    ax.plot(
        x, transform(np.asarray(evidence.dist.sf(x))), color=FIT, drawstyle=drawstyle, label="fit"
    )
    return with_legend(ax)
