"""Writes up a finished search as a result."""

from __future__ import annotations

from collections.abc import Iterable

import equinox as eqx
import numpy as np

from phjax._durations.distributions.phase_type import as_distribution
from phjax._durations.losses.likelihood import Likelihood, loglik_of
from phjax._durations.remarks import diagnostics
from phjax._durations.remarks.cure import cure_doubt_of_fit
from phjax._durations.remarks.extrapolation import distant_horizon
from phjax._durations.targets.base import DistributionView, view_of
from phjax._engine.descent.loop import SolverStatus
from phjax._engine.models.representation import model_at
from phjax._engine.models.structure import Point
from phjax._engine.objectives.losses import parts_of
from phjax._engine.results.recipe import Recipe
from phjax._engine.results.result import Result, Status
from phjax._engine.search.problem import Problem
from phjax._engine.search.refinement import Finish
from phjax._engine.search.scoring import Score, score
from phjax._errors import InputError
from phjax._numerics.backend import quiet

_STATUSES = {
    SolverStatus.CONVERGED: Status.CONVERGED,
    SolverStatus.MAX_STEPS: Status.MAX_STEPS,
    SolverStatus.FLAT: Status.FLAT,
    SolverStatus.UNBOUNDED: Status.UNBOUNDED,
    SolverStatus.STALLED: Status.STALLED,
    SolverStatus.RUNNING: Status.INTERRUPTED,
}


@quiet
def report(problem: Problem, finish: Finish, free_parameters: int | None = None) -> Result:
    """By default, all of the structure's parameters count as free."""
    request, scored, kernel = problem.request, finish.score, finish.score.kernel
    parts = parts_of(request.loss)
    weighted = [
        float(weight * value) for (weight, _), value in zip(parts, scored.values, strict=True)
    ]
    if not np.isfinite(weighted).all():
        raise InputError(
            f"The loss is {sum(weighted)} at the best fit found: this model cannot produce the "
            "data, or the data spans too many orders of magnitude."
        )
    n_parameters = free_parameters or finish.point.n_parameters
    n_parameters += 1 if problem.atom > 0 and kernel.order else 0
    violations = _named((constraint.name for constraint in request.constraints), scored.violations)
    status = status_of(finish)
    if status is Status.INEXACT and not finish.confirmed:
        warnings = [diagnostics.UNCONFIRMED]
    else:
        warnings = list(diagnostics.status_warnings(status, violations))
    structure, observations, horizon, unit_weight = finish.point.structure, None, None, 1.0
    notes = list(structure.remarks(np.asarray(finish.point.vector)))
    if request.target is not None:
        view = view_of(request.target)
        doubt, unit_weight = cure_doubt_of_fit(view, finish.point, kernel), float(view.unit_weight)
        horizon = distant_horizon(view, kernel, leaves_cure_open=doubt is not None)
        fitted = diagnostics.Fitted(
            kernel, n_parameters, problem.is_likelihood, horizon, structure.traits.is_regular, doubt
        )
        warnings += diagnostics.fit_warnings(view, fitted)
        notes += diagnostics.notes(view, kernel)
        observations = view.n_observations()
    return Result(
        dist=as_distribution(kernel),
        model=model_at(finish.point),
        loss=sum(weighted),
        terms=_named((loss.name for _, loss in parts), weighted),
        loglik=_loglik(problem, scored),
        n_parameters=n_parameters,
        n_observations=None if observations is None else float(observations),
        status=status,
        violations=violations,
        warnings=tuple(warnings),
        notes=tuple(notes),
        history=finish.history,
        horizon=horizon,
        _by_likelihood=problem.is_likelihood,
        _unit_weight=unit_weight,
        _recipe=Recipe.of(request.loss, request.constraints, request.reference_target),
    )


def report_embedded(problem: Problem, point: Point, lower: Result) -> Result:
    """For a point that gives a lower order's distribution, scored afresh."""
    scored = score(problem, point, None)._replace(compression_error=lower.status is Status.INEXACT)
    statuses = {status: own for own, status in _STATUSES.items()}
    status = statuses.get(lower.status, SolverStatus.BLOCKED)
    return report(problem, Finish(point, status, lower.history, scored, confirmed=True))


def status_of(finish: Finish) -> Status:
    if any(finish.score.violations) and finish.status is not SolverStatus.RUNNING:
        return Status.INFEASIBLE
    doubtful = finish.score.compression_error or not finish.confirmed
    if doubtful and finish.status is not SolverStatus.UNBOUNDED:
        return Status.INEXACT
    return _STATUSES.get(finish.status, Status.BLOCKED)


def _loglik(problem: Problem, scored: Score) -> float | None:
    target, view = problem.request.target, problem.request.reference
    if target is None or not isinstance(view, DistributionView) or problem.seed_likelihood is None:
        return None
    nodes = view.nodes(None, problem.step)
    for (_, loss), value in zip(parts_of(problem.request.loss), scored.values, strict=True):
        if isinstance(loss, Likelihood) and (
            loss.target is target or eqx.tree_equal(loss.target, target)
        ):
            return -value * float(nodes.total * view.unit_weight)
    return loglik_of(target, scored.kernel)


def _named(names: Iterable[str], values: Iterable[float]) -> dict[str, float]:
    named: dict[str, float] = {}
    for name, value in zip(names, values, strict=True):
        numbered = (f"{name}_{count}" for count in range(2, len(named) + 3))
        named[next(key for key in (name, *numbered) if key not in named)] = value
    return named
