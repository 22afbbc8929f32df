"""Plots, with matplotlib from the `plot` extra.

Each takes a result or a distribution, and optionally its target. It draws on `ax`, or on a new
figure, and returns the axes.
"""

from phjax.plots._arrivals import autocorrelation, dispersion, queueing, states
from phjax.plots._curves import cdf, density, hazard, qq, survival
from phjax.plots._diagram import phases
from phjax.plots._incidence import incidence
from phjax.plots._regression import coefficients, groups, residuals
from phjax.plots._reports import criteria, diagnostics, history, trade_off

__all__ = [
    "autocorrelation",
    "cdf",
    "coefficients",
    "criteria",
    "density",
    "diagnostics",
    "dispersion",
    "groups",
    "hazard",
    "history",
    "incidence",
    "phases",
    "qq",
    "queueing",
    "residuals",
    "states",
    "survival",
    "trade_off",
]
