"""The same fit for many groups."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from concurrent.futures import Executor
from typing import TypeVar

from phjax._checks import require_x64
from phjax._engine.groups import GroupFit
from phjax._engine.models.structure import ModelLike
from phjax._engine.results.groups import Fits, warnings_of_groups
from phjax._engine.search.effort import effort_level
from phjax._engine.search.request import (
    ConstraintsMaker,
    LossMaker,
    check_makers,
    require_untraced,
)
from phjax._engine.solvers.choice import SolverLike, checked_solver
from phjax._fitting.families import DataLike, family_for
from phjax._jobs.deadline import Deadline
from phjax._jobs.running import DaskClient
from phjax._jobs.threads import serial_blas
from phjax._jobs.warnings import announce
from phjax._numerics.promotion import promoting

Name = TypeVar("Name", bound=Hashable)


@serial_blas
@promoting
def fit_many(
    groups: Mapping[Name, DataLike],
    model: ModelLike | None = None,
    *,
    order: int | None = None,
    loss: LossMaker | None = None,
    constraints: ConstraintsMaker | None = None,
    solver: SolverLike | None = None,
    effort: str = "normal",
    seed: int = 0,
    executor: Executor | DaskClient | None = None,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> Fits:
    """`fit` for each group, on all cores.

    A group that cannot be fitted is named in a warning and in `failures`; the others go on. An
    exception from your own code is raised as it is.

    Args:
        groups: A target for each name.
        model: As for `fit`.
        order: As for `fit`; with none, each group's is chosen by itself.
        loss: A function from a group's target to its loss, such as `ph.losses.cdf_area`.
        constraints: A function from a group's target to its constraints.
        solver: As for `fit`.
        effort: "quick", "normal" or "thorough".
        seed: The same seed gives the same fits.
        executor: As for `sweep`.
        time_limit: Seconds after which to return what has finished, as Ctrl-C also does.
        progress: Whether to show a progress bar; by default, on a terminal.

    Returns:
        A dict of the results, by name.

    Raises:
        TypeError: If `groups` is no dict, or `loss` is a loss and not a function that makes one.

    Examples:
        >>> fits = ph.fit_many({"a": [0.5, 0.5, 8.0], "b": [0.1, 0.4, 5.5]}, order=1)
        >>> {name: round(float(fit.dist.mean()), 6) for name, fit in fits.items()}
        {'a': 3.0, 'b': 2.0}
    """
    require_x64()
    effort_level(effort)
    if not hasattr(groups, "items"):
        raise TypeError("groups must be a dict from each group's name to its data.")
    check_makers(loss, constraints, "group")
    require_untraced()
    solver = None if solver is None else checked_solver(solver)
    targets: dict[Hashable, DataLike] = dict(groups.items())
    family = family_for([model], *list(targets.values())[:1])
    fits = GroupFit(family, model, order, loss, constraints, solver, effort, seed).run(
        targets, executor, Deadline.after(time_limit), progress
    )
    announce(warnings_of_groups(fits))
    return fits
