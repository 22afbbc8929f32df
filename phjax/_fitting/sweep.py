"""Many orders and structures at once."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Sequence
from concurrent.futures import Executor
from typing import cast

from phjax._checks import checked_order
from phjax._durations.distributions.base import kernel_of
from phjax._durations.losses.likelihood import causes_seen_by, loglik_of
from phjax._durations.representations.competing import with_causes
from phjax._durations.representations.named import CF1, Coxian, DiscreteCF1
from phjax._durations.representations.spaces import Model
from phjax._durations.representations.wrappers import is_family
from phjax._durations.search.structures import Search
from phjax._durations.targets.base import AbstractTarget
from phjax._durations.targets.coerce import TargetLike, as_distribution_target, as_target
from phjax._durations.targets.resampling import split
from phjax._engine.objectives.constraints import ConstraintsLike
from phjax._engine.objectives.losses import LossLike
from phjax._engine.results.report import report, report_embedded
from phjax._engine.results.result import Result
from phjax._engine.results.table import Table, problems_of
from phjax._engine.search.candidate import Candidate, ModelLike, as_candidate
from phjax._engine.search.constrained import best_fit
from phjax._engine.search.monitor import Monitor
from phjax._engine.search.problem import Problem
from phjax._engine.search.request import Request, require_untraced
from phjax._engine.solvers.choice import SolverLike
from phjax._errors import InputError
from phjax._jobs.deadline import Deadline
from phjax._jobs.running import DaskClient, run_jobs
from phjax._jobs.threads import job_pool, serial_blas
from phjax._jobs.warnings import announce
from phjax._numerics.promotion import promoting

DEFAULT_ORDERS = range(1, 17)
# A transform, a delay or a cure does the work of many phases, and has no quick kernel.
WRAPPED_ORDERS = range(1, 7)


@serial_blas
@promoting
def sweep(
    target: TargetLike | None,
    orders: Iterable[int] = DEFAULT_ORDERS,
    models: Sequence[ModelLike] | None = None,
    *,
    loss: LossLike | None = None,
    constraints: ConstraintsLike = (),
    solver: SolverLike | None = None,
    effort: str = "normal",
    seed: int = 0,
    holdout: TargetLike | float | None = None,
    executor: Executor | DaskClient | None = None,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> Table:
    """Fit every model at every order.

    Within a family that contains its lower orders, a higher order is never worse, but for
    rounding. A candidate that fails is listed in the table and warned about, and spoils no other.
    An exception from your own code is raised as it is.

    Args:
        target: As for `fit`.
        orders: The orders to try.
        models: Classes of representation, each tried at every order, or instances, each tried
            once. `HyperErlang` searches over branch structures. The default is `CF1`.
        loss: As for `fit`.
        constraints: As for `fit`.
        solver: As for `fit`.
        effort: "quick", "normal" or "thorough".
        seed: The same seed gives the same fits.
        holdout: A sample to score each fit on, or the share of the target's rows to set aside
            for that at random.
        executor: A `concurrent.futures` executor, or a Dask client, to spread candidates over.
            The results are the same as without it.
        time_limit: Seconds after which to return what has finished, as Ctrl-C also does.
        progress: Whether to show a progress bar; by default, on a terminal.

    Returns:
        A table of the results, whose `best` picks one.

    Raises:
        InputError: If the models mix continuous and discrete time.

    Examples:
        >>> times = np.random.default_rng(0).gamma(3.0, size=500)
        >>> ph.sweep(times, orders=range(1, 6)).best("bic").order
        3
    """
    deadline = Deadline.after(time_limit)
    require_untraced()
    if isinstance(holdout, float | int):
        if loss is not None or constraints:
            raise InputError(
                "The loss or constraints were built from all the rows, so none can be set aside. "
                "Split the data yourself, and pass the second part as holdout."
            )
        target, holdout = split(as_target(cast(TargetLike, target)), holdout, seed)
    request = Request.checked(target, loss, constraints, solver, effort, seed)
    held = None if holdout is None else as_distribution_target(holdout, "A held-out likelihood")
    table = run_sweep(request, orders, models, deadline, held, executor, progress)
    announce(problems_of(table))
    return table


def default_family(discrete: bool, has_causes: bool) -> type[Model]:
    """Causes need an exit from every phase."""
    return DiscreteCF1 if discrete else Coxian if has_causes else CF1


def model_for(request: Request, model: ModelLike | None) -> ModelLike:
    """The default if there is none; and with an exit for each cause that the loss can see."""
    causes = causes_seen_by(request.loss)
    if model is None:
        model = default_family(request.on_lattice, bool(causes))
    return with_causes(model, causes)


def run_sweep(
    request: Request,
    orders: Iterable[int],
    models: Sequence[ModelLike] | None,
    deadline: Deadline,
    holdout: AbstractTarget | None = None,
    executor: Executor | DaskClient | None = None,
    progress: bool | None = False,
) -> Table:
    listed = models if isinstance(models, list | tuple) else [cast(ModelLike | None, models)]
    candidates = _candidates(orders, [model_for(request, model) for model in listed])
    kinds = {candidate.discrete for candidate in candidates.values()}
    if len(kinds) != 1:
        raise InputError(
            "Give at least one order and one model, and not both continuous and discrete ones, "
            "whose likelihoods cannot be compared; ph.sweep_steps compares those."
        )
    tried = {candidate.order for candidate in candidates.values()}
    largest = max(candidates.values(), key=lambda candidate: candidate.order)
    problem = Problem(request, largest.example(), tried)
    if executor is None:
        fit = functools.partial(_fit_in, Search(problem, Monitor(deadline.check)))
    else:
        fit = functools.partial(fit_alone, request, largest, tried, deadline.moment)
    # Low orders first, so that a time limit leaves something of every family.
    queue = sorted(candidates, key=lambda key: candidates[key].order)
    jobs = {key: functools.partial(fit, candidates[key]) for key in queue}
    with job_pool(splitting=True) as local:
        ended = run_jobs(jobs, executor or local, deadline, progress, "fit")

    results: list[Result] = []
    lower: dict[int, Result] = {}
    for key in filter(ended.done.__contains__, candidates):
        (family, _), result = key, ended.done[key]
        if family in lower:
            result = _no_worse(problem, candidates[key], result, lower[family])
        lower[family] = result
        results.append(result)
    columns = [
        {} if holdout is None else {"heldout": loglik_of(holdout, kernel_of(result.dist))}
        for result in results
    ]
    failures = {candidates[key].label: reason for key, reason in ended.failures.items()}
    unfinished = [candidates[key].label for key in ended.unfinished]
    return Table(tuple(results), columns, failures, unfinished, ended.stopped)


def fit_alone(
    request: Request, largest: Candidate, orders: set[int], moment: float, candidate: Candidate
) -> Result:
    """One candidate of several, sharing nothing, by a deadline at this moment."""
    problem = Problem(request, largest.example(), orders)
    return _fit_in(Search(problem, Monitor(Deadline(moment).check)), candidate)


@serial_blas
def _fit_in(search: Search, candidate: Candidate) -> Result:
    return report(search.problem, best_fit(candidate, search))


def _candidates(
    orders: Iterable[int], models: Sequence[ModelLike]
) -> dict[tuple[int, int | None], Candidate]:
    """By the model's place in the list, and the order asked of it."""
    if not isinstance(orders, Iterable):
        raise TypeError(f"orders must be several, such as range(1, {orders} + 1).")
    orders = sorted({checked_order(order) for order in orders})
    return {
        (family, order): as_candidate(model, order)
        for family, model in enumerate(models)
        for order in (orders if is_family(model) else [None])
    }


def _no_worse(problem: Problem, candidate: Candidate, result: Result, lower: Result) -> Result:
    """The lower order's fit with idle phases added, if the family holds it and it scores better."""

    def standing(result: Result) -> tuple[float, float]:
        return sum(result.violations.values()), result.loss

    kernel = kernel_of(lower.dist)
    if standing(result) <= standing(lower) or not kernel.order:
        return result
    point = candidate.embedding(kernel.lengthened(candidate.order))
    if point is None or not problem.is_phase_invariant(candidate.order):
        return result
    return min(result, report_embedded(problem, point, lower), key=standing)
