"""The searches of an automatic fit, and the choice among what they find."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Iterator
from typing import cast

import numpy as np

from phjax._checks import MAX_ORDER
from phjax._durations.automatic.classical import best_classical
from phjax._durations.automatic.extensions import Extensions
from phjax._durations.automatic.tail_guard import guarded, needs_guard
from phjax._durations.automatic.trade_off import TradeOff
from phjax._durations.distributions.canonical import to_chain
from phjax._durations.kernels.matrix import PhaseKernel
from phjax._durations.representations.named import CF1, DiscreteCF1
from phjax._durations.search.mixtures.search import DiscreteMixtureSearch, MixtureSearch
from phjax._durations.search.mixtures.spikes import SpikePenalty, least_spreads
from phjax._durations.search.selection import (
    Contender,
    Standing,
    best_of_each_size,
    chosen,
    free_parameters,
)
from phjax._durations.search.structures import Search
from phjax._durations.targets.base import DistributionView
from phjax._durations.targets.coerce import as_distribution_target
from phjax._durations.targets.heaps import Unheaped, heaps_of
from phjax._durations.targets.sample_view import SampleView
from phjax._engine.models.representation import point_of
from phjax._engine.models.structure import Point
from phjax._engine.results.report import report
from phjax._engine.results.result import Result, Status
from phjax._engine.results.table import Record, problems_of
from phjax._engine.search.candidate import as_candidate
from phjax._engine.search.constrained import best_fit, quick_chain_fit
from phjax._engine.search.monitor import Monitor
from phjax._engine.search.problem import Problem
from phjax._engine.search.refinement import Finish
from phjax._engine.search.request import Request
from phjax._engine.search.scoring import score
from phjax._errors import InputError
from phjax._fitting.sweep import DEFAULT_ORDERS, WRAPPED_ORDERS
from phjax._jobs.running import Report
from phjax._numerics.ladder import MAX_STEPS
from phjax.losses import nll

# A density is fitted as closely as this many rows could tell.
_ROWS_OF_A_DENSITY = 10_000.0
# Chains stop growing after this many more phases have brought no gain.
_PATIENCE, _EXTENDED_PATIENCE = 3, 2
_NOTABLE_HEAPS = 0.02
# Discrete chains have no quick kernel.
_LONGEST_DISCRETE_CHAIN = 8


class Contest:
    """What the searches of chains and of mixtures share."""

    def __init__(
        self, request: Request, max_order: int, discrete: bool, extensions: Extensions
    ) -> None:
        self._extended = extensions.families()
        if discrete and self._extended:
            raise InputError(
                "A transform, a delay or a cure needs a continuous fit, not a discrete one."
            )
        if request.target is None:
            raise InputError("auto_fit needs data: durations, a sample or a distribution.")
        as_distribution_target(request.target, "An automatic fit")
        self._view = view = cast(DistributionView, request.reference)
        if view.causes:
            raise InputError(
                "The automatic fit describes times, not causes. Use ph.fit or phjax fit, where BIC "
                "chooses the order if you give none; or leave the causes out."
            )
        self._rows = float(view.n_observations() or _ROWS_OF_A_DENSITY)
        self._cap = min(max_order, MAX_ORDER) if discrete else max_order
        self._family = DiscreteCF1 if discrete else CF1
        longest = min(self._cap, _LONGEST_DISCRETE_CHAIN if discrete else DEFAULT_ORDERS[-1])
        example = point_of(self._family(longest))
        self._original = self._problem = problem = Problem(request, example)
        if problem.has_user_functions or problem.reads_branches:
            raise InputError(
                "auto_fit takes constraints on moments and other built-in figures, but none on "
                "branches or on a function of your own. Find a model without them, and then use "
                "ph.fit(data, result.model, constraints=...)."
            )
        for family in self._extended:
            # A given delay that is too long is refused here.
            as_candidate(family, 1).example().anchored(problem.extent)
        self._notes: list[str] = []
        if isinstance(view, SampleView) and view.n_observations() and not discrete:
            self._spread_heaps(view, example)
        self._penalty = SpikePenalty.of(*self._least_spreads(), self._rows)
        # A chain is no sharper than the Erlang distribution of its order.
        self._longest = (
            longest if discrete else int(min(longest, self._penalty.sharpest_shape() + 1e-6))
        )

    def _spread_heaps(self, view: SampleView, example: Point) -> None:
        """The searches then see a smooth bump, where a fit to the tie would gain without limit."""
        if not len((heaps := heaps_of(view.rows.exact)).places):
            return
        target = Unheaped.of(view, heaps)
        request = dataclasses.replace(self._original.request, target=target, loss=nll(target))
        self._problem = Problem(request, example)
        if (share := heaps.excesses.sum() / self._rows) > _NOTABLE_HEAPS:
            largest = view.rows.exact.values[heaps.places[heaps.excesses.argmax()]]
            self._notes.append(
                f"{share:.0%} of the rows are heaped on single times, most at {largest:.6g}, and "
                "were spread out. No order follows such ties; if they are real, model them apart."
            )

    def can_be_evaluated(self, contender: Contender) -> bool:
        """A mixture's closed forms reach further than the ladder, which its `PH` may rely on."""
        chain, summary = contender.finish.score.kernel, self._problem.summary
        if not isinstance(chain, PhaseKernel):
            return True
        longest = max(summary.times[-1], 1.0) * self._problem.scale
        return bool(1e6 * longest * abs(np.diagonal(chain.dense().generator)).max() < MAX_STEPS)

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
            yield from MixtureSearch(*arguments).contenders(self._spare_for)
            return
        continuous = Problem(self._problem.request, point_of(CF1(1)))
        yield from DiscreteMixtureSearch(*arguments, continuous).contenders(self._spare_for)

    def extended(self, monitor: Monitor) -> Iterator[Contender]:
        """Each family's lowest order first, so that a time limit leaves something of all."""
        search = Search(self._problem, monitor)
        best: dict[int, Contender] = {}
        for order, (index, family) in itertools.product(
            WRAPPED_ORDERS[: self._cap], enumerate(self._extended)
        ):
            if index not in best or order <= best[index].order + _EXTENDED_PATIENCE:
                finish = best_fit(as_candidate(family, order), search)
                yield (found := Contender.of(finish, finish.point.n_parameters, self._rows))
                best[index] = min(best.get(index, found), found, key=lambda each: each.standing)

    def result(self, contenders: list[Contender], ended: Report[str, bool]) -> Result:
        choice, least = chosen(contenders), min(each.standing for each in contenders).criterion
        spare = self._spare_for(choice)
        shown = [
            each for each in best_of_each_size(contenders, spare) if each.order + spare <= self._cap
        ]
        reported = self._guarded if spare else self._reported
        table = TradeOff(
            tuple(map(reported, map(self._on_original, shown))),
            [each.standing.criterion - least for each in shown],
            [each is choice for each in shown].index(True),
            self._classical(least),
            ended.failures,
            ended.unfinished,
            ended.stopped,
        )
        result = table.best()
        note = "The model is the smallest whose fit the data cannot tell from the best one found."
        return dataclasses.replace(
            result,
            status=Status.INTERRUPTED if ended.was_interrupted else result.status,
            notes=(*result.notes, *self._notes, note),
            warnings=(*result.warnings, *problems_of(table)),
            trade_off=table,
        )

    def _spare_for(self, choice: Contender) -> int:
        """The phases that a guard of its tail takes. A guard would break any constraints."""
        view, constraints = self._view, self._problem.request.constraints
        if constraints or choice.order == self._cap or not view.n_observations():
            return 0
        return int(choice.is_phase_type and needs_guard(cast(SampleView, view), choice.finish))

    def _on_original(self, contender: Contender) -> Contender:
        if self._problem is self._original:
            return contender
        finish = contender.finish
        values = score(self._original, finish.point, None).values
        return contender._replace(
            finish=finish._replace(score=finish.score._replace(values=values))
        )

    def _reported(self, contender: Contender) -> Result:
        return report(self._original, contender.finish, contender.n_parameters)

    def _guarded(self, contender: Contender) -> Result:
        if not contender.is_phase_type:
            return self._reported(contender)
        finish = guarded(self._original, cast(SampleView, self._view), contender.finish)
        result = self._reported(contender._replace(finish=finish))
        note = (
            "The tail rests on few rows, so the last phase is a faint slow one that guards against "
            "larger values. The result's model leaves it out."
        )
        return dataclasses.replace(result, notes=(*result.notes, note))

    def _classical(self, least: float) -> Record | None:
        view, rows = cast(DistributionView, self._problem.request.reference), self._rows
        if (fit := best_classical(view, self._problem.step, rows)) is None:
            return None
        loss = fit.loss_on(self._view.nodes(None, self._problem.step))
        # The contenders' counts leave out the atom, which all have alike.
        own = fit.n_parameters - (self._problem.atom > 0)
        observed = view.n_observations() is not None
        loglik = -loss * (rows * float(view.unit_weight) if observed else 1.0)
        behind = Standing.of(0.0, fit.loss, own, rows).criterion - least
        return {
            "model": fit.name,
            "n_parameters": fit.n_parameters,
            "loglik": loglik,
            "behind": behind,
        }
