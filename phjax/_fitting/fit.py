"""The main entry point."""

from __future__ import annotations

import dataclasses
from typing import TypeAlias

from phjax._durations.distributions.base import AbstractDistribution
from phjax._engine.fit import continue_fit, run_fit
from phjax._engine.models.structure import Model, ModelLike
from phjax._engine.objectives.constraints import ConstraintsLike
from phjax._engine.objectives.losses import LossLike
from phjax._engine.results.result import Result
from phjax._engine.search.request import Request
from phjax._engine.solvers.choice import SolverLike
from phjax._fitting.families import DataLike, family_for
from phjax._jobs.deadline import Deadline
from phjax._jobs.threads import serial_blas
from phjax._jobs.warnings import announce
from phjax._numerics.promotion import promoting

InitLike: TypeAlias = Result | AbstractDistribution | Model


@serial_blas
@promoting
def fit(
    target: DataLike | None,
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
            or `Moments`. It may be None if the loss says it all. For a model of another
            `AbstractFamily`, it is that family's data.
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
    earlier = init.model if isinstance(init, Result) else init
    family = family_for([earlier if model is None else model], target, loss)
    request = Request.checked(family, target, loss, constraints, solver, effort, seed)
    if init is None:
        result = run_fit(request, model, order, Deadline(), progress)
    else:
        result = continue_fit(request, model, order, earlier)
        if isinstance(init, Result) and (dropped := _dropped(init, loss, request)):
            note = (
                f"The earlier fit's {dropped} did not come with init=: pass that again to keep it."
            )
            result = dataclasses.replace(result, notes=(*result.notes, note))
    announce(result._warnings_with_kinds)
    return result


def _dropped(earlier: Result, loss: LossLike | None, request: Request) -> str:
    """Which parts of an earlier fit's objective have given way to the defaults."""
    gone = {
        "loss": loss is None and set(earlier.terms) != {request.loss.name},
        "constraints": earlier.violations and not request.constraints,
    }
    return " and ".join(part for part, is_gone in gone.items() if is_gone)
