"""Many orders and structures, fitted as jobs that share one search."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np

from phjax._checks import checked_order
from phjax._engine.data import Target
from phjax._engine.family import AbstractFamily
from phjax._engine.kernels import kernel_of
from phjax._engine.models.representation import needs_order
from phjax._engine.models.structure import ModelLike
from phjax._engine.results.report import report
from phjax._engine.results.result import Result
from phjax._engine.results.status import Status, solver_status
from phjax._engine.results.table import Table
from phjax._engine.search.best_fit import best_fit
from phjax._engine.search.candidate import Candidate, as_candidate
from phjax._engine.search.monitor import Monitor
from phjax._engine.search.problem import Problem
from phjax._engine.search.refinement import Optimum
from phjax._engine.search.request import Request
from phjax._engine.search.scoring import score
from phjax._errors import InputError
from phjax._jobs.deadline import Deadline
from phjax._jobs.running import DaskClient, run_jobs
from phjax._jobs.threads import job_pool, serial_blas

# Arbitrary, and far from the small keys that NumPy gives to the generators that it spawns.
_HOLDOUT_STREAM = 0x401D0075
# Two forms of one distribution have the same loss if it differs by less than this share.
_SAME_LOSS = 1e-6
NO_SHARE = "holdout must be a sample, or a share between 0 and 1 of a sample's rows."


def run_sweep(
    request: Request,
    orders: Iterable[int],
    models: Sequence[ModelLike | None],
    deadline: Deadline,
    holdout: Target | None = None,
    executor: Executor | DaskClient | None = None,
    progress: bool | None = False,
) -> Table:
    """Fits each model at each order, and returns the table of their results."""
    candidates = _candidates(request, orders, models)
    problem = request.problem(list(candidates.values()), Monitor(deadline.check))
    # Threads share one problem, and so its search. An executor's jobs each make their own.
    if executor is None:
        fit = functools.partial(_fit_in, problem)
    else:
        fit = functools.partial(fit_alone, request, problem.candidates, deadline.moment)

    # Low orders go first, so that a time limit leaves something of every model.
    queue = sorted(candidates, key=lambda key: candidates[key].order)
    jobs = {key: functools.partial(fit, candidates[key]) for key in queue}
    with job_pool(splitting=True) as local:
        ended = run_jobs(jobs, executor or local, deadline, progress, "fit")

    # A search may miss, at a higher order, a fit that it found at a lower one.
    results: list[Result] = []
    lower: dict[int, Result] = {}
    for key, candidate in candidates.items():
        if key not in ended.done:
            continue
        position, _ = key
        result = ended.done[key]
        if position in lower:
            result = _no_worse(problem, candidate, result, lower[position])
        lower[position] = result
        results.append(result)

    columns = [
        {} if holdout is None else {"heldout": request.family._score(result.dist, holdout)}
        for result in results
    ]
    failures = {candidates[key].label: reason for key, reason in ended.failures.items()}
    unfinished = [candidates[key].label for key in ended.unfinished]
    return Table(tuple(results), columns, failures, unfinished, ended.stopped)


def set_aside(family: AbstractFamily, given: Any, share: float, seed: int) -> tuple[Target, Target]:
    """Splits the data at random into the part to fit, and this share of it to hold out."""
    if not 0 < share < 1:
        raise InputError(NO_SHARE)
    rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(_HOLDOUT_STREAM,)))
    return family.split(family._checked(given), share, rng)


def fit_alone(
    request: Request, candidates: Sequence[Candidate], moment: float, candidate: Candidate
) -> Result:
    """Fits one of these candidates, sharing nothing with the others, by a deadline at `moment`."""
    return _fit_in(request.problem(candidates, Monitor(Deadline(moment).check)), candidate)


@serial_blas
def _fit_in(problem: Problem, candidate: Candidate) -> Result:
    return report(problem, best_fit(problem, candidate))


def _candidates(
    request: Request, orders: Iterable[int], models: Sequence[ModelLike | None]
) -> dict[tuple[int, int | None], Candidate]:
    """All candidates, keyed by their model's position in the list and the order asked of it."""
    if not isinstance(orders, Iterable):
        raise TypeError(f"orders must be several, such as range(1, {orders} + 1).")
    family = request.family
    orders = sorted({checked_order(order) for order in orders})
    candidates: dict[tuple[int, int | None], Candidate] = {}
    for position, given in enumerate(models):
        model = family._model_for(given, request)
        for order in orders if needs_order(model) else [None]:
            candidates[position, order] = as_candidate(family, model, order)
    if not candidates:
        raise InputError("Give at least one order and one model.")
    return candidates


def _no_worse(problem: Problem, candidate: Candidate, result: Result, lower: Result) -> Result:
    """The result, or the lower order's fit as a point of this candidate, if that scores better."""

    def rank(result: Result) -> tuple[float, float]:
        return sum(result.violations.values()), result.loss

    if rank(result) <= rank(lower):
        return result
    if (point := problem.embedding(candidate, kernel_of(lower.dist))) is None:
        return result
    scored = score(problem, point, None)._replace(compression_error=lower.status is Status.INEXACT)
    optimum = Optimum(point, solver_status(lower.status), lower.history, scored, confirmed=True)
    # A user's function may tell the two forms apart, and the lower status then says nothing.
    slack = _SAME_LOSS * problem.criterion(0).magnitude(lower.loss)
    if not abs(optimum.rank(problem)[1] - lower.loss) <= slack:
        return result
    return min(result, report(problem, optimum), key=rank)
