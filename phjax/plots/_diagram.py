"""The phase diagram."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from phjax._durations.distributions.extended import base_of
from phjax._durations.distributions.phase_type import matrix_kernel
from phjax._durations.kernels.base import Branches
from phjax._durations.remarks.summary import distribution_of
from phjax._durations.representations.mixtures import branches_of
from phjax.plots._axes import DATA, FIT, axes
from phjax.plots._evidence import Fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# An arrow with no more than this probability is not drawn.
_FAINT = 1e-3
_MOST_DRAWN = 20


def phases(fit: Fit, ax: Axes | None = None) -> Axes:
    """The phases in a row, each with its rate, and arrows as heavy as their probability.

    Starts come from above and exits leave below. Arrows under 0.001 are left out. Above order 20,
    an Erlang mixture is drawn as a box for each branch, and any other chain as a matrix.

    Args:
        fit: A result, or one distribution with phases.
        ax: The axes to draw on; by default, those of a new figure.

    Returns:
        The axes.

    Raises:
        TypeError: If the distribution has no phases.

    Examples:
        >>> ph.plots.phases(ph.least_variable(3)).get_title()
        'Phases, with their rates'
    """
    dist = matrix_kernel(base_of(distribution_of(fit)), "A phase diagram")
    order, rates = dist.order, -np.diagonal(dist.generator)
    routes = dist.moves / rates[:, None]
    if (
        order > _MOST_DRAWN
        and (branches := branches_of(dist))
        and len(branches.shapes) <= _MOST_DRAWN
    ):
        return _boxes(branches, float(dist.step or 1.0), ax)
    if order > _MOST_DRAWN:
        ax = axes(ax, "Phases", "to phase (last: exit)", "from phase (0: start)")
        table = np.vstack([np.append(dist.alpha, dist.atom), routes])
        ax.imshow(
            table, cmap="Oranges", aspect="auto", extent=(0.5, order + 1.5, order + 0.5, -0.5)
        )
        return ax
    ax = axes(
        ax, "Phases, with their " + ("chances to move on" if dist.discrete else "rates"), "", ""
    )
    # Sizes are in points, of which an inch has 72.
    width = ax.get_position().width * ax.figure.bbox.width / ax.figure.dpi * 72
    diameter = min(38, 0.68 * width / order)
    text: dict[str, Any] = {"ha": "center", "va": "center", "fontsize": min(8, diameter / 4.6)}

    def arrow(
        start: tuple[float, float], end: tuple[float, float], chance: float, bend: float = 0
    ) -> None:
        style = {
            "arrowstyle": "-|>",
            "color": DATA,
            "lw": 0.3 + 1.5 * chance,
            "alpha": 0.35 + 0.6 * chance,
        }
        style |= {
            "shrinkA": 6 if start[1] else diameter / 2,
            "shrinkB": 6 if end[1] else diameter / 2,
        }
        ax.annotate("", end, start, arrowprops=style | {"connectionstyle": f"arc3,rad={bend}"})

    ax.scatter(
        range(order), np.zeros(order), diameter**2, facecolor="white", edgecolor=FIT, zorder=2
    )
    for phase in range(order):
        ax.text(phase, 0, f"{rates[phase]:.3g}", **text)
        for chance, height in ((float(dist.alpha[phase]), 1), (float(routes[phase, -1]), -1)):
            if chance > _FAINT:
                outside, inside = (phase, height), (phase, 0)
                if height > 0:
                    arrow(outside, inside, chance)
                else:
                    arrow(inside, outside, chance)
                ax.text(phase, 1.05 * height, f"{chance:.2g}", **text)
        for other in np.flatnonzero(routes[phase, :-1] > _FAINT).tolist():
            # An arrow bends to pass the phases between its ends, unless it goes to the next one.
            bend = 0 if other == phase + 1 else -min(0.6, 70 * order / (width * abs(other - phase)))
            arrow((phase, 0), (other, 0), float(routes[phase, other]), bend)
    ax.set(xlim=(-0.6, order - 0.4), ylim=(-1.3, 1.3))
    ax.set_axis_off()
    return ax


def _boxes(branches: Branches, step: float, ax: Axes | None) -> Axes:
    """Draws an Erlang mixture as one box for each branch."""
    ax, count = axes(ax, "Branches, each of like phases in series", "", ""), len(branches.shapes)
    text: dict[str, Any] = {"ha": "center", "va": "center", "fontsize": min(9, 100 / count)}
    box = {"boxstyle": "round,pad=0.5", "facecolor": "white", "edgecolor": FIT}
    for place, (weight, shape, rate) in enumerate(zip(*branches, strict=True)):
        arrow = {"arrowstyle": "<|-", "color": DATA, "lw": 0.3 + 1.5 * weight, "shrinkB": 7}
        label = f"{shape} {'phase' if shape == 1 else 'phases'}\nmean {shape / rate * step:.3g}"
        ax.annotate(label, (place, 1), (place, 0), bbox=box, arrowprops=arrow, **text)
        ax.text(place, 1, f"{weight:.2g}", **text)
    ax.set(xlim=(-0.6, count - 0.4), ylim=(-0.6, 1.3))
    ax.set_axis_off()
    return ax
