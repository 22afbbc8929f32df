"""One fit: of a given model, of the order that BIC chooses, or onward from an earlier fit."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from typing import Any

from phjax._engine.descent.loop import SolverStatus
from phjax._engine.models.representation import needs_order
from phjax._engine.models.structure import ModelLike, Point
from phjax._engine.results.report import report
from phjax._engine.results.result import Result
from phjax._engine.results.status import Status
from phjax._engine.results.table import omissions_of
from phjax._engine.search.best_fit import best_fit, continued_together, made_feasible
from phjax._engine.search.candidate import Candidate, as_candidate
from phjax._engine.search.monitor import Monitor
from phjax._engine.search.problem import Problem
from phjax._engine.search.refinement import Optimum, refine
from phjax._engine.search.request import Request
from phjax._engine.sweep import run_sweep
from phjax._errors import InputError
from phjax._jobs.deadline import Deadline
from phjax._jobs.progress import progress_bar
from phjax._jobs.warnings import WarningKind, has_kind, of_kind

# How far the second start of a continued fit is moved off any boundary.
_SOFTENING_FLOOR = 0.01


def run_fit(
    request: Request,
    model: ModelLike | None,
    order: int | None,
    deadline: Deadline,
    progress: bool | None = False,
) -> Result:
    """Searches for the best fit of one model, and chooses its order if that is needed.

    After Ctrl-C, the result is the best so far, and says so in its status.
    """
    model = request.family._model_for(model, request)
    if order is None and needs_order(model):
        return _choose_order(request, model, deadline, progress)
    candidate = as_candidate(request.family, model, order)
    with progress_bar(progress, candidate.order + 1, "order") as show:
        problem = request.problem([candidate], Monitor(deadline.check, show))
        return _reported(problem, candidate, lambda: best_fit(problem, candidate))


def continue_fit(
    request: Request, model: ModelLike | None, order: int | None, earlier: Any
) -> Result:
    """Descends from an earlier model or distribution, with no search."""
    candidate, point = request.family._continued(request, model, order, earlier)
    problem = dataclasses.replace(request, init=point).problem([Candidate(point)])
    problem.check(candidate)

    def descend() -> Optimum:
        if request.solver is not None:
            return refine(problem.descents, [point])
        # A parameter on a boundary would stay there, though this fit may be better off it.
        starts = [point, problem.softened(point, _SOFTENING_FLOOR, 0.0, problem.rng())]
        found = continued_together([problem], candidate, starts).get(problem)
        return made_feasible(problem, candidate, found or refine(problem.descents, starts))

    return _reported(problem, candidate, descend)


def uninterrupted(result: Result) -> Result:
    """Returns the result, but raises `KeyboardInterrupt` if its fit was interrupted.

    This is for a fit that is one step of longer work, which Ctrl-C must stop too.
    """
    if result.status is Status.INTERRUPTED:
        raise KeyboardInterrupt
    return result


def _reported(problem: Problem, candidate: Candidate, run: Callable[[], Optimum]) -> Result:
    """Runs a search and reports its optimum or, after Ctrl-C, the best point that it reached."""
    try:
        optimum = run()
    except KeyboardInterrupt:
        reached = _reached_so_far(problem, candidate)
        if not reached:
            raise
        optimum = min(reached, key=lambda each: each.rank(problem))
    return report(problem, optimum)


def _reached_so_far(problem: Problem, candidate: Candidate) -> list[Optimum]:
    """The leaders of the latest races, as fits of this candidate that have a finite loss."""
    reached = []
    for leader in problem.monitor.leaders():
        point: Point | None = leader
        # The races that were under way may be of lower orders, or of easier problems.
        if not leader.structure.is_same(candidate.point.structure):
            point = problem.embedding(candidate, leader.kernel())
        if point is not None:
            reached.append(Optimum.at(problem, point, SolverStatus.RUNNING))
    return [optimum for optimum in reached if optimum.rank(problem)[1] < math.inf]


def _choose_order(
    request: Request, model: ModelLike, deadline: Deadline, progress: bool | None
) -> Result:
    """Sweeps over the family's orders, and returns the fit with the least BIC."""
    family = request.family
    orders = family._orders_for(model, request)
    table = run_sweep(request, orders, [model], Deadline(deadline.moment), progress=progress)

    # A sweep stops quietly, at its deadline or on Ctrl-C. A single fit must raise for the first,
    # and for the second too if it has nothing to return.
    if table.unfinished:
        deadline.check()
    if len(table) == 0:
        if table.unfinished:
            raise KeyboardInterrupt
        raise InputError(next(iter(table.failures.values())))

    result = table.best("bic")
    advice = []
    if family._wider_search and has_kind(WarningKind.REJECTED, result._warnings_with_kinds):
        advice = of_kind(WarningKind.REJECTED, [family._wider_search])
    return dataclasses.replace(
        result,
        status=Status.INTERRUPTED if table.unfinished else result.status,
        warnings=(*result.warnings, *advice, *omissions_of(table)),
    )
