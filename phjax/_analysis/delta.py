"""Standard errors by the delta method."""

from __future__ import annotations

import statistics
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np

from phjax._analysis.estimate import Estimand, Estimate, announced, likelihood_problem
from phjax._distributions.phase_type import as_distribution
from phjax._representations.base import point_of
from phjax._results.result import Result
from phjax._targets.coerce import TargetLike
from phjax._targets.sample import Sample, sample_view
from phjax.solvers._criterion import Criterion, ModelObjective, Start
from phjax.solvers._programs import Program

# In logarithmic parameters, less information than this leaves a direction free to within a
# factor of e^10: it is on a boundary, or not identified.
_LEAST_INFORMATION = 1e-2
_NEGLIGIBLE = 1e-2


def delta_method(
    function: Estimand, result: Result, data: TargetLike, *, level: float = 0.95
) -> Estimate:
    """Normal intervals for a differentiable function of the fitted distribution.

    Only directions in which the data is informative contribute. Redundant parameters do no harm;
    a fit on a boundary, or with more parameters than the data identifies, gets a warning.
    Arguments are as for `bootstrap`.

    Examples:
        >>> times = [1.0, 2.0, 4.0, 9.0]
        >>> mean = ph.delta_method(lambda d: d.mean(), ph.fit(times, order=1), times)
        >>> round(float(mean.stderr), 6)
        2.0
    """
    problem = likelihood_problem(result, data, level)
    point, rows = point_of(result.model), sample_view(cast(Sample, problem.request.target)).rows
    start, free, atom = (
        Start(point.structure.space(), point.vector, point.free),
        point.free,
        problem.atom,
    )
    criterion = problem.criterion(1).replace(underflow_fallback=False)
    if not np.isfinite(criterion.loss.value(criterion.with_atom_and_step(point.kernel()))):
        criterion = problem.criterion(1)
    information = np.asarray(Program(_hessian, (criterion, start))())[free][:, free] * rows.total

    def estimand(vector: jax.Array, atom: jax.Array) -> jax.Array:
        kernel = start.space.kernel(vector).with_atom(atom).with_step(problem.step)
        return jnp.asarray(function(as_distribution(kernel)), float)

    value = np.asarray(function(result.dist), float)
    slopes, atom_slopes = jax.jit(jax.jacfwd(estimand, (0, 1)))(point.vector, atom)
    slopes = np.asarray(slopes)[..., free]
    if not (np.isfinite(information).all() and np.isfinite(slopes).all()):
        raise ValueError(
            "The function or the likelihood has no finite derivative here: use bootstrap."
        )
    strengths, directions = np.linalg.eigh(information)
    known = strengths > _LEAST_INFORMATION * min(rows.total / 100, 1)
    along = slopes @ directions
    variance = along[..., known] ** 2 @ (1 / strengths[known])
    if atom > 0:
        variance = variance + np.asarray(atom_slopes) ** 2 * atom**2 * (1 - atom) / rows.zeros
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
    if strengths[0] < -_LEAST_INFORMATION:
        warnings.append("The fit is not at a maximum of the likelihood.")
    if not slopes.any():
        warnings.append(
            "The function has no gradient, so its error shows as zero: use the bootstrap."
        )
    reach = statistics.NormalDist().inv_cdf((1 + level) / 2) * stderr
    return announced(
        result, Estimate(value[()], stderr, value - reach, value + reach, level, tuple(warnings))
    )


def _hessian(fixed: tuple[Criterion, Start]) -> jax.Array:
    criterion, start = fixed
    return jax.hessian(ModelObjective(criterion, start, None, None))(start.vector)
