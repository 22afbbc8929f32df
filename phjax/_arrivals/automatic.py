"""The automatic fit of arrivals, which judges a process by its likelihood and by its queue."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, cast

import numpy as np
from jaxtyping import Float

from phjax._arrivals.data import Arrivals, Trace
from phjax._arrivals.empirical import mean_gap
from phjax._arrivals.kernels import ProcessKernel
from phjax._arrivals.likelihood.terms import LONG_STRETCHES, MOST_OBSERVATIONS
from phjax._arrivals.models import MMPP, MOST_STATES, ErlangHMM, General
from phjax._arrivals.queues import comparison
from phjax._arrivals.queues.loss import queueing
from phjax._arrivals.resampling import in_stretches
from phjax._arrivals.search.renewal import renewal_point
from phjax._durations.automatic.trade_off import TradeOff
from phjax._durations.kernels.continuous import ContinuousKernel
from phjax._durations.targets.sample import Sample
from phjax._engine.descent.loop import SolverStatus
from phjax._engine.kernels import kernel_of
from phjax._engine.models.structure import ModelLike
from phjax._engine.objectives.losses import AbstractLoss
from phjax._engine.results.report import report
from phjax._engine.results.result import Result, bic_of
from phjax._engine.results.status import Status, solver_status
from phjax._engine.results.table import omissions_of
from phjax._engine.search.best_fit import best_fit, made_feasible
from phjax._engine.search.candidate import Candidate, as_candidate
from phjax._engine.search.growth import while_gaining
from phjax._engine.search.monitor import Monitor
from phjax._engine.search.problem import Problem
from phjax._engine.search.refinement import Optimum, refine
from phjax._engine.search.request import Request
from phjax._engine.search.scoring import score
from phjax._jobs.running import Report

# The violation of any constraints, and then a criterion.
Rank = tuple[float, float]
Orders = dict[type, Sequence[int]]

# The orders that each model is tried at, until this many of them in a row have brought no gain.
_FOR_GAPS: Orders = {General: (2, 3, 4), ErlangHMM: (2, 3, 4, 6, 8, 12, 16, 24, 32)}
_FOR_COUNTS: Orders = {General: (1, 2, 3, 4, 5, 6, 8), MMPP: (2, 3, 4, 5, 6, 8)}
_PATIENCE = 2
# The most phases of a process whose gaps depend on each other.
_MOST_DEPENDENT = 32
# Beyond each of these factors between a fit's queue and the trace's, a unit of the factor's
# logarithm costs so many more nats an arrival.
_PRICES_OF_MISS = {comparison.NEAR: 0.5, 1.4: 5.0}
# A search gives the queueing loss the first weight. If the queue is then near and the trace is
# short, one more descent tries the light weight. If it is not near, descents try the heavy one.
_WEIGHT, _LIGHT_WEIGHT, _HEAVY_WEIGHT = 0.3, 0.03, 3.0
_HEAVY_DESCENTS = 2
# This is added to each miss, so that a load which is met now keeps some weight.
_LEAST_MISS = 0.05
# A queue that is unstable counts as so many times too long.
_FARTHEST = 1e12
# Criteria that differ by less than this do not tell two fits apart.
_TIE = 2.0
# The likelihood of long data is fitted on this many stretches of it.
_STRETCHES = 80


class Objective(NamedTuple):
    """One loss, as a problem on the stretches that are fitted, and as one on all the data."""

    fitted: Problem
    whole: Problem


class Contender(NamedTuple):
    """A fit, with its score on all the data.

    Attributes:
        misses: For a trace, the size of the logarithm of the fit's queue over the trace's, at each
            of the usual loads.
    """

    objective: Objective
    optimum: Optimum
    n_parameters: int
    misses: Float[np.ndarray, " loads"] | None

    @property
    def order(self) -> int:
        return self.optimum.point.structure.order

    @property
    def worst_factor(self) -> float | None:
        return None if self.misses is None else float(np.exp(self.misses.max()))

    @property
    def is_near(self) -> bool:
        return (self.worst_factor or 1.0) <= comparison.NEAR


class ArrivalContest:
    """The search of one automatic fit. It can be stopped at any point, and still give a result.

    Args:
        fit_durations: Gives the automatic fit to independent durations.
    """

    def __init__(
        self,
        request: Request,
        max_order: int,
        monitor: Monitor,
        fit_durations: Callable[[Sample], Result],
    ) -> None:
        self._request, self._monitor, self._fit_durations = request, monitor, fit_durations
        self._data = cast(Arrivals, request.target)
        self._part = in_stretches(self._data, MOST_OBSERVATIONS[LONG_STRETCHES], _STRETCHES)
        self._most_order = min(max_order, _MOST_DEPENDENT)
        self._likelihood = self._objective(None)
        self._found: list[Contender] = []
        self._is_independent = False
        self._entered_poisson()

    def search(self) -> bool:
        """Finds the contenders. It returns True, as a job must return something."""
        if not isinstance(self._data, Trace):
            self._by_likelihood(_FOR_COUNTS)
            return True

        # The likelihood alone decides whether the gaps are independent, and how large a model is.
        durations = self._fit_durations(cast(Trace, self._part)._as_durations())
        renewal = min(_renewal_gaps(durations), key=lambda fit: cast(float, fit.bic))
        violations = self._entered_renewal(renewal).optimum.score.violations
        fits = self._by_likelihood(_FOR_GAPS)
        rank, model, leader = min(fits, key=lambda fit: fit[0])

        # Slow bursts hardly move the likelihood, so the queue must agree that there are none.
        is_renewal_best = (sum(violations), cast(float, renewal.bic) - _TIE) <= rank
        if is_renewal_best and not comparison.order_matters(self._data):
            if self._part is not self._data:
                durations = self._fit_durations(self._data._as_durations())
                # A fit that ran out of time must not replace the contenders.
                self._monitor.between_calls()
            self._found = [self._entered_renewal(fit) for fit in _renewal_gaps(durations)]
            self._is_independent = True
        elif not leader.is_near:
            self._for_the_queue(self._data, model, leader.order)
        return True

    def result(self, ended: Report) -> Result:
        """The smallest contender that is about as good as the best, with a table of the sizes."""
        # Each row of the table is better than all that are smaller.
        rows: list[Contender] = []
        for each in sorted(self._found, key=lambda c: (c.order, self._rank(c))):
            if not rows or self._rank(each) < self._rank(rows[-1]):
                rows.append(each)
        violation, least = self._rank(rows[-1])
        ranks = [self._rank(each) for each in rows]
        chosen = next(i for i, rank in enumerate(ranks) if rank <= (violation, least + _TIE))
        table = TradeOff(
            tuple(map(self._reported, rows)),
            [criterion - least for _, criterion in ranks],
            chosen,
            None,
            ended.failures,
            ended.unfinished,
            ended.stopped,
            _queue=[each.worst_factor for each in rows],
        )
        result = table.best()
        return dataclasses.replace(
            result,
            status=Status.INTERRUPTED if ended.was_interrupted else result.status,
            warnings=(*result._warnings_with_kinds, *omissions_of(table)),
            trade_off=table,
        )

    def _by_likelihood(self, orders_of: Orders) -> list[tuple[Rank, type, Contender]]:
        """Fits each model at rising orders, and gives each fit's BIC on the stretches."""
        problem, fits = self._likelihood.fitted, []
        for model, listed in orders_of.items():
            orders = sorted({min(order, self._most_order) for order in listed})

            def fit(step: int, model: type = model, orders: list[int] = orders) -> Rank:
                optimum = best_fit(problem, as_candidate(self._request.family, model, orders[step]))
                contender, size = self._entered(self._likelihood, optimum), len(self._part)
                bic = bic_of(-size * optimum.score.values[0], contender.n_parameters, size)
                fits.append(((sum(optimum.score.violations), bic), model, contender))
                return fits[-1][0]

            list(while_gaining(range(len(orders)), fit, lambda rank: rank, _PATIENCE))
        return fits

    def _for_the_queue(self, trace: Trace, model: ModelLike, order: int) -> None:
        """Adds the queueing loss, and doubles the order while the queue is far and that helps."""
        searched = self._objective(_WEIGHT * queueing(trace))
        while True:
            before = min(self._found, key=self._rank)
            candidate = as_candidate(self._request.family, model, order)
            found = self._entered(searched, best_fit(searched.fitted, candidate))
            # A short trace's queue is partly chance, so the likelihood gets back what it can.
            if found.is_near and self._part is self._data:
                self._onward(found, candidate, _LIGHT_WEIGHT * queueing(trace))

            # More weight on the loads that miss most lowers the worst miss (Lawson 1961).
            weights = np.ones(len(comparison.USUAL_LOADS))
            for _ in range(_HEAVY_DESCENTS):
                if not found.is_near:
                    weights = weights * (cast(np.ndarray, found.misses) + _LEAST_MISS)
                    loss = _HEAVY_WEIGHT * queueing(trace, weights=weights / weights.sum())
                    found = self._onward(found, candidate, loss)

            best = min(self._found, key=self._rank)
            is_stuck = best is before and before.objective is not self._likelihood
            if best.is_near or is_stuck or order == self._most_order:
                return
            model, order = ErlangHMM, min(2 * order, self._most_order)

    def _onward(self, start: Contender, candidate: Candidate, added: AbstractLoss) -> Contender:
        """The contender that a descent from this one leads to, with another queueing loss."""
        objective = self._objective(added)
        optimum = refine(objective.fitted.descents, [start.optimum.point])
        return self._entered(objective, made_feasible(objective.fitted, candidate, optimum))

    def _objective(self, added: AbstractLoss | None) -> Objective:
        """The likelihood, plus any other loss."""
        request, family = self._request, self._request.family
        largest = [as_candidate(family, ErlangHMM, self._most_order)]

        def problem(data: Arrivals) -> Problem:
            own = dataclasses.replace(request, target=data, loss=family.nll(data))
            if added is None:
                return own.problem(largest, self._monitor)
            # It takes its starts from the growth that the likelihood has already been through.
            plain = self._likelihood.fitted if data is self._part else self._likelihood.whole
            return plain.related(dataclasses.replace(own, loss=own.loss + added))

        fitted = problem(self._part)
        return Objective(fitted, fitted if self._part is self._data else problem(self._data))

    def _entered(
        self, objective: Objective, optimum: Optimum, n_parameters: int | None = None
    ) -> Contender:
        """Makes a contender of a fit. Each shape that the search chose counts as a parameter."""
        if n_parameters is None:
            shapes = np.asarray(getattr(optimum.score.kernel, "shapes", ()))
            n_parameters = optimum.point.n_parameters + (len(shapes) if (shapes > 1).any() else 0)
        if objective.whole is not objective.fitted:
            scored, error = (
                score(objective.whole, optimum.point, None),
                optimum.score.compression_error,
            )
            optimum = optimum._replace(score=scored._replace(compression_error=error))
        misses = None
        if isinstance(self._data, Trace):
            ratios = comparison.usual_ratios(cast(ProcessKernel, optimum.score.kernel), self._data)
            misses = abs(np.log(np.minimum(ratios, _FARTHEST)))
        self._found.append(Contender(objective, optimum, n_parameters, misses))
        return self._found[-1]

    def _entered_renewal(self, fit: Result) -> Contender:
        """Makes a contender of a fit to independent gaps."""
        point = renewal_point(kernel_of(fit.dist))
        optimum = Optimum.at(self._likelihood.fitted, point, solver_status(fit.status))
        return self._entered(
            self._likelihood, optimum._replace(history=fit.history), fit.n_parameters
        )

    def _entered_poisson(self) -> Contender:
        """The first contender, which is the answer if there is no time for any other."""
        point = renewal_point(ContinuousKernel.of(np.ones(1), -np.eye(1) / mean_gap(self._data)))
        optimum = Optimum.at(self._likelihood.fitted, point, SolverStatus.CONVERGED)
        return self._entered(self._likelihood, optimum)

    def _rank(self, each: Contender) -> Rank:
        """The violation of any constraints, and then BIC with a charge for a queue that is far."""
        size, scored = len(self._data), each.optimum.score
        worst = 1.0 if self._is_independent else each.worst_factor or 1.0
        charge = sum(price * math.log(max(worst / at, 1)) for at, price in _PRICES_OF_MISS.items())
        charged = -size * (scored.values[0] + charge)
        return sum(scored.violations), bic_of(charged, each.n_parameters, size)

    def _reported(self, each: Contender) -> Result:
        result = report(each.objective.whole, each.optimum, each.n_parameters)
        notes = []
        if self._is_independent:
            notes.append("The gaps show no dependence, so this is a renewal process.")
        elif self._part is not self._data:
            notes.append(
                f"The likelihood was fitted on {len(self._part):,} observations, in {_STRETCHES} "
                "stretches, and the status is that fit's. Every figure is for all the data."
            )
        if isinstance(self._data, Trace):
            notes.append(_queue_note(cast(ProcessKernel, each.optimum.score.kernel), self._data))
        return dataclasses.replace(result, notes=(*result.notes, *notes))


def _renewal_gaps(durations: Result) -> list[Result]:
    """The automatic fit's sizes, without any that has too many branches for an `ErlangHMM`."""
    fits = list(durations.trade_off)
    return [fit for fit in fits if len(getattr(fit.model, "shapes", ())) < MOST_STATES]


def _queue_note(kernel: ProcessKernel, trace: Trace) -> str:
    seen, loads = comparison.usual_lengths(trace).lengths, comparison.USUAL_LOADS
    fitted = seen * comparison.usual_ratios(kernel, trace)

    def listed(values: np.ndarray) -> str:
        return ", ".join(f"{float(f'{value:.3g}'):g}" for value in values[::2])

    return (
        f"With one exponential server at the loads {listed(loads)}, the mean number in the system "
        f"is {listed(fitted)} for the fit, and {listed(seen)} for the trace."
    )
