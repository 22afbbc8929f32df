"""The same fit for many groups."""

from __future__ import annotations

import functools
from collections.abc import Callable, Hashable, Mapping
from concurrent.futures import Executor
from typing import TypeVar

from phjax._checks import checked_order, require_x64
from phjax._fitting.fit import run_fit, uninterrupted
from phjax._jobs import threads
from phjax._jobs.blame import is_refusal
from phjax._jobs.deadline import Deadline
from phjax._jobs.running import DaskClient, run_jobs
from phjax._jobs.threads import serial_blas
from phjax._results.groups import Fits, as_fits, problems_of_groups
from phjax._results.result import Result
from phjax._results.warnings import announce
from phjax._search.candidate import ModelLike, as_candidate
from phjax._search.effort import effort_level
from phjax._search.request import Request, require_untraced
from phjax._targets.base import AbstractTarget
from phjax._targets.coerce import TargetLike, as_target
from phjax.constraints._base import ConstraintsLike
from phjax.losses._base import AbstractLoss, LossLike
from phjax.solvers._choice import SolverLike, checked_solver

Name = TypeVar("Name", bound=Hashable)


@serial_blas
def fit_many(
    groups: Mapping[Name, TargetLike],
    model: ModelLike | None = None,
    *,
    order: int | None = None,
    loss: Callable[[AbstractTarget], LossLike] | None = None,
    constraints: Callable[[AbstractTarget], ConstraintsLike] | None = None,
    solver: SolverLike | None = None,
    effort: str = "normal",
    seed: int = 0,
    executor: Executor | DaskClient | None = None,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> Fits:
    """`fit` for each group, on all cores. Arguments not listed here are as for `fit` and `sweep`.

    A group that cannot be fitted is named in a warning and in `failures`; the others go on. An
    exception from your own code is raised as it is.

    Args:
        groups: A target for each name.
        loss: A function from a group's target to its loss, such as `ph.losses.cdf_area`.
        constraints: A function from a group's target to its constraints.

    Examples:
        >>> fits = ph.fit_many({"a": [0.5, 0.5, 8.0], "b": [0.1, 0.4, 5.5]}, order=1)
        >>> {name: round(float(fit.dist.mean()), 6) for name, fit in fits.items()}
        {'a': 3.0, 'b': 2.0}
    """
    require_x64()
    effort_level(effort)
    if not hasattr(groups, "items"):
        raise TypeError("groups must be a dict from each group's name to its data.")
    for name, maker in (("loss", loss), ("constraints", constraints)):
        if maker is not None and (not callable(maker) or isinstance(maker, AbstractLoss)):
            raise TypeError(
                f"Each group needs its own {name}: pass a function of the group's target."
            )
    require_untraced()
    solver = None if solver is None else checked_solver(solver)
    if order is not None:
        checked_order(order)
    if model is not None and (order is not None or not isinstance(model, type)):
        as_candidate(model, order)
    deadline = Deadline.after(time_limit)
    shared = deadline if executor is None else Deadline(deadline.moment)
    job = functools.partial(
        _fit_group, model, order, loss, constraints, solver, effort, seed, shared
    )
    jobs: dict[Hashable, Callable[[], Result]] = {
        name: functools.partial(job, target) for name, target in groups.items()
    }
    with threads.job_pool(splitting=len(groups) < threads.width()) as local:
        fits = as_fits(run_jobs(jobs, executor or local, deadline, progress, "group"))
    announce(problems_of_groups(fits))
    return fits


def _fit_group(
    model: ModelLike | None,
    order: int | None,
    loss: Callable[[AbstractTarget], LossLike] | None,
    constraints: Callable[[AbstractTarget], ConstraintsLike] | None,
    solver: SolverLike | None,
    effort: str,
    seed: int,
    deadline: Deadline,
    given: TargetLike,
) -> Result:
    target = as_target(given)
    try:
        own_loss = None if loss is None else loss(target)
        own_constraints = () if constraints is None else constraints(target)
    except ValueError as error:
        if is_refusal(error):
            # It is the group that cannot have this loss, and no fault of the user's function.
            raise ValueError(str(error)) from None
        raise
    request = Request.checked(target, own_loss, own_constraints, solver, effort, seed)
    return uninterrupted(run_fit(request, model, order, deadline))
