"""Covariates whose coefficients the data cannot determine, or would drive to infinity."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from phjax._durations.targets.sample import bounds
from phjax._errors import InputError
from phjax._regression.likelihood import Study

# Of a standardised column, the variance that the others must leave.
_LEAST_OWN_VARIANCE = 1e-10


def refuse_outcomes(study: Study) -> None:
    """A whole frame, passed as the covariates, would explain its own times."""
    lower = np.asarray(study.sample.times)
    if len(lower) > 4 and lower.std() > 0:
        standard = (lower - lower.mean()) / lower.std() / np.sqrt(len(lower))
        sizes = np.linalg.norm(study.covariates - study.covariates.mean(0), axis=0)
        for index in np.flatnonzero(standard @ study.covariates > (1 - 1e-12) * sizes)[:1]:
            raise InputError(
                f"The covariate '{study.names[index]}' is the durations themselves. Leave it out."
            )


def refuse_collinear(study: Study) -> None:
    rows = study.covariates[study.weights > 0]
    if len(directions := _null_space(np.column_stack([rows, np.ones(len(rows))])).T):
        raise InputError(
            f"The covariates {_involved(directions[0], study.names)} are collinear: one is "
            "constant, or follows from the others. Leave one out, or give a ridge penalty."
        )


def refuse_separation(study: Study) -> None:
    """Looks for slopes that move no end, yet lengthen every censored row that they move."""
    lower, upper = (np.asarray(ends)[study.weights > 0] for ends in bounds(study.sample))
    rows = np.column_stack([study.covariates[study.weights > 0], np.ones(len(lower))])
    entry = 0.0 if study.sample.entry is None else study.sample.entry[study.weights > 0]
    sides = (upper == np.inf) * 1.0 - ((lower == entry) & (lower < upper))
    free = _null_space(rows[(sides == 0) & (lower > 0)])
    if not (free.size and sides.any()):
        return
    from scipy.optimize import linprog

    gains = np.unique(np.round((sides[:, None] * rows)[sides != 0] @ free, 9), axis=0)
    best = linprog(-gains.sum(0), -gains, np.zeros(len(gains)), bounds=(-1, 1))
    if best.success and -best.fun > 1e-4:
        raise InputError(
            f"The data is separated by {_involved(free @ best.x, study.names)}: the rows on one "
            "side are all censored, so the coefficient would be infinite. Merge or leave out "
            "that covariate, or give a ridge penalty."
        )


def _null_space(rows: np.ndarray) -> np.ndarray:
    variances, directions = np.linalg.eigh(rows.T @ rows / max(len(rows), 1))
    return directions[:, variances < _LEAST_OWN_VARIANCE]


def _involved(direction: np.ndarray, names: Sequence[str]) -> str:
    sizes = abs(direction[: len(names)])
    return ", ".join(
        f"'{names[index]}'" for index in np.flatnonzero(sizes > 1e-3 * sizes.max())[:12]
    )
