"""The covariance of a regression's slopes."""

from __future__ import annotations

from typing import cast

import numpy as np
from jaxtyping import Float

from phjax._durations.targets.sample import sample_view
from phjax._engine.results.estimate import LEAST_INFORMATION
from phjax._engine.search.problem import Problem
from phjax._engine.search.refinement import Optimum
from phjax._numerics.backend import quiet
from phjax._regression.likelihood import RowLikelihoodTerm, Study

# The step of the central differences.
_NUDGE = 1e-4
# The share of a slope that may lie in directions that the data leaves free.
_MOST_UNDETERMINED = 0.25


@quiet
def slope_errors(
    problem: Problem, study: Study, optimum: Optimum, count: int
) -> Float[np.ndarray, " count"]:
    """The standard errors of the last `count` parameters; infinite where they are undetermined.

    They come from the observed information of all parameters, by differences of the gradient.
    Sampling weights get the sandwich estimate (Huber 1967, White 1982).
    """
    point = optimum.point
    moves = _NUDGE * np.eye(point.size)[point.free]
    gradients = problem.descents.gradients(point, np.vstack([moves, -moves]), optimum.level)
    above, below = np.split(gradients[:, point.free], 2)
    information = (above - below) / (2 * _NUDGE) * study.weights.sum()
    if not np.isfinite(information).all():
        return np.full(count, np.inf)
    # The information is inverted by its eigenvalues. Those of the directions that the data leaves
    # free are raised to a floor, so that redundant parameters of the baseline do no harm.
    strengths, directions = np.linalg.eigh((information + information.T) / 2)
    own, weak = directions[-count:], strengths < LEAST_INFORMATION
    steps = own / np.maximum(strengths, LEAST_INFORMATION)
    variances = (steps * own).sum(1)
    if sample_view(study.sample).design.squared is not None:
        influences = steps @ directions.T @ _scores(problem, study, optimum, moves)
        variances = (influences**2).sum(1)
    return np.where((own[:, weak] ** 2).sum(1) > _MOST_UNDETERMINED, np.inf, np.sqrt(variances))


def _scores(
    problem: Problem, study: Study, optimum: Optimum, moves: np.ndarray
) -> Float[np.ndarray, "free rows"]:
    """Each row's weight times the gradient of its log-likelihood, by central differences."""
    # The criterion's own term is padded, so only its grid is taken, for the study's plain term.
    ((_, gridded),) = problem.criterion(optimum.level).loss.parts
    point, (term, origins) = optimum.point, study.terms()
    term = term.replace(grid=cast(RowLikelihoodTerm, gridded).grid)

    def logliks(vector: np.ndarray) -> np.ndarray:
        logs = term.logs(point.with_parameters(vector).kernel())
        return np.bincount(origins, term.nodes.weights * logs, len(study.sample))

    at = point.values
    return np.array([logliks(at + move) - logliks(at - move) for move in moves]) / (2 * _NUDGE)
