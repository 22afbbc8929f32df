"""Competing outcomes: the fit's cumulative incidences, over the Aalen-Johansen estimate."""

from __future__ import annotations

from typing import TYPE_CHECKING, cast

import numpy as np

from phjax._durations.distributions.causes import AbstractCompeting
from phjax._durations.kernels.competing import causes_of, index_of_cause
from phjax._durations.targets.coerce import TargetLike
from phjax._durations.targets.nonparametric import aalen_johansen
from phjax._durations.targets.sample_view import SampleView
from phjax._engine.kernels import kernel_of
from phjax._errors import InputError
from phjax._text import for_plot
from phjax.plots._axes import axes, colour, with_legend
from phjax.plots._evidence import Evidence, Fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def incidence(fit: Fit, target: TargetLike | None = None, ax: Axes | None = None) -> Axes:
    """Each cause's cumulative incidence, over the Aalen-Johansen estimate.

    The estimate takes an interval for its middle, and is left out if any row has a cutoff.

    Args:
        fit: A fit to a sample with causes, or its distribution.
        target: That sample.
        ax: The axes to draw on; by default, those of a new figure.

    Returns:
        The axes.

    Raises:
        InputError: If the fit has no causes.

    Examples:
        >>> dist = ph.CompetingPH([1.0], [[-2.0]], [[0.25, 0.75]], ["relapse", "death"])
        >>> [line.get_label() for line in ph.plots.incidence(dist).lines]
        ['relapse', 'death']
    """
    return draw_incidence(Evidence(fit, target), ax)


def draw_incidence(evidence: Evidence, ax: Axes | None) -> Axes:
    dist, view = cast(AbstractCompeting, evidence.dist), evidence.view
    if not (causes := causes_of(kernel_of(dist))):
        raise InputError("This fit has no causes. Fit a sample that has, as Sample(..., cause=).")
    ax = axes(ax, "Cumulative incidence", evidence.quantity, "P(ended by this cause)")
    x = np.linspace(0, evidence.end, 500)
    for index, cause in enumerate(causes):
        ax.plot(x, dist.incidence(x, cause), color=colour(index), label=for_plot(cause))
    if isinstance(view, SampleView) and view.causes and not len(view.rows.truncations.weights):
        times, estimates = aalen_johansen(view.rows_by_cause)
        # Who ended before anyone was watched is filled in from the fit.
        entry = float(view.design.first_entry)
        for index, (cause, steps) in enumerate(zip(view.causes, estimates, strict=True)):
            steps = float(dist.incidence(entry, cause)) + float(dist.sf(entry)) * steps
            label = None if index else "Aalen-Johansen"
            own = colour(index_of_cause(causes, cause))
            ax.step(
                np.maximum(times, entry), steps, color=own, where="post", linewidth=0.8, label=label
            )
    ax.set(xlim=(0, evidence.end), ylim=(0, None))
    return with_legend(ax)
