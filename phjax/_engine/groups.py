"""The same fit for many data sets, whose descents share batches."""

from __future__ import annotations

import collections
import dataclasses
import functools
from collections.abc import Callable, Hashable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any, TypeVar

from phjax._engine.data import rough_length
from phjax._engine.descent.runner import Traces
from phjax._engine.family import AbstractFamily
from phjax._engine.fit import run_fit, uninterrupted
from phjax._engine.models.representation import needs_order
from phjax._engine.models.structure import ModelLike
from phjax._engine.results.groups import Fits, as_fits
from phjax._engine.results.report import report
from phjax._engine.results.result import Result
from phjax._engine.search.best_fit import best_fit, best_fits_together
from phjax._engine.search.candidate import Candidate, as_candidate
from phjax._engine.search.monitor import Monitor
from phjax._engine.search.problem import Problem
from phjax._engine.search.refinement import Optimum
from phjax._engine.search.request import ConstraintsMaker, LossMaker, Request
from phjax._engine.solvers.base import AbstractSolver
from phjax._jobs import threads
from phjax._jobs.blame import deferring_failure, suppressing_refusal
from phjax._jobs.deadline import Deadline
from phjax._jobs.running import DaskClient, run_batches
from phjax._jobs.threads import serial_blas
from phjax._jobs.turns import give_way

Item = TypeVar("Item")
Output = TypeVar("Output")

# Groups make at least this many batches, so that all workers have some and time limits lose little.
_LEAST_BATCHES = 12
# Beyond this, a group's time goes on its rows, and threads share that work better than a batch.
_MOST_ROWS_TOGETHER = 50_000


def jobs_of_batch(
    items: Sequence[Item],
    prepare: Callable[[Item], Problem],
    together: Callable[[Sequence[Problem], Candidate], dict[Problem, Optimum]],
    finish: Callable[[Problem, Optimum | None], Output],
) -> list[Callable[[], Output]]:
    """Does what some groups or resamples can do together, and gives the job that is left of each.

    Args:
        prepare: Makes an item's problem, which has one candidate.
        together: Finds the optima of as many of the problems of one candidate as it can.
        finish: Completes one problem, given its optimum if that was found.
    """
    problems: dict[Candidate, list[Problem]] = collections.defaultdict(list)
    optima: dict[Problem, Optimum] = {}

    def job_for(item: Item) -> Callable[[], Output]:
        give_way()
        problem = prepare(item)
        problems[problem.candidates[0]].append(problem)
        return serial_blas(lambda: finish(problem, optima.get(problem)))

    with serial_blas:
        jobs = [deferring_failure(functools.partial(job_for, item)) for item in items]
        for candidate, own in problems.items():
            # If one item is refused, each goes on alone, and only that one is refused again.
            with suppressing_refusal():
                optima |= together(own, candidate)
    return jobs


@dataclasses.dataclass(frozen=True)
class GroupFit:
    """The fit to make for every group: the arguments of `fit_many` that all groups share."""

    family: AbstractFamily
    model: ModelLike | None
    order: int | None
    loss: LossMaker | None
    constraints: ConstraintsMaker | None
    solver: AbstractSolver | None
    effort: str
    seed: int

    def run(
        self,
        groups: Mapping[Hashable, Any],
        executor: Executor | DaskClient | None,
        deadline: Deadline,
        progress: bool | None,
    ) -> Fits:
        """Divides the groups into batches, and runs those as jobs."""
        names = list(groups)
        size = self._groups_per_batch(groups)

        # Another process cannot be told of an interruption, but it knows when the time is up.
        shared = deadline if executor is None else Deadline(deadline.moment)
        begin = functools.partial(self._begin, shared, Traces())
        parts = [tuple(names[first : first + size]) for first in range(0, len(names), size)]
        batches = {part: functools.partial(begin, [groups[n] for n in part]) for part in parts}
        with threads.job_pool(splitting=len(names) < threads.width(), in_turns=size > 1) as local:
            return as_fits(run_batches(batches, executor or local, deadline, progress, "group"))

    @property
    def _chooses_order(self) -> bool:
        return self.order is None and (self.model is None or needs_order(self.model))

    def _groups_per_batch(self, groups: Mapping[Hashable, Any]) -> int:
        """How many groups share a batch. Only small ones do, with an order and no constraints."""
        if self._chooses_order:
            return 1
        candidate = as_candidate(self.family, self.family._model_for(self.model, None), self.order)
        is_small = all(rough_length(g) <= _MOST_ROWS_TOGETHER for g in groups.values())
        if self.constraints is not None or not is_small:
            return 1
        return min(self.family._batch_size(candidate), max(len(groups) // _LEAST_BATCHES, 1))

    def _begin(
        self, deadline: Deadline, traces: Traces, targets: list[Any]
    ) -> list[Callable[[], Result]]:
        """Does the shared work of one batch, and returns the job that finishes each group."""
        if self._chooses_order:
            return [functools.partial(self._choose_order, deadline, each) for each in targets]
        monitor = Monitor(deadline.check)
        # A group's data may call for another model than the rest.
        candidates: dict[int, tuple[ModelLike, Candidate]] = {}

        def prepare(target: Any) -> Problem:
            request = self._request(target)
            model = self.family._model_for(self.model, request)
            if id(model) not in candidates:
                candidates[id(model)] = model, as_candidate(self.family, model, self.order)
            candidate = candidates[id(model)][1]
            problem = request.problem([candidate], monitor, traces)
            problem.check(candidate)
            return problem

        def finish(problem: Problem, found: Optimum | None) -> Result:
            return report(problem, found or best_fit(problem, problem.candidates[0]))

        return jobs_of_batch(targets, prepare, best_fits_together, finish)

    @serial_blas
    def _choose_order(self, deadline: Deadline, target: Any) -> Result:
        return uninterrupted(run_fit(self._request(target), self.model, None, deadline))

    def _request(self, target: Any) -> Request:
        return Request.for_target(
            self.family, target, self.loss, self.constraints, self.solver, self.effort, self.seed
        )
