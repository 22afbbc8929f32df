"""The same fit for many groups."""

from __future__ import annotations

import collections
import dataclasses
import functools
import operator
from collections.abc import Callable, Hashable, Mapping
from concurrent.futures import Executor
from typing import TypeVar

from phjax._checks import require_x64
from phjax._durations.losses.likelihood import causes_seen_by
from phjax._durations.representations.named import CF1
from phjax._durations.representations.wrappers import is_family
from phjax._durations.search.structures import Search
from phjax._durations.targets.coerce import TargetLike
from phjax._engine.descent.runner import Traces
from phjax._engine.results.groups import Fits, as_fits, problems_of_groups
from phjax._engine.results.report import report
from phjax._engine.results.result import Result
from phjax._engine.search.candidate import Candidate, ModelLike, as_candidate
from phjax._engine.search.constrained import best_fit
from phjax._engine.search.effort import effort_level
from phjax._engine.search.monitor import Monitor
from phjax._engine.search.problem import Problem
from phjax._engine.search.refinement import Finish
from phjax._engine.search.request import (
    ConstraintsMaker,
    LossMaker,
    Request,
    check_makers,
    require_untraced,
)
from phjax._engine.solvers.choice import SolverLike, checked_solver
from phjax._fitting.fit import run_fit, uninterrupted
from phjax._fitting.sweep import model_for
from phjax._jobs import threads
from phjax._jobs.blame import deferring_failure, suppressing_refusal
from phjax._jobs.deadline import Deadline
from phjax._jobs.running import DaskClient, run_batches
from phjax._jobs.threads import serial_blas
from phjax._jobs.turns import give_way
from phjax._jobs.warnings import announce
from phjax._numerics.promotion import promoting

Name = TypeVar("Name", bound=Hashable)

# So that every worker has some, and a time limit loses little.
_LEAST_BATCHES = 12
# Beyond this, a group's time goes on its rows, and threads share that work better than a batch.
_MOST_ROWS_TOGETHER = 50_000


@serial_blas
@promoting
def fit_many(
    groups: Mapping[Name, TargetLike],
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
    candidate = None
    if order is not None or not (model is None or is_family(model)):
        candidate = as_candidate(CF1 if model is None else model, order)

    deadline = Deadline.after(time_limit)
    shared = deadline if executor is None else Deadline(deadline.moment)
    fit = _GroupFit(model, order, loss, constraints, solver, effort, seed, shared, Traces())
    targets: dict[Hashable, TargetLike] = dict(groups.items())
    names, size = list(targets), 1
    if candidate is not None and constraints is None and all(map(_is_small, targets.values())):
        size = min(candidate.batch_size, max(len(names) // _LEAST_BATCHES, 1))
    parts = [tuple(names[first : first + size]) for first in range(0, len(names), size)]
    batches = {
        part: functools.partial(fit.begin, [targets[name] for name in part]) for part in parts
    }
    with threads.job_pool(splitting=len(names) < threads.width(), in_turns=size > 1) as local:
        fits = as_fits(run_batches(batches, executor or local, deadline, progress, "group"))
    announce(problems_of_groups(fits))
    return fits


def _is_small(target: TargetLike) -> bool:
    return operator.length_hint(target) <= _MOST_ROWS_TOGETHER


@dataclasses.dataclass(frozen=True)
class _GroupFit:
    """The arguments of `fit_many`, which are the same for all groups."""

    model: ModelLike | None
    order: int | None
    loss: LossMaker | None
    constraints: ConstraintsMaker | None
    solver: SolverLike | None
    effort: str
    seed: int
    deadline: Deadline
    traces: Traces

    @serial_blas
    def begin(self, targets: list[TargetLike]) -> list[Callable[[], Result]]:
        """Does what these groups can do together, and gives what is left of each fit."""
        if self.order is None and (self.model is None or is_family(self.model)):
            return [functools.partial(self._choose_order, target) for target in targets]
        monitor = Monitor(self.deadline.check)
        candidates: dict[Hashable, Candidate] = {}
        searches: dict[Candidate, list[Search]] = collections.defaultdict(list)
        finishes: dict[Search, Finish] = {}

        @serial_blas
        def finish(candidate: Candidate, search: Search) -> Result:
            return report(search.problem, finishes.get(search) or best_fit(candidate, search))

        def prepare(target: TargetLike) -> Callable[[], Result]:
            give_way()
            request = self._request(target)
            kind = request.on_lattice, causes_seen_by(request.loss)
            if kind not in candidates:
                candidates[kind] = as_candidate(model_for(request, self.model), self.order)
            candidate = candidates[kind]
            search = Search(Problem(request, candidate.example(), (), self.traces), monitor)
            candidate.check(search.problem)
            searches[candidate].append(search)
            return functools.partial(finish, candidate, search)

        rest = [deferring_failure(functools.partial(prepare, target)) for target in targets]
        for candidate, own in searches.items():
            # If one group fails, each goes on alone, and that one fails again.
            with suppressing_refusal():
                finishes |= candidate.search_together(own)
        return rest

    def _choose_order(self, target: TargetLike) -> Result:
        return uninterrupted(run_fit(self._request(target), self.model, None, self.deadline))

    def _request(self, target: TargetLike) -> Request:
        return Request.for_target(
            target, self.loss, self.constraints, self.solver, self.effort, self.seed
        )
