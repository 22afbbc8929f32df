"""Bootstrap intervals, with the refits run in batches."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np

from phjax._checks import whole_number
from phjax._durations.distributions.phase_type import as_distribution
from phjax._durations.kernels.base import Kernel
from phjax._durations.search.structures import Search
from phjax._durations.targets.coerce import TargetLike
from phjax._durations.targets.resampling import resample, resampling_rng, reweighted
from phjax._durations.targets.sample import Sample, sample_view
from phjax._engine.descent.runner import Traces
from phjax._engine.results.estimate import (
    OTHER_DATA,
    Estimand,
    Estimate,
    announced,
    fitted_sample,
    value_at_fit,
)
from phjax._engine.results.percentiles import (
    NOT_CONVERGED,
    Replicates,
    checked_replicates,
    is_sound,
    run_refits,
)
from phjax._engine.results.recipe import made, unknowns, uses_data
from phjax._engine.results.result import Result, recipe_of
from phjax._engine.search.candidate import ModelCandidate, descend_from
from phjax._engine.search.constrained import best_fit
from phjax._engine.search.monitor import Monitor
from phjax._engine.search.problem import Problem
from phjax._engine.search.refinement import Finish
from phjax._engine.search.request import ConstraintsMaker, LossMaker, Request, check_makers
from phjax._errors import InputError
from phjax._jobs.blame import deferring_failure, suppressing_refusal, unless_refused
from phjax._jobs.running import DaskClient
from phjax._jobs.threads import serial_blas

_MOST_TOGETHER, _ROWS_TOGETHER, _LEAST_BATCHES = 50, 1_000_000, 8


@serial_blas
def bootstrap(
    function: Estimand,
    result: Result,
    data: TargetLike,
    *,
    replicates: int = 400,
    level: float = 0.95,
    seed: int = 0,
    loss: LossMaker | None = None,
    constraints: ConstraintsMaker | None = None,
    executor: Executor | DaskClient | None = None,
) -> Estimate:
    """Percentile intervals for any function of the fitted distribution.

    The rows are resampled, and the same model refitted from the estimate. Built-in losses and
    constraints are made again from each resample, wherever they were made from the data; plain
    numbers in them stay. The choice of the order and the structure is taken as given.

    Args:
        function: From a distribution to a number or an array; it need not be differentiable.
        result: A fit, or one from `load_result`.
        data: The sample that it was fitted to.
        replicates: How many resamples.
        level: The nominal coverage.
        seed: For the resampling.
        loss: A function from a sample to its loss, as for `fit_many`. It is needed if the fit's
            loss holds a function of your own, since phjax cannot see what that took from the data.
            A resample has new rows or, if the weights are counts or a delay is estimated, the same
            rows with new weights.
        constraints: The same, for the constraints.
        executor: As for `sweep`. The intervals are the same as without it.

    Returns:
        The estimate, whose warnings count any resamples that were left out.

    Raises:
        InputError: If this is not the data that was fitted, or a function of your own in the loss
            or the constraints has no maker.

    Examples:
        >>> times = np.random.default_rng(0).exponential(2.0, size=200)
        >>> mean = ph.bootstrap(lambda d: d.mean(), ph.fit(times, order=1), times)
        >>> bool(mean.lower < times.mean() < mean.upper)
        True
    """
    sample = fitted_sample(result, data, level)
    replicates = checked_replicates(replicates)
    refit = _Refit(
        sample,
        ModelCandidate(result.model, is_start=True),
        *_makers(result, sample, loss, constraints),
        whole_number(seed, "seed", least=0),
        Traces(),
    )
    value = value_at_fit(function, result.dist)
    size = min(max(_ROWS_TOGETHER // len(sample), 1), _MOST_TOGETHER)
    size = size if executor is None else min(size, math.ceil(replicates / _LEAST_BATCHES))
    refits = run_refits(refit.begin, replicates, size, executor)
    drawn = Replicates.of(lambda kernel: function(as_distribution(kernel)), refits)
    estimate = drawn.estimate(value, level)
    if result.horizon is None:
        estimate = drawn.doubting_runaways(estimate, refits.done, sample_view(sample))
    return announced(function, result, estimate)


def _makers(
    result: Result, sample: Sample, loss: LossMaker | None, constraints: ConstraintsMaker | None
) -> tuple[LossMaker, ConstraintsMaker]:
    """The user's, or else the result's own; checked to give the loss that the result has."""
    check_makers(loss, constraints, "resample")
    recipe = recipe_of(result)
    for name, maker, step in (
        ("loss", loss, recipe.loss),
        ("constraints", constraints, recipe.constraints),
    ):
        if maker is None and (names := unknowns(step)):
            raise InputError(
                f"phjax cannot resample {', '.join(names)} in this fit's {name}, since it cannot "
                f"see what that took from the data. Pass {name}=, a function from a sample to its "
                f"{name}."
            )
    if loss is None and constraints is None and not uses_data(tuple(recipe)):
        raise InputError(
            "Neither the loss nor the constraints were made from this data, so resampling it "
            "would change nothing. Make them from the sample itself, or pass loss=, a function "
            "from a sample to its loss."
        )
    given = loss is not None
    loss = loss or functools.partial(made, recipe.loss)
    constraints = constraints or functools.partial(_all_made, recipe.constraints)
    again = float(Request.for_target(sample, loss, constraints).loss(result.dist))
    if not np.isclose(again, result.loss, rtol=1e-6, atol=1e-12):
        mismatch = f"loss= gives {again:.6g} at this fit, whose own loss is {result.loss:.6g}."
        raise InputError(f"{mismatch} It must make the same loss." if given else OTHER_DATA)
    return loss, constraints


def _all_made(steps: Sequence[Any], sample: Sample) -> list[Any]:
    return [made(step, sample) for step in steps]


@dataclasses.dataclass(frozen=True)
class _Refit:
    sample: Sample
    candidate: ModelCandidate
    loss: LossMaker
    constraints: ConstraintsMaker
    seed: int
    traces: Traces

    @serial_blas
    def begin(self, numbers: Sequence[int]) -> list[Callable[[], Kernel]]:
        """Does what these resamples can do together, and gives what is left of each."""
        start = self.candidate.point.softened(1e-3, 0.0, np.random.default_rng(self.seed))
        searches: list[Search] = []
        finishes: dict[Search, Finish] = {}

        @serial_blas
        def finish(search: Search) -> Kernel:
            found = finishes.get(search) or unless_refused(
                lambda: descend_from(search, [start]), None
            )
            if found is None or not is_sound(found):
                found = best_fit(self.candidate, search)
            if any(found.score.violations):
                raise InputError("The constraints could not be met at this order.")
            if not is_sound(found):
                raise InputError(NOT_CONVERGED)
            return found.score.kernel

        def prepare(number: int) -> Callable[[], Kernel]:
            draw = resample if start.structure.traits.is_regular else reweighted
            drawn = draw(self.sample, resampling_rng(self.seed, number))
            request = Request.for_target(drawn, self.loss, self.constraints, effort="quick")
            searches.append(Search(Problem(request, start, (), self.traces), Monitor()))
            return functools.partial(finish, searches[-1])

        rest = [deferring_failure(functools.partial(prepare, number)) for number in numbers]
        with suppressing_refusal():
            finishes |= self.candidate.continue_together(searches, [start])
        return rest
