"""One fit: of a given model, of the order that BIC chooses, or onward from an earlier fit."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from typing import Any

from phjax._engine.descent.loop import SolverStatus
from phjax._engine.models.representation import needs_order
from phjax._engine.models.structure import ModelLike
from phjax._engine.results.report import report
from phjax._engine.results.result import Result
from phjax._engine.results.status import Status
from phjax._engine.results.table import problems_of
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


def run_fit(
    request: Request,
    model: ModelLike | None,
    order: int | None,
    deadline: Deadline,
    progress: bool | None = False,
) -> Result:
    """After Ctrl-C, the result is the best so far, and says so in its status."""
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
    """A fit that descends from an earlier model or distribution, with no search."""
    candidate, point = request.family._continued(request, model, order, earlier)
    problem = dataclasses.replace(request, init=point).problem([Candidate(point)])
    problem.check(candidate)

    def descend() -> Optimum:
        if request.solver is not None:
            return refine(problem.descents, [point])
        # Zero weights would stay zero, though this loss or structure may want them.
        starts = [point, problem.softened(point, 0.01, 0.0, problem.rng())]
        found = continued_together([problem], candidate, starts).get(problem)
        return made_feasible(problem, candidate, found or refine(problem.descents, starts))

    return _reported(problem, candidate, descend)


def uninterrupted(result: Result) -> Result:
    """For a fit that is one step of longer work, which Ctrl-C must stop too."""
    if result.status is Status.INTERRUPTED:
        raise KeyboardInterrupt
    return result


def _reported(problem: Problem, candidate: Candidate, run: Callable[[], Optimum]) -> Result:
    try:
        optimum = run()
    except KeyboardInterrupt:
        # The races that were under way may be of lower orders, or of easier problems.
        points = (
            point
            if point.structure.is_same(candidate.point.structure)
            else problem.embedding(candidate, point.kernel())
            for point in problem.monitor.leaders()
        )
        reached = [Optimum.at(problem, p, SolverStatus.RUNNING) for p in points if p is not None]
        reached = [each for each in reached if each.rank(problem)[1] < math.inf]
        if not reached:
            raise
        optimum = min(reached, key=lambda each: each.rank(problem))
    return report(problem, optimum)


def _choose_order(
    request: Request, model: ModelLike, deadline: Deadline, progress: bool | None
) -> Result:
    family = request.family
    orders = family._orders_for(model, request)
    table = run_sweep(request, orders, [model], Deadline(deadline.moment), progress=progress)
    if table.unfinished:
        deadline.check()
    if len(table) == 0:
        if table.unfinished:
            raise KeyboardInterrupt
        raise InputError(next(iter(table.failures.values())))
    result = table.best("bic")
    advice = []
    if family._wider_search and has_kind(WarningKind.REJECTED, result.warnings):
        advice = of_kind(WarningKind.REJECTED, [family._wider_search])
    return dataclasses.replace(
        result,
        status=Status.INTERRUPTED if table.unfinished else result.status,
        warnings=(*result.warnings, *advice, *problems_of(table)),
    )
