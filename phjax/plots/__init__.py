"""Plots, with matplotlib from the `plot` extra.

Each takes a result or a distribution, and optionally its target. It draws on `ax`, or on a new
figure, and returns the axes.
"""

from phjax.plots._curves import cdf, density, hazard, qq, survival
from phjax.plots._diagram import phases
from phjax.plots._reports import criteria, diagnostics, history, trade_off

__all__ = [
    "cdf",
    "criteria",
    "density",
    "diagnostics",
    "hazard",
    "history",
    "phases",
    "qq",
    "survival",
    "trade_off",
]
