"""Standard errors by the delta method."""

from __future__ import annotations

import contextlib
import statistics
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from phjax._durations.distributions.base import AbstractDistribution
from phjax._durations.family import DURATIONS
from phjax._durations.kernels.base import Kernel
from phjax._durations.kernels.competing import causes_of, given_cause
from phjax._durations.kernels.erlang import MOST_SUMMED_PHASES
from phjax._durations.problem import DurationProblem
from phjax._durations.remarks.intervals import figure_doubts
from phjax._durations.representations.wrapped_structure import estimates_delay
from phjax._durations.targets.base import level_for
from phjax._durations.targets.coerce import TargetLike
from phjax._durations.targets.sample import Sample, bounds, entries_and_cutoffs, sample_view
from phjax._engine.kernels import as_distribution
from phjax._engine.models.representation import point_of
from phjax._engine.models.structure import Point
from phjax._engine.objectives.criterion import Criterion, ModelObjective, Start
from phjax._engine.programs.program import Program
from phjax._engine.results.estimate import (
    LEAST_INFORMATION,
    Estimand,
    Estimate,
    announced,
    check_level,
    checked_result,
    fitted_data,
    value_at_fit,
)
from phjax._engine.results.result import Result
from phjax._engine.search.candidate import Candidate
from phjax._engine.search.request import Request
from phjax._errors import InputError
from phjax._numerics.backend import Scalar, Tensor, quiet
from phjax._numerics.derivatives import central_differences, jacobian_and_aux
from phjax._numerics.promotion import promoting

# A slope along the undetermined directions is ignored if it is below this share of the error.
_NEGLIGIBLE = 1e-2
_DIFFERENCE_STEP = 1e-5


@promoting
def delta_method(
    function: Estimand, result: Result, data: TargetLike, *, level: float = 0.95
) -> Estimate:
    r"""Normal intervals for a differentiable function of the fitted distribution.

    The variance is $g^\top I^{+} g$, for the function's gradient g and the observed information I.
    Only directions in which the data is informative contribute. Redundant parameters do no harm;
    a fit on a boundary, or with more parameters than the data identifies, gets a warning.
    Sampling weights get the sandwich estimate.

    Args:
        function: From a distribution to a number or an array, written with `jax.numpy`.
        result: A fit, or one from `load_result`.
        data: The sample that it was fitted to.
        level: The nominal coverage.

    Returns:
        The estimate.

    Raises:
        InputError: If the fit had another loss, constraints or an estimated delay, or this is not
            its data.

    Examples:
        >>> times = [1.0, 2.0, 4.0, 9.0]
        >>> mean = ph.delta_method(lambda d: d.mean(), ph.fit(times, order=1), times)
        >>> round(float(mean.stderr), 6)
        2.0
    """
    check_level(level)
    if not isinstance(checked_result(result).dist, AbstractDistribution):
        raise InputError("The delta method is only for fits to durations: use bootstrap.")
    sample = fitted_data(DURATIONS, result, result.dist, data)
    if not result._by_likelihood:
        raise InputError(
            "The delta method needs a fit by likelihood alone, with no constraints: use bootstrap."
        )
    point, view = point_of(result.model), sample_view(sample)
    if estimates_delay(point.structure):
        raise InputError("The likelihood is not smooth at an estimated delay: use bootstrap.")

    # The criterion is the mean negative log-likelihood, so the observed information is its Hessian
    # in the free parameters, times the number of observations.
    problem = DurationProblem(Request.checked(DURATIONS, sample), [Candidate(point)])
    start = Start(point.structure.space(), point.vector, point.free)
    rows, free, atom = view.rows, point.free, problem.atom
    criterion = problem.criterion(level_for(result.order) + 1)
    if np.isfinite(criterion.loss.value(criterion.cheaper().kernel(start.space, point.vector))):
        criterion = criterion.cheaper()
    information = np.asarray(Program(_hessian, (criterion, start))())[free][:, free] * rows.total

    def estimand(vector: Tensor, atom: Scalar) -> jax.Array:
        kernel = start.space.kernel(vector).with_atom(atom).with_step(problem.step)
        return jnp.asarray(function(as_distribution(kernel)), float)

    # The function is differentiated in the parameters and in the atom at zero, which is estimated
    # apart from them.
    value = value_at_fit(function, result.dist)
    if result.order > MOST_SUMMED_PHASES:
        # Traced, a distribution is a full matrix; concrete, a mixture is quick at any order.
        slopes, atom_slopes = _differences(estimand, point.values, atom)
    else:
        slopes, atom_slopes = _derivatives(estimand, point.values, atom)
    slopes = np.asarray(slopes)[..., free]
    if not (np.isfinite(information).all() and np.isfinite(slopes).all()):
        raise InputError(
            "The function or the likelihood has no finite derivative here: use bootstrap."
        )

    # Phase-type parameters are often redundant, which makes the information singular. It is
    # inverted only along the eigenvectors about which the data says something.
    eigenvalues, directions = np.linalg.eigh(information)
    known = eigenvalues > LEAST_INFORMATION * min(rows.total / 100, 1)
    along = slopes @ directions
    variance = along[..., known] ** 2 @ (1 / eigenvalues[known])
    if atom > 0:
        # The atom is a binomial share p of n rows. Its variance is p (1 - p) / n, and n p of the
        # rows are zeros.
        variance = variance + np.asarray(atom_slopes) ** 2 * atom**2 * (1 - atom) / rows.zeros
    if view.design.squared is not None:
        # With sampling weights, the inverse information is not the variance of the estimates.
        moves = np.zeros((known.sum(), len(free)))
        moves[:, free] = directions[:, known].T
        steps = along[..., known] / eigenvalues[known]
        variance = _sandwich(sample, problem, point, moves, steps, np.asarray(atom_slopes))
    stderr = np.sqrt(variance)

    warnings, expected = [], point.n_parameters
    if known.sum() < expected:
        warnings.append(
            f"The data determines only {known.sum()} of the {expected} parameters: the fit is on a "
            "boundary, or the order is higher than needed. The rest are treated as known, so the "
            "error may be too small; prefer the bootstrap."
        )
    if (
        np.linalg.norm(along[..., ~known], axis=-1) > _NEGLIGIBLE * stderr + 1e-12 * abs(value)
    ).any():
        warnings.append("The function depends on parameters that the data does not determine.")
    if eigenvalues[0] < -LEAST_INFORMATION:
        warnings.append("The fit is not at a maximum of the likelihood.")
    if not slopes.any():
        warnings.append(
            "The function has no gradient, so its error shows as zero: use the bootstrap."
        )
    reach = statistics.NormalDist().inv_cdf((1 + level) / 2) * stderr
    estimate = Estimate(value[()], stderr, value - reach, value + reach, level, tuple(warnings))
    return announced(estimate, result, figure_doubts(estimate, function, result))


def _derivatives(
    estimand: Callable[[Tensor, Scalar], jax.Array], vector: np.ndarray, atom: float
) -> tuple[Tensor, Tensor]:
    """Returns the estimand's slopes in the parameters, on the last axis, and in the atom."""

    def jacobian(both: jax.Array) -> jax.Array:
        return jacobian_and_aux(lambda both: (estimand(both[:-1], both[-1]), None), both)[0]

    slopes = np.asarray(jax.jit(jacobian)(np.append(vector, atom)))
    return slopes[..., :-1], slopes[..., -1]


def _differences(
    estimand: Callable[[Tensor, Scalar], Tensor], vector: np.ndarray, atom: float
) -> tuple[Tensor, Tensor]:
    """Returns the same slopes as `_derivatives`, by central differences."""

    def slope(move: np.ndarray, lift: float) -> np.ndarray:
        above, below = (
            estimand(vector + s * move, atom + s * lift)
            for s in (_DIFFERENCE_STEP, -_DIFFERENCE_STEP)
        )
        return (np.asarray(above) - np.asarray(below)) / (2 * _DIFFERENCE_STEP)

    slopes = np.stack([slope(move, 0.0) for move in np.eye(len(vector))], -1)
    # The step in the atom is relative to its size, so that the atom cannot turn negative.
    return slopes, slope(0 * vector, atom) / (atom or 1.0)


@quiet
def _sandwich(
    sample: Sample,
    problem: DurationProblem,
    point: Point,
    moves: Float[np.ndarray, "known p"],
    steps: Float[np.ndarray, "... known"],
    atom_slopes: Float[np.ndarray, "..."],
) -> Float[np.ndarray, "..."]:
    """Returns the sandwich estimate of the variance (Huber 1967; White 1982).

    It is the sum over the rows of their squared influences on the estimand. `moves` are the
    directions in the parameters that the data determines. `steps` says how far the estimand changes
    for one unit of score along each of them.
    """
    present = np.asarray(sample.weights) > 0
    weights = np.asarray(sample.weights)[present] / sample_view(sample).unit_weight
    columns = (*bounds(sample), *entries_and_cutoffs(sample))
    lower, upper, entry, cutoff = (np.asarray(column)[present] for column in columns)
    truncated = (entry > 0) | (cutoff < np.inf)

    def logliks(vector: np.ndarray) -> np.ndarray:
        kernel = point.with_parameters(vector).kernel().with_step(problem.step)
        logs = _log_ends(kernel, lower, upper)
        for code, cause in enumerate(sample.causes if causes_of(kernel) else ()):
            log_chance, given = given_cause(kernel, cause)
            own = np.asarray(sample.cause)[present] == code
            logs[own] = log_chance + _log_ends(given, lower[own], upper[own])
        logs[truncated] -= kernel.log_interval(entry[truncated], cutoff[truncated])
        return logs

    # A row's score is the slope of its own log-likelihood along each of the moves.
    at = point.values
    scores = [
        (logliks(at + move) - logliks(at - move)) / (2 * _DIFFERENCE_STEP)
        for move in _DIFFERENCE_STEP * moves
    ]
    # Only rows that are not truncated bear on the atom.
    watched = np.where(truncated, 0.0, weights)
    on_atom = watched * ((upper == 0) - problem.atom) / max(watched.sum(), 1e-300)
    influences = steps @ (np.reshape(scores, (-1, len(weights))) * weights)
    return ((influences + atom_slopes[..., None] * on_atom) ** 2).sum(-1)


def _log_ends(kernel: Kernel, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Returns each row's log density, or the log probability of its interval.

    An exact zero gets 0, since it bears only on the atom.
    """
    exact, logs = (lower == upper) & (upper > 0), np.zeros(len(lower))
    logs[exact] = kernel.logpdf(lower[exact])
    logs[lower < upper] = kernel.log_interval(lower[lower < upper], upper[lower < upper])
    return logs


def _hessian(fixed: tuple[Criterion, Start]) -> jax.Array:
    """Returns the criterion's Hessian, by automatic differentiation or else by differences."""
    criterion, start = fixed
    gradient = jax.grad(ModelObjective(criterion, start, None, None))
    # A user's model may have no second derivative. Any other error is raised again below.
    with contextlib.suppress(Exception):
        return jacobian_and_aux(lambda vector: (gradient(vector), None), start.vector)[0]
    return central_differences(gradient, start.vector)
