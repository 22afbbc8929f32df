"""The last descent, checked against the original target and continued while they disagree."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Generic, NamedTuple

import numpy as np
from jaxtyping import Float

from phjax._engine.descent.loop import SolverStatus
from phjax._engine.descent.probes import probed_status
from phjax._engine.models.structure import Point
from phjax._engine.objectives.likelihood import AbstractLikelihoodTerm, is_likelihood_alone
from phjax._engine.search.descents import DENSE, GAUSS_NEWTON, Descents
from phjax._engine.search.halving import Race, Schedule, run_races
from phjax._engine.search.outcome import Outcome, Place
from phjax._engine.search.scoring import Score, confirms, score, score_together
from phjax._engine.solvers.base import AbstractSolver

if TYPE_CHECKING:
    from phjax._engine.search.problem import Problem

# How many of a search's best fits descend to the end.
FINALISTS = 2
# A constraint that is missed by less than this was met, as far as the solver could see.
NARROW_MISS = 1e-3
_MOST_LEVELS = 6
_MOST_RETRIES = 2
_SOFTENING_STREAM = 4


class Optimum(NamedTuple):
    """Where the last descent of a fit ended, with its exact score there.

    `confirmed` says that the score bears out the solver's own value of the loss.
    """

    point: Point
    status: SolverStatus
    history: Float[np.ndarray, " steps"]
    score: Score
    confirmed: bool

    @classmethod
    def at(cls, problem: Problem, point: Point, status: SolverStatus) -> Optimum:
        """For a point that is only scored, with no descent."""
        return cls(point, status, np.zeros(0), score(problem, point, None), confirmed=True)

    def rank(self, problem: Problem) -> tuple[float, float]:
        """Meeting the constraints comes before the loss."""
        loss = float(problem.weights @ self.score.values)
        return (sum(self.score.violations), loss) if np.isfinite(loss) else (np.inf, np.inf)

    def misses_narrowly(self) -> bool:
        """Whether the error of an inexact kernel may have left a constraint just unmet."""
        return 0 < max(self.score.compressed_violations, default=0) < NARROW_MISS


class Refinement(Generic[Place]):
    """One problem's way from its finalists to an optimum that its exact score confirms.

    It alternates between `race` and `judge`. `refine_together` takes many problems through those in
    step, so that their descents share batches.

    Args:
        searched: The descents that led to the finalists, for the result's history.
        as_point: Converts the winner to the candidate's structure, if it has another.
    """

    def __init__(
        self,
        descents: Descents[Place],
        finalists: Sequence[Place],
        searched: Sequence[Outcome[Place]] = (),
        as_point: Callable[[Place], Point] | None = None,
    ) -> None:
        self.problem, self.level = descents.problem, descents.first_level
        self.as_point = as_point or descents.as_point
        self._descents, self._finalists, self._searched = descents, finalists, searched
        self._history, self._margin, self._retries = np.zeros(0), 0.0, 0

    def race(self) -> Race[Place]:
        """The next descent. Its first survivor is the one to score."""
        problem, named = self.problem, self.problem.request.solver
        if named is not None:
            return self._race(self._finalists, named, named.max_steps, named.tolerance)
        solver = self._descents.default_solver(self._finalists[0], is_last=True)
        tolerance = _tolerance(problem, solver)

        def polished(outcomes: list[Outcome[Place]]) -> list[Outcome[Place]]:
            best = outcomes[0]
            if solver is GAUSS_NEWTON and best.status is SolverStatus.MAX_STEPS:
                # Gauss-Newton misjudges the curvature where the residuals stay large.
                best = self._continued(best, DENSE.max_steps, tolerance)
            if problem.may_be_exact and not problem.request.constraints:
                best = self._continued(best, 300, 1e-15)._replace(status=best.status)
            return [best]

        return self._race(self._finalists, solver, solver.max_steps, tolerance).then(polished)

    def judge(self, outcome: Outcome[Place], point: Point, scored: Score) -> Optimum | None:
        """The optimum, or None if it must descend again."""
        problem = self.problem
        self._history, self._finalists = np.append(self._history, outcome.history), [outcome.point]
        claimed = outcome.loss
        if penalty := point.structure.space().penalty(point.vector):
            claimed -= float(problem.criterion(0).loss.likelihood_weight() * penalty)
        confirmed = confirms(problem, point, self.level, scored, claimed)

        # If the solver met the constraints as it saw them, aim inside by what it cannot see.
        miss = max(scored.violations, default=0.0) if outcome.violation == 0 else 0.0
        if confirmed and 0 < miss < NARROW_MISS and self._retries < _MOST_RETRIES:
            self._margin, self._retries = 2 * (self._margin + miss), self._retries + 1
            return None

        # If the fit has exploited the compression of its target, go on with a finer one.
        if confirmed and scored.compression_error and self.level < _MOST_LEVELS:
            self.level, self._margin, self._retries = self.level + 1, 0.0, 0
            return None

        history, status = self._history, outcome.status
        if problem.request.solver is None and not problem.request.constraints:
            history = _whole_history(self._searched, history)
        if not is_likelihood_alone(problem.request.loss):
            # Any other loss may be flat or unbounded here, which the loop takes for convergence.
            usual = problem.at_random(point, problem.rng()).vector
            status = SolverStatus(int(probed_status(problem.criterion(0), point, usual, status)))
        return _hardened_if_free(problem, Optimum(point, status, history, scored, confirmed))

    def _race(
        self, places: Sequence[Place], solver: AbstractSolver, max_steps: int, tolerance: float
    ) -> Race[Place]:
        schedule = Schedule((), max_steps, tolerance)
        return self._descents.race(places, schedule, solver, self.level, self._margin)

    def _continued(self, best: Outcome[Place], max_steps: int, tolerance: float) -> Outcome[Place]:
        last = run_races([self._race([best.point], DENSE, max_steps, tolerance)])[0][0]
        return last._replace(history=np.append(best.history, last.history))


def refine_together(refinements: Sequence[Refinement[Place]]) -> list[Optimum]:
    optima: dict[Refinement[Place], Optimum] = {}
    while going := [each for each in refinements if each not in optima]:
        outcomes = [found[0] for found in run_races([each.race() for each in going])]
        fits = [
            (each.problem, each.as_point(outcome.point), each.level)
            for each, outcome in zip(going, outcomes, strict=True)
        ]
        scores = score_together(fits)
        for each, outcome, (_, point, _), scored in zip(going, outcomes, fits, scores, strict=True):
            if (optimum := each.judge(outcome, point, scored)) is not None:
                optima[each] = optimum
    return [optima[each] for each in refinements]


def refine(descents: Descents[Place], finalists: Sequence[Place]) -> Optimum:
    """The optimum that these starts lead to, for one problem and with no search."""
    return refine_together([Refinement(descents, finalists)])[0]


def refine_best(problem: Problem, found: list[Outcome[Point]], count: int = FINALISTS) -> Optimum:
    """The optimum that the first few of a search's fits lead to."""
    finalists = [outcome.point for outcome in found[:count]]
    if problem.request.solver is not None:
        # The user's solver makes the last descent in earnest, and needs room to move.
        finalists = [
            problem.softened(p, 0.01, 0.05, problem.rng(p.structure.order, _SOFTENING_STREAM))
            for p in finalists
        ]
    return refine_together([Refinement(problem.descents, finalists, found)])[0]


def confirmed_optima(refinements: Sequence[Refinement]) -> dict[Problem, Optimum]:
    """Each problem's optimum, but for those that need more care than a batch can give."""
    pairs = zip(refinements, refine_together(refinements), strict=True)
    return {
        each.problem: optimum
        for each, optimum in pairs
        if optimum.confirmed and not optimum.misses_narrowly()
    }


def _tolerance(problem: Problem, solver: AbstractSolver) -> float:
    """For a large sample, a thousandth of a nat in all."""
    loss = problem.criterion(0).loss
    if solver is GAUSS_NEWTON and not loss.has_cheap_jacobians():
        return 1e-4
    terms = [term for _, term in loss.parts]
    if all(term.is_rough for term in terms):
        return 1e-7
    rows = [float(t.observations()) for t in terms if isinstance(t, AbstractLikelihoodTerm)]
    return float(np.clip(1e-3 / max(rows, default=1), 1e-11, solver.tolerance))


def _whole_history(searched: Sequence[Outcome[Place]], last: np.ndarray) -> np.ndarray:
    """The last descent, preceded by the one in the search that led to it."""
    for outcome in searched:
        if np.isclose(outcome.loss, last[0], rtol=1e-7, atol=0):
            return np.append(outcome.history, last)
    return last


def _hardened_if_free(problem: Problem, optimum: Optimum) -> Optimum:
    """The optimum on any boundary that it has all but reached, if that costs nothing."""
    point = problem.hardened(optimum.point)
    if problem.request.constraints or np.array_equal(point.vector, optimum.point.vector):
        return optimum
    scored = score(problem, point, None)._replace(compression_error=optimum.score.compression_error)
    hardened = optimum._replace(point=point, score=scored)
    return hardened if hardened.rank(problem)[1] <= optimum.rank(problem)[1] + 1e-10 else optimum
