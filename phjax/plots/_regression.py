"""Plots of a regression."""

from __future__ import annotations

import math
import operator
from collections.abc import Iterator
from typing import TYPE_CHECKING

import jax
import numpy as np

from phjax._durations.distributions.phase_type import PH
from phjax._durations.targets.coerce import TargetLike
from phjax._durations.targets.nonparametric import survival_estimate
from phjax._durations.targets.sample import Sample, row_weights, sample_view
from phjax._errors import InputError
from phjax._regression.frames import CovariateColumn, CovariatesLike, checked_columns, named_columns
from phjax._regression.likelihood import observed_sample
from phjax._regression.prediction import distributions
from phjax._regression.result import Regression, kernel_of_regression
from phjax._text import for_plot
from phjax.plots._axes import DATA, FIT, axes, colour, pyplot, with_legend
from phjax.plots._evidence import Evidence, quantity_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_GROUPS, _MOST_AVERAGED, _POINTS = 8, 300, 120


def coefficients(fit: Regression, ax: Axes | None = None, *, level: float = 0.95) -> Axes:
    """Each coefficient, with its interval. One that the data does not determine is hollow.

    Args:
        fit: From `regress`, with a linear predictor.
        ax: The axes to draw on; by default, those of a new figure.
        level: The intervals' nominal coverage.

    Returns:
        The axes.

    Examples:
        >>> fit = ph.regress([1.0, 3.0, 4.0, 8.0], {"treated": [0, 0, 1, 1]}, order=1)
        >>> ph.plots.coefficients(fit).get_yticklabels()[0].get_text()
        'treated'
    """
    records = fit.coefficients.records(level)
    ratio = {"time": "time ratio", "start": "odds ratio"}.get(fit.effect, "time or odds ratio")
    ax = axes(ax, f"Coefficients, with {level:.0%} intervals", f"log {ratio}, for one unit", "")
    for place, record in enumerate(records):
        known = np.isfinite(record["stderr"])
        ax.plot(record["coef"], place, "o", color=FIT, fillstyle="full" if known else "none")
        if known:
            ax.hlines(place, record["lower"], record["upper"], color=FIT)
    ax.axvline(0, color=DATA, linestyle="--", linewidth=1)
    ax.set_yticks(range(len(records)), [for_plot(record["name"]) for record in records])
    ax.set_ylim(len(records) - 0.5, -0.5)
    return ax


def groups(
    fit: Regression, data: TargetLike, covariates: CovariatesLike, by: str, ax: Axes | None = None
) -> Axes:
    """For each group, the mean of its rows' survival functions, over its Kaplan-Meier estimate.

    Args:
        fit: From `regress`.
        data: Its sample.
        covariates: Its covariates.
        by: The column that makes the groups, which need not be in the fit. Numbers with over eight
            values are cut at their quartiles.
        ax: The axes to draw on; by default, those of a new figure.

    Returns:
        The axes.

    Raises:
        InputError: If there is no such column, or it has over eight categories.

    Examples:
        >>> times, columns = [1.0, 3.0, 4.0, 8.0], {"treated": [0, 0, 1, 1]}
        >>> ax = ph.plots.groups(ph.regress(times, columns, order=1), times, columns, "treated")
        >>> ax.get_legend_handles_labels()[1]
        ['0', '1']
    """
    sample, coding = observed_sample(data, covariates), fit._coding
    column = checked_columns(named_columns(covariates, coding.variables), [by])[0][by]
    stack = distributions(kernel_of_regression(fit), coding.standardised(covariates, len(sample)))
    weights = row_weights(sample)
    ax = axes(ax, for_plot(f"Survival by {by}"), quantity_of(sample), "P(X > t)")
    x = np.linspace(0, sample_view(sample).horizon(), _POINTS)
    for index, (label, members) in enumerate(_groups_of(by, column)):
        rows = np.flatnonzero(members & (weights > 0))
        if not len(rows):
            continue
        # The group's curve is the mean over evenly spaced rows, which bounds the cost.
        drawn = rows[:: len(rows) // _MOST_AVERAGED + 1]
        own = sample_view(jax.tree.map(operator.itemgetter(rows), sample))
        entry = float(own.design.first_entry)
        curves = np.asarray(stack[drawn].sf(np.append(x, entry)[:, None]))
        *mean, entered = np.average(curves, 1, weights[drawn])
        ax.plot(x, mean, color=colour(index), label=for_plot(label))
        if len(own.rough_times().values) and own.last_cutoff() == np.inf:
            # The estimate is conditional on lasting until the first entry, so it is scaled by the
            # fit's chance of that.
            times, sf = survival_estimate(own.rows)
            times, sf = np.append(np.maximum(times, entry), own.horizon()), np.append(sf, sf[-1])
            ax.step(
                times, entered * sf, where="post", color=colour(index), linewidth=0.8, alpha=0.7
            )
    ax.set(xlim=(0, x[-1]), ylim=(0, 1.02))
    return with_legend(ax)


def residuals(
    fit: Regression, data: TargetLike, covariates: CovariatesLike, ax: Axes | None = None
) -> Axes:
    """The cumulative hazard of the Cox-Snell residuals, which follows the line if the fit is right.

    Args:
        fit: From `regress`.
        data: Its sample, or other rows.
        covariates: Their covariates.
        ax: The axes to draw on; by default, those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> times, columns = [1.0, 3.0, 4.0, 8.0], {"treated": [0, 0, 1, 1]}
        >>> ph.plots.residuals(ph.regress(times, columns, order=1), times, columns).get_title()
        'Residuals'
    """
    # If the fit is right, the residuals are exponential with mean 1 (Cox and Snell 1968).
    evidence = Evidence(PH(np.ones(1), -np.eye(1)), fit.residuals(data, covariates))
    times, sf = evidence.thinned()
    ax = axes(ax, "Residuals", "Cox-Snell residual", "its cumulative hazard")
    ax.plot(times[sf > 1e-9], -np.log(sf[sf > 1e-9] / sf[0]), ".", color=DATA, markersize=4)
    ax.axline((0, 0), slope=1, color=FIT, linewidth=1)
    return ax


def regression_sheet(fit: Regression, sample: Sample) -> Figure:
    """Returns a figure with the coefficients, the residuals, and groups by up to four covariates.

    The sample must carry its covariates.
    """
    columns = sample.covariates
    names = [
        name
        for name, values in columns.items()
        if values.dtype != object or len(set(values)) <= _MOST_GROUPS
    ][:4]
    count = 2 + len(names)
    figure = pyplot().figure(figsize=(12, 3.8 * math.ceil(count / 3)), layout="constrained")
    panels = (figure.add_subplot(math.ceil(count / 3), 3, index + 1) for index in range(count))
    coefficients(fit, next(panels))
    residuals(fit, sample, columns, next(panels))
    for name, ax in zip(names, panels, strict=True):
        groups(fit, sample, columns, name, ax)
    return figure


def _groups_of(name: str, column: CovariateColumn) -> Iterator[tuple[str, np.ndarray]]:
    """Yields each group's label and mask: one for each level, or for each quarter of the values."""
    values = column.values
    levels = column.levels or np.unique(values)
    if len(levels) <= _MOST_GROUPS:
        yield from (
            (f"{level:g}" if isinstance(level, float) else str(level), values == level)
            for level in levels
        )
        return
    if column.is_categorical:
        raise InputError(
            f"'{name}' has {len(levels):,} categories; at most {_MOST_GROUPS} can be drawn."
        )
    quarters = np.searchsorted(np.quantile(values, [0.25, 0.5, 0.75]), values)
    for members in (quarters == quarter for quarter in np.unique(quarters)):
        yield f"{values[members].min():.4g} to {values[members].max():.4g}", members
