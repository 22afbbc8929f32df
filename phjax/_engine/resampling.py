"""The bootstrap (Efron 1979): the same model refitted to many resamples, in batches."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np
from jaxtyping import ArrayLike

from phjax._checks import whole_number
from phjax._engine.data import Target, rough_length
from phjax._engine.descent.loop import SolverStatus
from phjax._engine.descent.runner import Traces
from phjax._engine.family import AbstractFamily
from phjax._engine.groups import jobs_of_batch
from phjax._engine.models.representation import model_at, point_of, unfrozen
from phjax._engine.models.structure import Model
from phjax._engine.results.estimate import OTHER_DATA
from phjax._engine.results.percentiles import Refit, Replicates
from phjax._engine.results.recipe import Functions, made, unknowns, uses_data
from phjax._engine.results.result import Result
from phjax._engine.search.best_fit import best_fit, continued_together
from phjax._engine.search.candidate import Candidate
from phjax._engine.search.problem import Problem
from phjax._engine.search.refinement import Optimum, refine
from phjax._engine.search.request import ConstraintsMaker, LossMaker, Request, check_makers
from phjax._errors import InputError
from phjax._jobs.blame import unless_refused
from phjax._jobs.deadline import Deadline
from phjax._jobs.running import DaskClient, run_batches

# A batch holds at most this many resamples, and this many rows in all.
_MOST_TOGETHER = 50
_ROWS_TOGETHER = 1_000_000
# An executor is given about this many batches at least, to spread over its workers.
_LEAST_BATCHES = 8
# How far the start of every refit is moved off any boundary.
_SOFTENING_FLOOR = 1e-3
# Arbitrary, and far from the small keys that NumPy gives to the generators that it spawns.
_RESAMPLING_STREAM = 0xB0075712


@dataclasses.dataclass(frozen=True)
class Resampling:
    """The bootstrap of one fitted model: all that is needed to draw and refit its resamples.

    Attributes:
        may_search: Whether a refit that fails may be searched for afresh. That can put the model's
            states in another order, which would spoil a function that tells them apart.
    """

    family: AbstractFamily
    model: Model
    data: Target
    seed: int
    loss: LossMaker | None = None
    constraints: ConstraintsMaker | None = None
    may_search: bool = True

    def run(
        self,
        function: Callable[[Refit], ArrayLike],
        replicates: int,
        executor: Executor | DaskClient | None,
    ) -> Replicates:
        """Refits this many resamples, and returns the function's value at each refit."""
        numbers = range(whole_number(replicates, "replicates", least=20, most=1_000_000))
        whole_number(self.seed, "seed", least=0)
        rows = rough_length(self.data) or 1
        size = min(max(_ROWS_TOGETHER // rows, 1), _MOST_TOGETHER)
        if executor is not None:
            size = min(size, math.ceil(replicates / _LEAST_BATCHES))
        begin = functools.partial(self._begin, Traces())
        parts = [tuple(numbers[first : first + size]) for first in numbers[::size]]
        batches = {part: functools.partial(begin, part) for part in parts}
        refits = run_batches(batches, executor, Deadline(), False, "resample")
        if refits.unfinished:
            raise KeyboardInterrupt
        return Replicates.of(function, refits)

    def _begin(self, traces: Traces, numbers: Sequence[int]) -> list[Callable[[], Refit]]:
        """Does the shared work of one batch, and returns the job that finishes each resample."""
        family, candidate = self.family, Candidate(point_of(self.model))
        # A resample's optimum may lie off a boundary that the fit is on.
        rng = np.random.default_rng(self.seed)
        start = family._problem_type.softened(candidate.point, _SOFTENING_FLOOR, 0.0, rng)
        near_start = Candidate(start)

        def prepare(number: int) -> Problem:
            drawn = family.resample(unfrozen(self.model), self.data, _generator(self.seed, number))
            request = Request.for_target(family, drawn, self.loss, self.constraints, effort="quick")
            return request.problem([near_start], None, traces)

        def together(problems: Sequence[Problem], _: Candidate) -> dict[Problem, Optimum]:
            return continued_together(problems, candidate, [start])

        def finish(problem: Problem, found: Optimum | None) -> Refit:
            # If the shared descent failed, descend alone, and then search afresh. Each way is
            # slower than the last, and surer.
            found = found or unless_refused(lambda: refine(problem.descents, [start]), None)
            if self.may_search and not _is_sound(found):
                found = best_fit(problem, candidate)
            if found is not None and any(found.score.violations):
                raise InputError("The constraints could not be met at this order.")
            if found is None or not _is_sound(found):
                raise InputError("The fit did not converge.")
            return Refit(model_at(found.point), found.score.kernel)

        return jobs_of_batch(numbers, prepare, together, finish)


def _generator(seed: int, number: int) -> np.random.Generator:
    """The random generator of the resample with this number.

    People give one seed both to their simulation and to the bootstrap. NumPy pads a seed with
    zeros, so `default_rng([seed, 0])` would repeat the draws of `default_rng(seed)`, and weight
    each simulated row by its own value.
    """
    stream = np.random.SeedSequence(seed, spawn_key=(_RESAMPLING_STREAM, number))
    return np.random.default_rng(stream)


def _is_sound(optimum: Optimum | None) -> bool:
    """Whether there is a fit that converged, meets its constraints and has a confirmed score."""
    if optimum is None:
        return False
    at_rest = optimum.status is SolverStatus.CONVERGED and not any(optimum.score.violations)
    return at_rest and optimum.confirmed


def makers_of(
    result: Result,
    family: AbstractFamily,
    sample: Target,
    loss: LossMaker | None,
    constraints: ConstraintsMaker | None,
    functions: Functions,
) -> tuple[LossMaker, ConstraintsMaker]:
    """The functions from a resample to its loss and its constraints.

    They are the user's or else the result's own recipe, which may call these `functions`. They are
    checked to give the loss that the result has.
    """
    check_makers(loss, constraints, "resample")
    # Whatever the user has not given must come from the recipe, and must depend on the data.
    recipe = result._recipe
    for name, maker, part in (
        ("loss", loss, recipe.loss),
        ("constraints", constraints, recipe.constraints),
    ):
        if maker is None and (names := unknowns(part)):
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

    functions = {**functions, "family.nll": family.nll}
    given = loss is not None
    loss = loss or functools.partial(made, recipe.loss, functions=functions)
    constraints = constraints or functools.partial(_all_made, recipe.constraints, functions)

    # On the original sample, the makers must give the loss that the result has.
    again = float(Request.for_target(family, sample, loss, constraints).loss(result.dist))
    if not np.isclose(again, result.loss, rtol=1e-6, atol=1e-12):
        mismatch = f"loss= gives {again:.6g} at this fit, whose own loss is {result.loss:.6g}."
        raise InputError(f"{mismatch} It must make the same loss." if given else OTHER_DATA)
    return loss, constraints


def _all_made(parts: Sequence[Any], functions: Functions, sample: Target) -> list[Any]:
    return [made(part, sample, functions) for part in parts]
