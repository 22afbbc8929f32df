"""The covariance of a regression's slopes."""

from __future__ import annotations

from typing import cast

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from phjax._durations.targets.sample import sample_view
from phjax._engine.models.structure import Point
from phjax._engine.objectives.criterion import Criterion, ModelObjective, Start
from phjax._engine.programs.program import Program
from phjax._engine.results.estimate import LEAST_INFORMATION
from phjax._engine.search.problem import Problem
from phjax._jobs.threads import parallel_map
from phjax._numerics.backend import quiet
from phjax._regression.likelihood import RowLikelihoodTerm, Study

# The step of the central differences.
_NUDGE = 1e-4
# The share of a slope that may lie in directions that the data leaves free.
_MOST_UNDETERMINED = 0.25
# With fewer rows times parameters, all the gradients take less time than optimising their code.
_LITTLE_WORK = 200_000


@quiet
def slope_errors(
    problem: Problem, study: Study, point: Point, count: int
) -> Float[np.ndarray, " count"]:
    """The standard errors of the last `count` parameters; infinite where they are undetermined.

    They come from the observed information of all parameters, by differences of the gradient.
    Sampling weights get the sandwich estimate (Huber 1967, White 1982).
    """
    moves = _NUDGE * np.eye(len(point.vector))[point.free]
    information = _hessian(problem, point, moves) * study.weights.sum()
    if not np.isfinite(information).all():
        return np.full(count, np.inf)
    # The information is inverted by its eigenvalues. Those of the directions that the data leaves
    # free are raised to a floor, so that redundant parameters of the baseline do no harm.
    strengths, directions = np.linalg.eigh((information + information.T) / 2)
    own, weak = directions[-count:], strengths < LEAST_INFORMATION
    steps = own / np.maximum(strengths, LEAST_INFORMATION)
    variances = (steps * own).sum(1)
    if sample_view(study.sample).design.squared is not None:
        influences = steps @ directions.T @ _scores(problem, study, point, moves)
        variances = (influences**2).sum(1)
    return np.where((own[:, weak] ** 2).sum(1) > _MOST_UNDETERMINED, np.inf, np.sqrt(variances))


def _hessian(problem: Problem, point: Point, moves: np.ndarray) -> Float[np.ndarray, "free free"]:
    """The loss's Hessian in the free parameters, by central differences along these moves."""
    gradient, padded = gradient_program(problem, point)
    moves = np.pad(moves, [(0, 0), (0, len(padded) - point.size)])
    above, below = (
        np.array(parallel_map(gradient, list(padded + side * moves))) for side in (1, -1)
    )
    return (above - below)[:, : point.size][:, point.free] / (2 * _NUDGE)


def gradient_program(problem: Problem, point: Point) -> tuple[Program[Array], np.ndarray]:
    """The loss's gradient as a function of a padded vector, and the point as such a vector."""
    (start,) = problem.encode([point], True).starts
    criterion = problem.criterion(1).cheaper()
    vector = jax.ShapeDtypeStruct(start.vector.shape, float)
    is_brief = criterion.loss.row_count() * point.size < _LITTLE_WORK
    return Program(_gradient, (criterion, start), vector, is_brief=is_brief), np.array(start.vector)


def _gradient(fixed: tuple[Criterion, Start], vector: Array) -> Array:
    return ModelObjective(*fixed, None, None).value_and_gradient(vector)[1]


def _scores(
    problem: Problem, study: Study, point: Point, moves: np.ndarray
) -> Float[np.ndarray, "free rows"]:
    """Each row's weight times the gradient of its log-likelihood, by central differences."""
    # The criterion's own term is padded, so only its grid is taken, for the study's plain term.
    ((_, gridded),) = problem.criterion(1).loss.parts
    term, origins = study.terms()
    term = term.replace(grid=cast(RowLikelihoodTerm, gridded).grid)

    def logliks(vector: np.ndarray) -> np.ndarray:
        logs = term.logs(point.with_parameters(vector).kernel())
        return np.bincount(origins, term.nodes.weights * logs, len(study.sample))

    at = point.values
    return np.array([logliks(at + move) - logliks(at - move) for move in moves]) / (2 * _NUDGE)
