"""Plots of a search, and the sheet that gathers everything."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, cast

import numpy as np

from phjax._arrivals.data import Arrivals
from phjax._arrivals.process import MAP
from phjax._durations.kernels.competing import causes_of
from phjax._durations.targets.coerce import TargetLike
from phjax._durations.targets.sample import Sample
from phjax._engine.kernels import Distribution, kernel_of
from phjax._engine.results.result import Result, model_label
from phjax._engine.results.table import Table
from phjax._errors import InputError
from phjax._regression.result import Regression
from phjax._text import for_plot, printable
from phjax.plots import _curves
from phjax.plots._arrivals import arrival_sheet
from phjax.plots._axes import DATA, FIT, axes, pyplot, with_legend
from phjax.plots._diagram import phases
from phjax.plots._evidence import Evidence, Fit
from phjax.plots._incidence import draw_incidence
from phjax.plots._regression import regression_sheet

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def history(result: Result, ax: Axes | None = None) -> Axes:
    """How far the solver's objective was above its least value, after each step.

    Args:
        result: A fit. One that was saved has no history.
        ax: The axes to draw on; by default, those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> ph.plots.history(ph.fit([1.0, 2.0, 6.0], order=1)).get_xlabel()
        'step'
    """
    ax = axes(ax, "Loss history", "step", "above the least value")
    above = result.history - result.history.min(initial=np.inf)
    ax.plot(np.flatnonzero(above > 0) + 1, above[above > 0], color=DATA)
    ax.set_yscale("log" if above.any() else "linear")
    return ax


def criteria(table: Table, ax: Axes | None = None) -> Axes:
    """AIC, BIC and -2 times any held-out log-likelihood against the order; else the loss.

    Args:
        table: From `sweep` or `sweep_steps`.
        ax: The axes to draw on; by default, those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> ph.plots.criteria(ph.sweep([0.1, 0.4, 1.0, 7.0], orders=[1, 2])).get_xlabel()
        'order'
    """
    records = table.records()
    factors = {"aic": 1, "bic": 1, "heldout": -2}
    shown = [name for name in factors if records and records[0].get(name) is not None]
    other = "cdf_area" if records and "cdf_area" in records[0] else "loss"
    ax = axes(ax, "Choosing the order", "order", "above the least value" if shown else other)
    families = np.array([record["model"].split("(")[0] for record in records])
    orders = np.array([record["order"] for record in records])
    for name in shown or [other]:
        values = np.array([record[name] for record in records]) * factors.get(name, 1)
        values = values - values.min() if shown else values
        for family in dict.fromkeys(families):
            own = families == family
            label = f"{family}, {name.upper() if len(name) == 3 else name}"
            ax.plot(orders[own], values[own], marker="o", markersize=4, label=label)
    if shown and ax.get_ylim()[1] > 100:
        ax.set_yscale("symlog", linthresh=10)
        ax.set_ylim(bottom=-1)
    ax.locator_params("x", integer=True)
    return with_legend(ax)


def trade_off(result: Result, ax: Axes | None = None) -> Axes:
    """From `auto_fit`: how far behind each size, and the best classical family, is.

    Args:
        result: From `auto_fit`.
        ax: The axes to draw on; by default, those of a new figure.

    Returns:
        The axes.

    Raises:
        InputError: If the result is from elsewhere.

    Examples:
        >>> times = np.random.default_rng(0).gamma(4.0, size=500)
        >>> ph.plots.trade_off(ph.auto_fit(times, max_order=8)).get_title()
        'What phases buy'
    """
    if (table := getattr(result, "trade_off", None)) is None:
        raise InputError(
            "A trade-off needs a result from auto_fit. For a sweep, use plots.criteria."
        )
    ax = axes(ax, "What phases buy", "order", "behind the best")
    behind = {r["order"]: r["behind"] for r in table.records()}
    ax.plot(list(behind), list(behind.values()), color=DATA, marker="o", markersize=4)
    ax.plot(result.order, behind[result.order], "*", color=FIT, markersize=13, label="chosen")
    if table.classical is not None:
        label = for_plot(f"best classical: {table.classical['model']}")
        ax.axhline(table.classical["behind"], color=DATA, linestyle="--", linewidth=1, label=label)
    ax.set_xscale("log", base=2)
    ax.set_yscale("symlog", linthresh=10)
    ax.set_ylim(bottom=min(1.3 * (table.classical or {}).get("behind", 0), 0) - 1)
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_formatter("{x:g}")
    return with_legend(ax)


def diagnostics(
    fit: Fit | Table | Regression | MAP,
    target: TargetLike | Arrivals | None = None,
    *,
    title: str | None = None,
) -> Figure:
    """A sheet with every plot that applies.

    Args:
        fit: A result, one distribution or arrival process, a sweep's table, or a regression.
        target: What it was fitted to. A regression needs a sample that was read with covariates.
        title: Goes before the model's name.

    Returns:
        The matplotlib figure.

    Raises:
        ImportError: If matplotlib is not installed.

    Examples:
        >>> len(ph.plots.diagnostics(ph.least_variable(2), [0.5, 1.0, 2.0]).axes)
        6
    """
    if isinstance(fit, Regression):
        if not (isinstance(target, Sample) and target.covariates):
            raise InputError(
                "A regression's sheet needs a sample from ph.read(..., covariates=). Or draw its "
                "panels: plots.coefficients, plots.groups and plots.residuals."
            )
        figure = regression_sheet(fit, target)
        figure.suptitle(printable(title or "Regression"), parse_math=False)
        return figure
    table = fit if isinstance(fit, Table) else None
    fit = fit.best() if isinstance(fit, Table) else fit
    if isinstance(dist := fit.dist if isinstance(fit, Result) else fit, MAP):
        return _titled(arrival_sheet(dist, cast(Arrivals | None, target)), fit, dist, title)
    fit = cast(Fit, fit)
    evidence = Evidence(fit, cast(TargetLike | None, target))
    panels: list[Callable[[Evidence, Axes], Axes]] = [
        _curves.draw_density,
        _curves.draw_cdf,
        _curves.draw_survival,
        _curves.draw_hazard,
    ]
    if evidence.steps is not None:
        panels.append(_curves.draw_qq)
    if table is not None:
        panels.append(lambda _, ax: criteria(table, ax))
    elif causes_of(kernel_of(evidence.dist)):
        panels.append(draw_incidence)
    elif isinstance(fit, Result) and fit.trade_off is not None:
        panels.append(lambda _, ax: trade_off(fit, ax))
    elif isinstance(fit, Result) and len(fit.history):
        panels.append(lambda _, ax: history(fit, ax))
    figure = pyplot().figure(figsize=(12, 8.5), layout="constrained")
    grid = figure.add_gridspec(3, 3, height_ratios=(1, 1, 0.6))
    for index, panel in enumerate(panels):
        panel(evidence, figure.add_subplot(grid[divmod(index, 3)]))
    if evidence.dist.order:
        phases(fit, figure.add_subplot(grid[2, :]))
    return _titled(figure, fit, evidence.dist, title)


def _titled(figure: Figure, fit: object, dist: Distribution, title: str | None) -> Figure:
    names = [model_label(fit.model)] if isinstance(fit, Result) else []
    names += [f"order {dist.order}"] if dist.order else []
    heading = " of ".join(names) or type(dist).__name__
    if isinstance(fit, Result) and not fit.converged:
        heading += f" ({fit.status})"
    figure.suptitle(
        heading if title is None else f"{printable(title)}: {heading}", parse_math=False
    )
    return figure
