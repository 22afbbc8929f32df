"""The searches of an automatic fit, and the choice among what they find."""

from __future__ import annotations

import dataclasses
import functools
import itertools
from collections.abc import Iterator
from typing import cast

import numpy as np

from phjax._checks import MAX_ORDER
from phjax._durations.automatic.any_transform import ManyTransformsProblem
from phjax._durations.automatic.classical import best_classical
from phjax._durations.automatic.extensions import Extensions
from phjax._durations.automatic.tail_guard import guarded, needs_guard
from phjax._durations.automatic.trade_off import TradeOff
from phjax._durations.distributions.canonical import to_chain
from phjax._durations.family import DEFAULT_ORDERS, DURATIONS, WRAPPED_ORDERS
from phjax._durations.kernels.matrix import PhaseKernel
from phjax._durations.losses.likelihood import nll
from phjax._durations.problem import DurationProblem, reference_view
from phjax._durations.representations.named import CF1, DiscreteCF1
from phjax._durations.representations.wrapped_structure import anchored
from phjax._durations.search.acyclic import quick_chain_fit
from phjax._durations.search.mixtures.search import DiscreteMixtureSearch, MixtureSearch
from phjax._durations.search.mixtures.spikes import SpikePenalty, least_spreads
from phjax._durations.search.selection import (
    Contender,
    Rank,
    best_of_each_size,
    chosen,
    free_parameters,
)
from phjax._durations.targets.base import DistributionView
from phjax._durations.targets.coerce import as_distribution_target
from phjax._durations.targets.heaps import Unheaped, heaps_of
from phjax._durations.targets.sample_view import SampleView
from phjax._engine.models.representation import point_of
from phjax._engine.models.structure import ModelLike
from phjax._engine.results.report import report
from phjax._engine.results.result import Result
from phjax._engine.results.status import Status
from phjax._engine.results.table import TableRow, omissions_of
from phjax._engine.search.best_fit import best_fit
from phjax._engine.search.candidate import Candidate, as_candidate
from phjax._engine.search.growth import while_gaining
from phjax._engine.search.monitor import Monitor
from phjax._engine.search.refinement import Optimum
from phjax._engine.search.request import Request
from phjax._engine.search.scoring import score
from phjax._errors import InputError
from phjax._jobs.running import Report
from phjax._numerics.ladder import MAX_STEPS

# A density is fitted as closely as this many rows could tell.
_ROWS_OF_A_DENSITY = 10_000.0
# Plain and extended chains stop growing after this many more phases have brought no gain.
_PATIENCE, _EXTENDED_PATIENCE = 3, 2
# A longer chain gains only if it lowers the criterion by more than this.
_LEAST_GAIN = 0.1
# The result has a note on heaps if they hold more than this share of the rows.
_NOTABLE_HEAPS = 0.02
# Discrete chains have no quick kernel.
_LONGEST_DISCRETE_CHAIN = 8
# The ladder must be able to evaluate a fit at this many times the target's longest time.
_EVALUATION_REACH = 1e6


class Contest:
    """One automatic fit: its three searches, and the choice among their contenders.

    The caller runs `chains`, `mixtures` and `extended`, which yield contenders as they find them,
    and passes those to `result`. The searches see a sample with its heaps spread out, but results
    are scored on the original rows. See "The automatic fit" in docs/method.md.
    """

    def __init__(
        self,
        request: Request,
        max_order: int,
        discrete: bool,
        extensions: Extensions,
        monitor: Monitor,
    ) -> None:
        self._extended = extensions.models()
        if discrete and self._extended:
            raise InputError(
                "A transform, a delay or a cure needs a continuous fit, not a discrete one."
            )
        if request.target is None:
            raise InputError("auto_fit needs data: durations, a sample or a distribution.")
        as_distribution_target(request.target, "An automatic fit")
        self._view = view = cast(DistributionView, reference_view(request))
        if view.causes:
            raise InputError(
                "The automatic fit describes times, not causes. Use ph.fit or phjax fit, where BIC "
                "chooses the order if you give none; or leave the causes out."
            )

        # The problem is set up for the longest chain that may be tried.
        self._rows = float(view.n_observations() or _ROWS_OF_A_DENSITY)
        self._cap = min(max_order, MAX_ORDER) if discrete else max_order
        self._chain = DiscreteCF1 if discrete else CF1
        longest = min(self._cap, _LONGEST_DISCRETE_CHAIN if discrete else DEFAULT_ORDERS[-1])
        largest = [Candidate(point_of(self._chain(longest)))]
        kind = ManyTransformsProblem if len(extensions.names()) > 1 else DurationProblem
        self._original = self._problem = problem = kind(request, largest, monitor)
        if problem.has_user_functions or problem.reads_branches:
            raise InputError(
                "auto_fit takes constraints on moments and other built-in figures, but none on "
                "branches or on a function of your own. Find a model without them, and then use "
                "ph.fit(data, result.model, constraints=...)."
            )
        for model in self._extended:
            # A given delay that is too long is refused here.
            anchored(as_candidate(DURATIONS, model, 1).point, problem.extent)

        # Ties must not draw a spike, so heaps are spread out and sharpness is limited.
        self._notes: list[str] = []
        if isinstance(view, SampleView) and view.n_observations() and not discrete:
            self._spread_heaps(view)
        self._penalty = SpikePenalty.of(*self._least_spreads(), self._rows)
        self._longest = longest
        if not discrete:
            # A chain is no sharper than the Erlang distribution of its order.
            self._longest = int(min(longest, self._penalty.sharpest_shape() + 1e-6))

    def _spread_heaps(self, view: SampleView) -> None:
        """Gives the searches a target in which each heap of tied times is a smooth bump.

        A fit to the tie itself would gain without limit.
        """
        heaps = heaps_of(view.rows.exact)
        if not len(heaps.places):
            return
        target = Unheaped.of(view, heaps)
        request = dataclasses.replace(self._original.request, target=target, loss=nll(target))
        original = self._original
        self._problem = type(original)(request, original.candidates, original.monitor)
        if (share := heaps.excesses.sum() / self._rows) > _NOTABLE_HEAPS:
            largest = view.rows.exact.values[heaps.places[heaps.excesses.argmax()]]
            self._notes.append(
                f"{share:.0%} of the rows are heaped on single times, most at {largest:.6g}, and "
                "were spread out. No order follows such ties; if they are real, model them apart."
            )

    def can_be_evaluated(self, contender: Contender) -> bool:
        """Whether the ladder can evaluate the contender far beyond the target's times.

        A mixture is fitted by closed forms, which reach further than the ladder that its `PH` may
        rely on.
        """
        chain, summary = contender.optimum.score.kernel, self._problem.summary
        if not isinstance(chain, PhaseKernel):
            return True
        longest = max(summary.times[-1], 1.0) * self._problem.scale
        fastest = abs(np.diagonal(chain.dense().generator)).max()
        return bool(_EVALUATION_REACH * longest * fastest < MAX_STEPS)

    def _least_spreads(self) -> tuple[np.ndarray, np.ndarray]:
        """The times that limit a branch's sharpness, and its least standard deviation at each."""
        view, step = self._view, self._problem.step
        if not isinstance(view, SampleView):
            return np.zeros(0), np.zeros(0)
        if step is None:
            return least_spreads(view.rows, self._rows)
        times = np.asarray(view.rough_times().values)
        return times, np.full(len(times), step / 2)

    def chains(self) -> Iterator[Contender]:
        """The best chain of each order, until longer ones bring no gain."""

        def fit(order: int) -> Contender | None:
            found = quick_chain_fit(self._problem, as_candidate(DURATIONS, self._chain, order))
            return None if found is None else self._of_chain(found)

        orders = range(1, self._longest + 1)
        return while_gaining(orders, fit, lambda each: each.rank, _PATIENCE, _LEAST_GAIN)

    def first_chain(self) -> Contender:
        """The exponential fit, with no time limit, for when the searches have found nothing."""
        problem = DurationProblem(self._problem.request, self._problem.candidates)
        return self._of_chain(best_fit(problem, as_candidate(DURATIONS, self._chain, 1)))

    def _of_chain(self, optimum: Optimum) -> Contender:
        chain = to_chain(cast(PhaseKernel, optimum.score.kernel).dense())
        return Contender.of(optimum, free_parameters(chain, self._rows), self._rows)

    def mixtures(self) -> Iterator[Contender]:
        """The best Erlang mixtures, by number of branches and then by size."""
        problem, limits = self._problem, (self._cap, self._rows, self._penalty)
        if not problem.discrete:
            yield from MixtureSearch(problem, *limits).contenders(self._spare_for)
            return
        exponential = [Candidate(point_of(CF1(1)))]
        continuous = DurationProblem(problem.request, exponential, problem.monitor)
        yield from DiscreteMixtureSearch(problem, *limits, continuous).contenders(self._spare_for)

    def extended(self) -> Iterator[Contender]:
        """The best chains with a transform, a delay or a cure, until longer ones bring no gain."""

        def fit(model: ModelLike, order: int) -> Contender:
            found = best_fit(self._problem, as_candidate(DURATIONS, model, order))
            return Contender.of(found, found.point.n_parameters, self._rows)

        orders = WRAPPED_ORDERS[: self._cap]
        growing = [
            while_gaining(orders, functools.partial(fit, m), lambda c: c.rank, _EXTENDED_PATIENCE)
            for m in self._extended
        ]
        # The models take turns, one order each, so that a time limit leaves something of all.
        for _ in orders:
            for contenders in growing:
                yield from itertools.islice(contenders, 1)

    def result(self, contenders: list[Contender], ended: Report[str, bool]) -> Result:
        """The chosen fit, with its trade-off. `ended` tells how the searches ended."""
        choice = chosen(contenders)
        least = min(each.rank for each in contenders).criterion

        # If the choice needs a guard, every size that is shown leaves room for one, and gets one.
        spare = self._spare_for(choice)
        shown = [
            each for each in best_of_each_size(contenders, spare) if each.order + spare <= self._cap
        ]
        reported = self._guarded if spare else self._reported
        table = TradeOff(
            tuple(reported(self._on_original(each)) for each in shown),
            [each.rank.criterion - least for each in shown],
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
            warnings=(*result.warnings, *omissions_of(table)),
            trade_off=table,
        )

    def _spare_for(self, choice: Contender) -> int:
        """The number of phases to leave for a guard of this fit's tail: 1 or 0.

        A fit with constraints gets no guard, which would break them.
        """
        view, constraints = self._view, self._problem.request.constraints
        if constraints or choice.order == self._cap or not view.n_observations():
            return 0
        return int(choice.is_phase_type and needs_guard(cast(SampleView, view), choice.optimum))

    def _on_original(self, contender: Contender) -> Contender:
        """The contender with its loss on the original rows, if heaps were spread out."""
        if self._problem is self._original:
            return contender
        optimum = contender.optimum
        values = score(self._original, optimum.point, None).values
        return contender._replace(
            optimum=optimum._replace(score=optimum.score._replace(values=values))
        )

    def _reported(self, contender: Contender) -> Result:
        return report(self._original, contender.optimum, contender.n_parameters)

    def _guarded(self, contender: Contender) -> Result:
        """The contender's result, with a guard of its tail if it is a phase-type distribution."""
        if not contender.is_phase_type:
            return self._reported(contender)
        optimum = guarded(self._original, cast(SampleView, self._view), contender.optimum)
        result = self._reported(contender._replace(optimum=optimum))
        note = (
            "The tail rests on few rows, so the last phase is a faint slow one that guards against "
            "larger values. The result's model leaves it out."
        )
        return dataclasses.replace(result, notes=(*result.notes, note))

    def _classical(self, least: float) -> TableRow | None:
        """The trade-off's row for the best classical family. `least` is the best criterion."""
        view, rows = cast(DistributionView, self._problem.view), self._rows
        if (fit := best_classical(view, self._problem.step, rows)) is None:
            return None
        loss = fit.loss_on(self._view.nodes(None, self._problem.step))
        # The contenders' counts leave out the atom, which all have alike.
        own = fit.n_parameters - (self._problem.atom > 0)
        observed = view.n_observations() is not None
        loglik = -loss * (rows * float(view.unit_weight) if observed else 1.0)
        behind = Rank.of(0.0, fit.loss, own, rows).criterion - least
        return {
            "model": fit.name,
            "n_parameters": fit.n_parameters,
            "loglik": loglik,
            "behind": behind,
        }
