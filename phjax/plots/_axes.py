"""What all plots share."""

from __future__ import annotations

from types import ModuleType
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FIT, DATA = "#c2410c", "#334155"
_COLOURS = (FIT, "#0369a1", "#15803d", "#7e22ce", "#a16207", "#be185d", "#0f766e", "#64748b")


def pyplot() -> ModuleType:
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError("Plots need matplotlib: install phjax with its plot extra.") from None
    return pyplot


def axes(ax: Axes | None, title: str, x: str, y: str) -> Axes:
    """Returns `ax`, or the axes of a new figure, with the title and the labels set."""
    ax = ax or pyplot().subplots(layout="constrained")[1]
    ax.set(title=title, xlabel=x, ylabel=y)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def with_legend(ax: Axes) -> Axes:
    if ax.get_legend_handles_labels()[0]:
        ax.legend(frameon=False, fontsize="small")
    return ax


def colour(index: int) -> str:
    """Returns the colour for one of several curves."""
    return _COLOURS[index % len(_COLOURS)]
