"""Adaptive panels for a density that may have poles, jumps, bounded support or a heavy tail."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

Integrand = Callable[[np.ndarray], np.ndarray]

_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(10)
_POINTS, _WEIGHTS = (_POINTS + 1) / 2, _WEIGHTS / 2
# The checking rule reaches to the panel's very ends, so that no jump hides beside one.
_CHECK_POINTS = (1 - np.cos(np.linspace(0, np.pi, 17)) * (1 - 1e-12)) / 2
_CHECK_WEIGHTS = np.linalg.solve(
    np.polynomial.legendre.legvander(2 * _CHECK_POINTS - 1, 16).T, np.eye(17)[0]
)
# Two rules agree on a panel if they differ by no more than this, plus a relative 1e-11.
_TOLERANCE = 1e-14
# A panel is halved at most the first number of times. One still rough at the second holds a jump.
_MAX_DEPTH, _JUMP_DEPTH = 46, 24
_MAX_PANELS = 50_000
# The relative width of the panel that is left beside a pole at an end of the support.
_SLIVER = 2.0**-23


class Panels(NamedTuple):
    """A division of an interval into panels, with the places at which the integrand jumps."""

    edges: Float[np.ndarray, " edges"]
    jumps: Float[np.ndarray, " jumps"]


def rule(
    function: Integrand, low: Float[np.ndarray, " p"], high: Float[np.ndarray, " p"]
) -> tuple[Float[np.ndarray, "p 10"], Float[np.ndarray, "p 10"]]:
    """Gauss-Legendre nodes on each panel, and the part of the integral that each carries."""
    width = (high - low)[:, None]
    nodes = low[:, None] + width * _POINTS
    return nodes, function(nodes) * width * _WEIGHTS


def integrate(
    function: Integrand, edges: Float[np.ndarray, " start"], support: tuple[float, ...]
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The edges and jumps of adapted panels, and the nodes and masses of their rule.

    Floats are too coarse to close in on a pole anywhere but at zero. At an end of the support,
    the last sliver is a panel whose mass follows from the pole's power law.
    """
    low, high = support
    sliver = _SLIVER * (high - low if high < np.inf else low)
    ends = {0: (low, sliver), -1: (high, -sliver)}
    poles = {i: _mass_at_pole(function, *end) for i, end in ends.items() if edges[i] == end[0]}
    poles = {i: mass for i, mass in poles.items() if mass > 0}
    inner = [edges[i] + (ends[i][1] if i in poles else 0.0) for i in ends]
    adapted, jumps = adapt(function, np.unique(np.clip(edges, *inner)))
    adapted = np.unique(np.append(adapted, edges[[0, -1]]))
    nodes, masses = rule(function, adapted[:-1], adapted[1:])
    for i, mass in poles.items():
        masses[i] *= mass / masses[i].sum()
    return adapted, jumps, nodes, masses


def _mass_at_pole(function: Integrand, end: float, sliver: float) -> float:
    """The integral between `end` and `end + sliver`, or 0 if there is no integrable pole.

    Two values give the power of the pole, and the integral is that of the power law.
    """
    points = end + sliver * np.array([1.0, 0.5])
    distances, values = abs(points - end), function(points)
    power = np.log(values[1] / values[0]) / np.log(distances[0] / distances[1])
    return float(values[0] * distances[0] / (1 - power)) if 0.01 < power < 1 else 0.0


def adapt(function: Integrand, edges: Float[np.ndarray, " start"]) -> Panels:
    """The panels, halved until two rules agree on each. Those halved longest hold the jumps."""
    low, high = edges[:-1], edges[1:]
    found, jumps = [edges], np.zeros(0)
    for depth in range(_MAX_DEPTH):
        width = high - low
        check = function(low[:, None] + width[:, None] * _CHECK_POINTS) @ _CHECK_WEIGHTS * width
        error = np.abs(rule(function, low, high)[1].sum(1) - check)
        rough = (error > _TOLERANCE + 1e-11 * check) & (width > 1e-13 * high)
        low, high = low[rough], high[rough]
        if len(low) == 0 or sum(map(len, found)) > _MAX_PANELS:
            break
        middle = (low + high) / 2
        found.append(middle)
        if depth == _JUMP_DEPTH:
            jumps = middle
        low, high = np.concatenate([low, middle]), np.concatenate([middle, high])
    return Panels(np.unique(np.concatenate(found)), np.sort(jumps))
