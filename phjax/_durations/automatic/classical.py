"""The classical families, fitted to the same likelihood, as a yardstick."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from phjax._durations.search.selection import Rank
from phjax._durations.targets.base import DistributionView, Nodes
from phjax._numerics.backend import quiet
from phjax._numerics.query import Query

if TYPE_CHECKING:
    from scipy.stats import rv_continuous

# Each family's name in scipy.stats. Each has a scale and, but for the first, one shape.
_FAMILIES = {
    "exponential": "expon",
    "gamma": "gamma",
    "Weibull": "weibull_min",
    "lognormal": "lognorm",
    "log-logistic": "fisk",
    "Lomax": "lomax",
}
# On fewer distinct times, a family collapses.
_LEAST_TIMES = 3


class ClassicalFit(NamedTuple):
    """A classical family, fitted by maximum likelihood.

    Attributes:
        loss: The mean negative log-likelihood of the nodes that it was fitted to.
        loss_on: Gives the same for other nodes.
    """

    name: str
    n_parameters: int
    loss: float
    loss_on: Callable[[Nodes], float]


@quiet
def best_classical(view: DistributionView, step: float | None, rows: float) -> ClassicalFit | None:
    """The classical fit with the best criterion, or None if no family can be fitted.

    On a lattice, a family's times are rounded up. Any atom is the target's own.
    """
    from scipy import stats

    if len(view.nodes(1, step).weights) < _LEAST_TIMES:
        return None
    fits = [_fitted(name, getattr(stats, own), view, step) for name, own in _FAMILIES.items()]
    fits = [fit for fit in fits if math.isfinite(fit.loss)]
    return min(fits, key=lambda fit: Rank.of(0.0, fit.loss, fit.n_parameters, rows), default=None)


def _fitted(
    name: str, family: rv_continuous, view: DistributionView, step: float | None
) -> ClassicalFit:
    """One family's fit, by Nelder-Mead on the logarithms of its shape and scale."""
    from scipy import optimize

    unit, atom, nodes = float(view.scale()), float(view.atom()), view.nodes(1, step)

    @quiet
    def loss(logs: np.ndarray, nodes: Nodes) -> float:
        *shapes, scale = np.exp(logs)
        total = nodes.weights @ _log_terms(family, shapes, scale * unit, nodes.query, step)
        if not np.isfinite(total):
            return math.inf
        return float(-total / nodes.total) + _loss_of_atom(nodes, atom)

    size = family.numargs + 1
    options = {
        "initial_simplex": np.eye(size + 1, size) / 2,
        "xatol": 1e-2,
        "fatol": 1e-3 / max(float(nodes.total), 1e4),
    }
    found = optimize.minimize(loss, np.zeros(size), (nodes,), "Nelder-Mead", options=options)
    return ClassicalFit(name, size + (atom > 0), float(found.fun), functools.partial(loss, found.x))


def _log_terms(
    family: rv_continuous, shapes: list[float], scale: float, query: Query, step: float | None
) -> np.ndarray:
    """The log-likelihood of each node: exact times, then censored ones, then intervals."""

    def within(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        first, last = family.logsf(np.stack([lower, upper]), *shapes, scale=scale)
        return first + np.log(-np.expm1(last - first))

    exact, survival, lower, width = map(np.asarray, query.columns)
    parts = [np.zeros(0)]
    if len(exact):
        if step is None:
            parts.append(family.logpdf(exact, *shapes, scale=scale))
        else:
            parts.append(within(exact - step, exact))
    if len(survival):
        parts.append(family.logsf(survival, *shapes, scale=scale))
    if len(lower):
        parts.append(within(lower, lower + width))
    return np.concatenate(parts)


def _loss_of_atom(nodes: Nodes, atom: float) -> float:
    """What an atom at zero adds to the mean negative log-likelihood."""
    if atom == 0:
        return 0.0
    loglik = nodes.zeros * math.log(atom) + nodes.weights.sum() * math.log1p(-atom)
    return -float(loglik / nodes.total)
