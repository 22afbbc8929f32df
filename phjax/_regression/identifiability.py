"""Covariates whose coefficients the data cannot determine, or would drive to infinity."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from phjax._durations.targets.sample import bounds
from phjax._errors import InputError
from phjax._regression.likelihood import Study

# A combination of standardised columns counts as zero if its mean square is below this.
_LEAST_OWN_VARIANCE = 1e-10
# Slopes separate the data if they lengthen or shorten the one-sided rows by this much in all.
_LEAST_SEPARATION = 1e-4
# A message names the covariates with over this share of a direction's largest entry, up to so many.
_LEAST_NAMED_SHARE, _MOST_NAMED = 1e-3, 12


def refuse_outcomes(study: Study) -> None:
    """Raises an error if a covariate is perfectly correlated with the durations.

    That happens when a whole frame is passed as the covariates, and so would explain its own times.
    """
    lower = np.asarray(study.sample.times)
    if len(lower) > 4 and lower.std() > 0:
        standard = (lower - lower.mean()) / lower.std() / np.sqrt(len(lower))
        sizes = np.linalg.norm(study.covariates - study.covariates.mean(0), axis=0)
        copies = np.flatnonzero(standard @ study.covariates > (1 - 1e-12) * sizes)
        if len(copies):
            name = study.names[copies[0]]
            raise InputError(f"The covariate '{name}' is the durations themselves. Leave it out.")


def refuse_collinear(study: Study) -> None:
    """Raises an error if a covariate is constant, or a linear function of the others."""
    rows = study.covariates[study.weights > 0]
    directions = _null_space(np.column_stack([rows, np.ones(len(rows))])).T
    if len(directions):
        raise InputError(
            f"The covariates {_involved(directions[0], study.names)} are collinear: one is "
            "constant, or follows from the others. Leave one out, or give a ridge penalty."
        )


def refuse_separation(study: Study) -> None:
    """Raises an error if the likelihood rises for ever along some direction of the slopes.

    Such a direction moves no row whose end was seen, and moves every censored row, if at all, to
    the side on which its end lies.
    """
    lower, upper = (np.asarray(ends)[study.weights > 0] for ends in bounds(study.sample))
    rows = np.column_stack([study.covariates[study.weights > 0], np.ones(len(lower))])
    entry = 0.0 if study.sample.entry is None else study.sample.entry[study.weights > 0]

    # A row's side is 1 if it gains from ever longer durations, -1 if it gains from ever shorter
    # ones, and otherwise 0. Only directions that leave the last kind alone are free.
    sides = (upper == np.inf) * 1.0 - ((lower == entry) & (lower < upper))
    free = _null_space(rows[(sides == 0) & (lower > 0)])
    if not (free.size and sides.any()):
        return
    from scipy.optimize import linprog

    # A linear program seeks the free direction with the most gain in all, and no loss in any row.
    gains = np.unique(np.round((sides[:, None] * rows)[sides != 0] @ free, 9), axis=0)
    best = linprog(-gains.sum(0), -gains, np.zeros(len(gains)), bounds=(-1, 1))
    if best.success and -best.fun > _LEAST_SEPARATION:
        raise InputError(
            f"The data is separated by {_involved(free @ best.x, study.names)}: the rows on one "
            "side are all censored, so the coefficient would be infinite. Merge or leave out "
            "that covariate, or give a ridge penalty."
        )


def _null_space(rows: np.ndarray) -> np.ndarray:
    """The directions, as columns, along which every one of these rows is all but zero."""
    variances, directions = np.linalg.eigh(rows.T @ rows / max(len(rows), 1))
    return directions[:, variances < _LEAST_OWN_VARIANCE]


def _involved(direction: np.ndarray, names: Sequence[str]) -> str:
    """The quoted names of the covariates that take part in this direction, for a message."""
    sizes = abs(direction[: len(names)])
    named = np.flatnonzero(sizes > _LEAST_NAMED_SHARE * sizes.max())[:_MOST_NAMED]
    return ", ".join(f"'{names[index]}'" for index in named)
