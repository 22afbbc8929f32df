"""The main entry point."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from typing import TypeAlias, cast

from phjax._durations.distributions.base import AbstractDistribution
from phjax._durations.distributions.canonical import is_acyclic
from phjax._durations.distributions.phase_type import matrix_kernel
from phjax._durations.kernels.matrix import MatrixKernel
from phjax._durations.remarks.sample_warnings import REJECTED
from phjax._durations.representations import named
from phjax._durations.representations.spaces import Model
from phjax._durations.representations.wrappers import is_family
from phjax._durations.search.structures import Search
from phjax._durations.search.time_scale import scale_of
from phjax._durations.targets.coerce import TargetLike
from phjax._durations.targets.sample import is_observed
from phjax._engine.descent.loop import SolverStatus
from phjax._engine.models.representation import point_of
from phjax._engine.models.structure import Point
from phjax._engine.objectives.constraints import ConstraintsLike
from phjax._engine.objectives.losses import LossLike
from phjax._engine.results.report import report
from phjax._engine.results.result import Result, Status
from phjax._engine.results.table import problems_of
from phjax._engine.search.candidate import Candidate, ModelLike, as_candidate, descend_from
from phjax._engine.search.constrained import best_fit, made_feasible
from phjax._engine.search.monitor import Monitor
from phjax._engine.search.problem import Problem
from phjax._engine.search.refinement import Finish, finish_at
from phjax._engine.search.request import Request
from phjax._engine.solvers.choice import SolverLike
from phjax._errors import InputError
from phjax._fitting.sweep import DEFAULT_ORDERS, WRAPPED_ORDERS, model_for, run_sweep
from phjax._jobs.deadline import Deadline
from phjax._jobs.progress import progress_bar
from phjax._jobs.threads import serial_blas
from phjax._jobs.warnings import announce
from phjax._numerics.promotion import promoting

InitLike: TypeAlias = Result | AbstractDistribution | Model


@serial_blas
@promoting
def fit(
    target: TargetLike | None,
    model: ModelLike | None = None,
    *,
    order: int | None = None,
    loss: LossLike | None = None,
    constraints: ConstraintsLike = (),
    solver: SolverLike | None = None,
    init: InitLike | None = None,
    effort: str = "normal",
    seed: int = 0,
    progress: bool | None = False,
) -> Result:
    """Fit a phase-type distribution; by default, an acyclic one by maximum likelihood.

    It searches over many starts, from the host. Under `jit`, `vmap` or `grad`, use `solve`.
    Ctrl-C returns the best fit so far, with the status "interrupted".

    Args:
        target: Durations, a `Sample`, a `Density`, a frozen scipy distribution, a `PH` or `DPH`,
            or `Moments`. It may be None if the loss says it all.
        model: A representation, or a class of them together with `order`. The default is `CF1`,
            or `DiscreteCF1` for a discrete target. An instance's own values are one of the starts.
        order: The number of phases, from 1 to 256. With no order and no model instance, BIC
            chooses one from 1 to 16; `auto_fit` searches far more widely.
        loss: Any function of a distribution that JAX can differentiate. The default is
            `losses.nll`, or `losses.moments` for `Moments`.
        constraints: From `phjax.constraints`, or your own.
        solver: From `phjax.solvers`, your own, or an optax transformation. It makes the last
            descent, from the starts that the search finds.
        init: A result, distribution or representation to continue from, instead of searching.
            With a named solver, it is the only start. It brings no loss or constraints with it.
        effort: "quick", "normal" or "thorough".
        seed: The same seed gives the same fit.
        progress: Whether to show a progress bar; with None, on a terminal.

    Returns:
        The best fit found, with its figures, its status and any warnings.

    Raises:
        InputError: If the data says nothing of a duration, the loss is not finite at any start, or
            this is called under a JAX transformation.

    Warns:
        FitWarning: For each of the result's `warnings`.

    Examples:
        >>> times = np.random.default_rng(0).weibull(1.5, size=300)
        >>> result = ph.fit(times, order=3)
        >>> result.converged, round(float(result.dist.mean() / times.mean()), 4)
        (True, 1.0)
    """
    request = Request.checked(target, loss, constraints, solver, effort, seed)
    if init is None:
        result = run_fit(request, model, order, Deadline(), progress)
    else:
        result = continue_fit(request, model, order, init)
        if isinstance(init, Result) and (dropped := _dropped(init, loss, request)):
            note = (
                f"The earlier fit's {dropped} did not come with init=: pass that again to keep it."
            )
            result = dataclasses.replace(result, notes=(*result.notes, note))
    announce(result.warnings)
    return result


def _dropped(earlier: Result, loss: LossLike | None, request: Request) -> str:
    """Which parts of an earlier fit's objective have given way to the defaults."""
    gone = {
        "loss": loss is None and set(earlier.terms) != {request.loss.name},
        "constraints": earlier.violations and not request.constraints,
    }
    return " and ".join(part for part, is_gone in gone.items() if is_gone)


def run_fit(
    request: Request,
    model: ModelLike | None,
    order: int | None,
    deadline: Deadline,
    progress: bool | None = False,
) -> Result:
    """After Ctrl-C, the result is the best so far, and says so in its status."""
    model = model_for(request, model)
    if order is None and is_family(model):
        return _choose_order(request, model, deadline, progress)
    candidate = as_candidate(model, order)
    with progress_bar(progress, candidate.order + 1, "order") as show:
        search = Search(Problem(request, candidate.example()), Monitor(deadline.check, show))
        return _reported(candidate, search, lambda: best_fit(candidate, search))


def uninterrupted(result: Result) -> Result:
    """For a fit that is one step of longer work, which Ctrl-C must stop too."""
    if result.status is Status.INTERRUPTED:
        raise KeyboardInterrupt
    return result


def _reported(candidate: Candidate, search: Search, run: Callable[[], Finish]) -> Result:
    problem = search.problem
    try:
        finish = run()
    except KeyboardInterrupt:
        points = filter(None, map(candidate.holding, search.monitor.leaders()))
        finishes = [finish_at(problem, point, SolverStatus.RUNNING) for point in points]
        finishes = [finish for finish in finishes if finish.rank(problem)[1] < math.inf]
        if not finishes:
            raise
        finish = min(finishes, key=lambda finish: finish.rank(problem))
    return report(problem, finish)


def _choose_order(
    request: Request, model: ModelLike, deadline: Deadline, progress: bool | None
) -> Result:
    if not is_observed(request.target):
        raise InputError(
            "Give an order: BIC can choose one only for a sample. "
            "(ph.match_moments finds the least order for up to three moments.)"
        )
    orders = DEFAULT_ORDERS if isinstance(model, type) else WRAPPED_ORDERS
    table = run_sweep(request, orders, [model], Deadline(deadline.moment), progress=progress)
    if table.unfinished:
        deadline.check()
    if len(table) == 0:
        raise (
            KeyboardInterrupt
            if table.unfinished
            else InputError(next(iter(table.failures.values())))
        )
    result, advice = table.best("bic"), []
    if any(warning.startswith(REJECTED) for warning in result.warnings):
        advice.append("ph.auto_fit, or phjax auto, also tries models with many more phases.")
    return dataclasses.replace(
        result,
        status=Status.INTERRUPTED if table.unfinished else result.status,
        warnings=(*result.warnings, *advice, *problems_of(table)),
    )


def continue_fit(
    request: Request, model: ModelLike | None, order: int | None, init: InitLike
) -> Result:
    given = init.model if isinstance(init, Result) else init
    earlier: Point | None = None
    if callable(getattr(given, "dist", None)):
        earlier, dist = point_of(cast(Model, given)), cast(Model, given).dist()
    elif isinstance(given, AbstractDistribution):
        dist = given
    else:
        raise TypeError(
            f"init must be a result, a distribution or a model, not {type(init).__name__}."
        )
    if model is None and earlier is not None and order in (None, dist.order):
        model = cast(Model, given)
    model = _family_of(matrix_kernel(dist, "A start with no model")) if model is None else model
    model = model_for(request, model)
    candidate = as_candidate(model, order or (dist.order if is_family(model) else None))
    point = candidate.start_from(earlier, dist)
    if request.reference is None:
        request = dataclasses.replace(request, start_scale=scale_of(point))
    search = Search(Problem(request, point), Monitor())
    candidate.check(search.problem)

    def descend() -> Finish:
        if request.solver is not None:
            return descend_from(search, [point])
        # Zero weights would stay zero, though this loss or structure may want them.
        starts = [point, point.softened(0.01, 0.0, search.problem.rng())]
        finish = candidate.continue_together([search], starts).get(search)
        return made_feasible(candidate, search, finish or descend_from(search, starts))

    return _reported(candidate, search, descend)


def _family_of(kernel: MatrixKernel) -> type[Model]:
    if is_acyclic(kernel):
        return named.DiscreteCF1 if kernel.discrete else named.CF1
    return named.DiscreteGeneral if kernel.discrete else named.General
