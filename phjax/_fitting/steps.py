"""Compares discrete fits at several steps, and the continuous fit."""

from __future__ import annotations

import functools
from collections.abc import Iterable
from concurrent.futures import Executor

import numpy as np

from phjax._checks import positive_number
from phjax._durations.family import DURATIONS
from phjax._durations.representations.named import CF1, DiscreteCF1
from phjax._durations.targets.coerce import TargetLike, as_distribution_target
from phjax._durations.targets.discretize import discretize, step_bounds
from phjax._engine.results.result import Result
from phjax._engine.results.table import Table, TableRow, omissions_of
from phjax._engine.search.candidate import as_candidate
from phjax._engine.search.request import Request, require_untraced
from phjax._engine.sweep import fit_alone
from phjax._jobs.deadline import Deadline
from phjax._jobs.running import DaskClient, run_jobs
from phjax._jobs.warnings import announce
from phjax._numerics.promotion import promoting
from phjax.losses import cdf_area

# By default this many steps are tried, each this share of the one before.
_DEFAULT_STEPS = 6
_STEP_RATIO = 0.6


def _label(step: float | None) -> str:
    return "The continuous fit" if step is None else f"Step {step:g}"


class _StepTable(Table):
    """The table of `sweep_steps`, whose fits can be compared only by their cdf areas."""

    _CRITERIA = ("cdf_area",)

    def _choice_note(self, result: Result, criterion: str) -> str:
        step = getattr(result.dist, "step", None)
        return f"{_label(step)} was chosen by {criterion}."


@promoting
def sweep_steps(
    target: TargetLike,
    order: int,
    steps: Iterable[float] | None = None,
    *,
    tail: float | None = None,
    effort: str = "normal",
    seed: int = 0,
    executor: Executor | DaskClient | None = None,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> Table:
    """Fit `DiscreteCF1` at each step, and `CF1`, and judge all by the cdf area to the target.

    Likelihoods cannot be compared across steps; the area to the undiscretised target can.

    Args:
        target: A sample or a density.
        order: The number of phases.
        steps: By default, six steps up to the upper end of `step_bounds`.
        tail: As for `discretize`.
        effort: "quick", "normal" or "thorough".
        seed: The same seed gives the same fits.
        executor: As for `sweep`.
        time_limit: Seconds after which to return what has finished.
        progress: Whether to show a progress bar; by default, on a terminal.

    Returns:
        A table with the columns `step` and `cdf_area`. The continuous fit has no step.

    Raises:
        InputError: If the target's distribution function is unknown, as for intervals.

    Examples:
        >>> table = ph.sweep_steps([0.9, 1.0, 1.1], order=2, steps=[0.5])
        >>> table.best().dist.step
        0.5
    """
    require_untraced()
    deadline = Deadline.after(time_limit)
    target = as_distribution_target(target, "A sweep over steps")
    area = cdf_area(target)
    if steps is None:
        _, longest = step_bounds(target, order)
        unrounded = longest * _STEP_RATIO ** np.arange(_DEFAULT_STEPS)
        steps = [float(f"{step:.3g}") for step in unrounded]
    longest_first = sorted({positive_number(step, "A step") for step in steps}, reverse=True)

    # The step None stands for the continuous fit.
    jobs = {}
    for step in [*longest_first, None]:
        fitted = target if step is None else discretize(target, step, tail=tail)
        request = Request.checked(DURATIONS, fitted, None, (), None, effort, seed)
        candidate = as_candidate(DURATIONS, CF1 if step is None else DiscreteCF1, order)
        jobs[step] = functools.partial(fit_alone, request, [candidate], deadline.moment, candidate)
    report = run_jobs(jobs, executor, deadline, progress, "step")

    def columns(step: float | None, result: Result) -> TableRow:
        measure = float(area(result.dist))
        # The usual scores cannot be compared across steps, so their columns are emptied.
        return dict.fromkeys(("loglik", "aic", "bic", "loss")) | {"step": step, "cdf_area": measure}

    table = _StepTable(
        tuple(report.done.values()),
        [columns(step, result) for step, result in report.done.items()],
        {_label(step): reason for step, reason in report.failures.items()},
        [_label(step) for step in report.unfinished],
        report.stopped,
    )
    announce(omissions_of(table))
    return table
