"""Many orders and structures at once."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from concurrent.futures import Executor
from typing import cast

from phjax._durations.family import DEFAULT_ORDERS
from phjax._engine.data import have_one_unit
from phjax._engine.models.structure import ModelLike
from phjax._engine.objectives.constraints import ConstraintsLike
from phjax._engine.objectives.losses import LossLike
from phjax._engine.results.table import Table, omissions_of
from phjax._engine.search.request import Request, require_untraced
from phjax._engine.solvers.choice import SolverLike
from phjax._engine.sweep import run_sweep, set_aside
from phjax._errors import InputError
from phjax._fitting.families import DataLike, family_for
from phjax._jobs.deadline import Deadline
from phjax._jobs.running import DaskClient
from phjax._jobs.threads import serial_blas
from phjax._jobs.warnings import announce
from phjax._numerics.promotion import promoting


@serial_blas
@promoting
def sweep(
    target: DataLike | None,
    orders: Iterable[int] = DEFAULT_ORDERS,
    models: Sequence[ModelLike] | None = None,
    *,
    loss: LossLike | None = None,
    constraints: ConstraintsLike = (),
    solver: SolverLike | None = None,
    effort: str = "normal",
    seed: int = 0,
    holdout: DataLike | float | None = None,
    executor: Executor | DaskClient | None = None,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> Table:
    """Fit every model at every order.

    For a built-in model that contains its lower orders, a higher order is never worse, but for
    rounding. A candidate that fails is listed in the table and warned about, and spoils no other.
    An exception from your own code is raised as it is.

    Args:
        target: As for `fit`.
        orders: The orders to try. Another `AbstractFamily` has its own default, `orders`.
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
    listed = models if isinstance(models, list | tuple) else [cast(ModelLike | None, models)]
    family = family_for(listed, target, loss)
    if isinstance(holdout, float | int):
        if loss is not None or constraints:
            raise InputError(
                "The loss or constraints were built from all the rows, so none can be set aside. "
                "Split the data yourself, and pass the second part as holdout."
            )
        target, holdout = set_aside(family, target, holdout, seed)
    orders = family.orders if orders is DEFAULT_ORDERS else orders
    request = Request.checked(family, target, loss, constraints, solver, effort, seed)
    held = None if holdout is None else family._held_out(holdout)
    if not have_one_unit(request.target, held):
        raise InputError("The target and the holdout are in different units. Give both one unit=.")
    table = run_sweep(request, orders, listed, deadline, held, executor, progress)
    announce(omissions_of(table))
    return table
