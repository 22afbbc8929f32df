"""A fit that chooses its own structure and order."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Hashable, Iterator, Mapping
from typing import cast

import numpy as np

from phjax._checks import MAX_BUILT_ORDER, MAX_ORDER, whole_number
from phjax._distributions.canonical import to_chain
from phjax._fitting.fit import uninterrupted
from phjax._fitting.sweep import DEFAULT_ORDERS
from phjax._jobs.deadline import Deadline
from phjax._jobs.running import Report, run_jobs
from phjax._jobs.threads import job_pool, serial_blas
from phjax._kernels.matrix import PhaseKernel
from phjax._representations.base import point_of
from phjax._representations.named import CF1, DiscreteCF1
from phjax._results.classical import best_classical
from phjax._results.groups import Fits, as_fits
from phjax._results.report import report
from phjax._results.result import Result, Status
from phjax._results.table import Record, problems_of
from phjax._results.trade_off import TradeOff
from phjax._results.warnings import announce
from phjax._search.candidate import as_candidate
from phjax._search.constrained import best_fit, quick_chain_fit
from phjax._search.mixtures.search import DiscreteMixtureSearch, MixtureSearch
from phjax._search.mixtures.spikes import SpikePenalty, least_spreads
from phjax._search.monitor import Monitor
from phjax._search.problem import Problem
from phjax._search.refinement import Finish
from phjax._search.request import ConstraintsMaker, Request
from phjax._search.search import Search
from phjax._search.selection import Contender, Standing, best_of_each_size, chosen, free_parameters
from phjax._search.tail_guard import guarded, needs_guard
from phjax._targets.base import DistributionView
from phjax._targets.coerce import TargetLike, as_distribution_target
from phjax._targets.sample_view import SampleView
from phjax.constraints._base import ConstraintsLike

# A density is fitted as closely as this many rows could tell.
_ROWS_OF_A_DENSITY = 10_000.0
# Chains stop growing after this many more phases have brought no gain.
_PATIENCE = 3
# Discrete chains have no quick kernel.
_LONGEST_DISCRETE_CHAIN = 8


@serial_blas
def auto_fit(
    data: TargetLike,
    max_order: int = 1024,
    *,
    constraints: ConstraintsLike = (),
    effort: str = "normal",
    seed: int = 0,
    time_limit: float | None = None,
) -> Result:
    """Find a good phase-type model, choosing its structure and its order.

    It fits short acyclic chains, and Erlang mixtures with any number of branches and any shapes,
    by maximum likelihood. It compares them by Hannan and Quinn's criterion, counting only the
    parameters that are free. Of those within 2 of the best, it takes the lowest order.

    No branch is narrower than rounded or tied times can show. Where the tail rests on few rows,
    `dist` has one more phase than `model`: a faint slow one that guards it. A note then says so.

    Args:
        data: Durations, a `Sample`, or a known distribution, which is fitted as closely as 10,000
            rows could tell. For a `DPH`, pass a discrete target, such as `discretize(counts, 1)`.
        max_order: The most phases, up to 2,048. A discrete fit has at most 256.
        constraints: On moments, or other built-in ones, from `phjax.constraints`.
        effort: "quick", "normal" or "thorough".
        seed: The same seed gives the same fit.
        time_limit: Seconds after which to choose among the fits so far, as Ctrl-C also does.

    Returns:
        The chosen fit. Its `trade_off` holds the best fit at each size, and the best classical
        family.

    Raises:
        ValueError: If the data is only moments, or a constraint holds a function of your own.

    Examples:
        >>> rng = np.random.default_rng(0)
        >>> times = np.append(rng.gamma(2, 0.5, 500), rng.gamma(100, 0.1, 500))
        >>> result = ph.auto_fit(times)
        >>> len(result.model.shapes), result.trade_off.up_to(16).order <= 16 < result.order
        (2, True)
    """
    deadline = Deadline.after(time_limit)
    request = Request.checked(data, None, constraints, None, effort, seed)
    result = run_auto(request, max_order, request.on_lattice, deadline)
    announce(result.warnings)
    return result


def auto_fit_many(
    groups: Mapping[Hashable, TargetLike],
    max_order: int,
    discrete: bool,
    constraints: ConstraintsMaker | None,
    effort: str,
    seed: int,
    time_limit: float | None,
) -> Fits:
    """One group after another, since each uses all cores. The time limit is for them all."""
    deadline, max_order = Deadline.after(time_limit), checked_max_order(max_order)

    def fit(target: TargetLike) -> Result:
        request = Request.for_target(target, None, constraints, None, effort, seed)
        return uninterrupted(run_auto(request, max_order, discrete, Deadline(deadline.moment)))

    jobs = {name: functools.partial(fit, target) for name, target in groups.items()}
    return as_fits(run_jobs(jobs, None, deadline, None, "group"))


def checked_max_order(max_order: int) -> int:
    return whole_number(max_order, "max_order", most=MAX_BUILT_ORDER)


@serial_blas
def run_auto(request: Request, max_order: int, discrete: bool, deadline: Deadline) -> Result:
    contest = _Contest(request, checked_max_order(max_order), discrete)
    monitor, found = Monitor(deadline.check), []

    def collect(contenders: Iterator[Contender]) -> bool:
        for contender in contenders:
            found.append(contender)
        return True

    jobs = {
        "The search of chains": functools.partial(collect, contest.chains(monitor)),
        "The search of mixtures": functools.partial(collect, contest.mixtures(monitor)),
    }
    with job_pool(splitting=True) as pool:
        ended = run_jobs(jobs, pool, deadline, False, "search")
    # However short the time, there is an answer.
    return contest.result(list(found) or [contest.first_chain()], ended)


class _Contest:
    """What the searches of chains and of mixtures share."""

    def __init__(self, request: Request, max_order: int, discrete: bool) -> None:
        if request.target is None:
            raise ValueError("auto_fit needs data: durations, a sample or a distribution.")
        as_distribution_target(request.target, "An automatic fit")
        self._view = view = cast(DistributionView, request.reference)
        self._rows = float(view.n_observations() or _ROWS_OF_A_DENSITY)
        self._cap = min(max_order, MAX_ORDER) if discrete else max_order
        self._family = DiscreteCF1 if discrete else CF1
        longest = min(self._cap, _LONGEST_DISCRETE_CHAIN if discrete else DEFAULT_ORDERS[-1])
        self._problem = problem = Problem(request, point_of(self._family(longest)))
        if problem.has_user_functions or problem.reads_branches:
            raise ValueError(
                "auto_fit takes constraints on moments and other built-in figures, but none on "
                "branches or on a function of your own. Find a model without them, and then use "
                "ph.fit(data, result.model, constraints=...)."
            )
        self._penalty = SpikePenalty.of(*self._least_spreads(), self._rows)
        # A chain is no sharper than the Erlang distribution of its order.
        self._longest = (
            longest if discrete else int(min(longest, self._penalty.sharpest_shape() + 1e-6))
        )

    def _least_spreads(self) -> tuple[np.ndarray, np.ndarray]:
        view, step = self._view, self._problem.step
        if not isinstance(view, SampleView):
            return np.zeros(0), np.zeros(0)
        if step is None:
            return least_spreads(view.rows, self._rows)
        times = np.asarray(view.rough_times().values)
        return times, np.full(len(times), step / 2)

    def chains(self, monitor: Monitor) -> Iterator[Contender]:
        search, best = Search(self._problem, monitor), None
        for order in range(1, self._longest + 1):
            if (finish := quick_chain_fit(as_candidate(self._family, order), search)) is None:
                continue
            yield (found := self._of_chain(finish))
            if best is None or not best.standing.is_near(found.standing, 0.1):
                best = found
            elif order >= best.order + _PATIENCE:
                return

    def first_chain(self) -> Contender:
        return self._of_chain(
            best_fit(as_candidate(self._family, 1), Search(self._problem, Monitor()))
        )

    def _of_chain(self, finish: Finish) -> Contender:
        chain = to_chain(cast(PhaseKernel, finish.score.kernel).dense())
        return Contender.of(finish, free_parameters(chain, self._rows), self._rows)

    def mixtures(self, monitor: Monitor) -> Iterator[Contender]:
        arguments = self._problem, monitor, self._cap, self._rows, self._penalty
        if not self._problem.discrete:
            yield from MixtureSearch(*arguments).contenders()
            return
        continuous = Problem(self._problem.request, point_of(CF1(1)))
        yield from DiscreteMixtureSearch(*arguments, continuous).contenders()

    def result(self, contenders: list[Contender], ended: Report[str, bool]) -> Result:
        shown, choice = best_of_each_size(contenders), chosen(contenders)
        least, reported = min(each.standing for each in contenders).criterion, self._reported
        if self._needs_guard(choice):
            shown, reported = [each for each in shown if each.order < self._cap], self._guarded
        table = TradeOff(
            list(map(reported, shown)),
            [each.standing.criterion - least for each in shown],
            [each.order for each in shown].index(choice.order),
            self._classical(least),
            ended.failures,
            ended.unfinished,
            ended.stopped,
        )
        result = table.best()
        note = (
            "No fit of lower order comes near the best found. The trade-off shows what each costs."
        )
        return dataclasses.replace(
            result,
            status=Status.INTERRUPTED if ended.was_interrupted else result.status,
            notes=(*result.notes, note),
            warnings=(*result.warnings, *problems_of(table)),
            trade_off=table,
        )

    def _needs_guard(self, choice: Contender) -> bool:
        """A guard would break constraints, and needs a phase to spare."""
        view, problem = self._view, self._problem
        if problem.request.constraints or choice.order == self._cap or not view.n_observations():
            return False
        return needs_guard(cast(SampleView, view), choice.finish)

    def _reported(self, contender: Contender) -> Result:
        return report(self._problem, contender.finish, contender.n_parameters)

    def _guarded(self, contender: Contender) -> Result:
        finish = guarded(self._problem, cast(SampleView, self._view), contender.finish)
        result = self._reported(contender._replace(finish=finish))
        note = (
            "The tail rests on few rows, so the last phase is a faint slow one that guards against "
            "larger values. The result's model leaves it out."
        )
        return dataclasses.replace(result, notes=(*result.notes, note))

    def _classical(self, least: float) -> Record | None:
        view, rows = self._view, self._rows
        if (fit := best_classical(view, self._problem.step, rows)) is None:
            return None
        # The contenders' counts leave out the atom, which all have alike.
        own = fit.n_parameters - (self._problem.atom > 0)
        observed = view.n_observations() is not None
        loglik = -fit.loss * (rows * float(view.unit_weight) if observed else 1.0)
        behind = Standing.of(0.0, fit.loss, own, rows).criterion - least
        return {
            "model": fit.name,
            "n_parameters": fit.n_parameters,
            "loglik": loglik,
            "behind": behind,
        }
