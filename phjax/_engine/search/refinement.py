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
# The finest level of compression that a fit goes on to.
_FINEST_LEVEL = 6
# How often, at one level, a descent aims further inside a constraint that it narrowly missed.
_MOST_RETRIES = 2

# How far the starts of a user's solver are moved off any boundary, and their random stream.
_SOFTENING_FLOOR = 0.01
_SOFTENING_JITTER = 0.05
_SOFTENING_STREAM = 4

# The further descent of a model that may fit its target exactly.
_EXACT_FIT_STEPS = 300
_EXACT_FIT_TOLERANCE = 1e-15

# The tolerances of a last descent: by Gauss-Newton with dear Jacobians, and on rough terms alone.
_DEAR_JACOBIAN_TOLERANCE = 1e-4
_ROUGH_TOLERANCE = 1e-7

# Losses within this share of each other mark where one descent took over from another.
_SAME_LOSS = 1e-7
# Moving a fit onto a boundary may raise its loss by this much.
_HARDENING_SLACK = 1e-10


class Optimum(NamedTuple):
    """Where the last descent of a fit ended, with its exact score there.

    `confirmed` says that the score bears out the solver's own value of the loss. `level` is that of
    the compression on which the descent ended.
    """

    point: Point
    status: SolverStatus
    history: Float[np.ndarray, " steps"]
    score: Score
    confirmed: bool
    level: int = 0

    @classmethod
    def at(cls, problem: Problem, point: Point, status: SolverStatus) -> Optimum:
        """The optimum for a point that is only scored, with no descent."""
        return cls(point, status, np.zeros(0), score(problem, point, None), confirmed=True)

    def rank(self, problem: Problem) -> tuple[float, float]:
        """The key that sorts optima best first: by total violation, and then by loss."""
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
        self.problem = descents.problem
        self.level = descents.first_level
        self.as_point = as_point or descents.as_point
        self._descents, self._finalists, self._searched = descents, finalists, searched
        self._history = np.zeros(0)
        # How far inside the constraints the next descent aims, and how often that has been raised.
        self._margin = 0.0
        self._retries = 0

    def race(self) -> Race[Place]:
        """Sets up the next descent. Its first survivor is the one to score."""
        problem, named = self.problem, self.problem.request.solver
        if named is not None:
            return self._race(self._finalists, named, named.max_steps, named.tolerance)
        solver = self._descents.default_solver(self._finalists[0], is_last=True)
        tolerance = _tolerance(problem, solver, self.level)

        def polished(outcomes: list[Outcome[Place]]) -> list[Outcome[Place]]:
            """Descends on from the best outcome, where the first solver may have left a gain."""
            best = outcomes[0]
            if solver is GAUSS_NEWTON and best.status is SolverStatus.MAX_STEPS:
                # Gauss-Newton misjudges the curvature where the residuals stay large.
                best = self._continued(best, DENSE.max_steps, tolerance)
            if problem.may_be_exact and not problem.request.constraints:
                exact = self._continued(best, _EXACT_FIT_STEPS, _EXACT_FIT_TOLERANCE)
                best = exact._replace(status=best.status)
            return [best]

        return self._race(self._finalists, solver, solver.max_steps, tolerance).then(polished)

    def judge(self, outcome: Outcome[Place], point: Point, scored: Score) -> Optimum | None:
        """Compares a descent's outcome with its exact score.

        Returns the optimum, or None if another descent is needed, which `race` will then set up.
        """
        problem = self.problem
        self._history = np.append(self._history, outcome.history)
        self._finalists = [outcome.point]

        # The solver's loss includes any penalty of the space, and the score does not.
        claimed = outcome.loss
        if penalty := point.structure.space().penalty(point.vector):
            claimed -= float(problem.criterion(0).loss.likelihood_weight() * penalty)
        confirmed = confirms(problem, point, self.level, scored, claimed)

        # If the solver met the constraints as it saw them, aim inside by what it cannot see.
        miss = max(scored.violations, default=0.0) if outcome.violation == 0 else 0.0
        if confirmed and 0 < miss < NARROW_MISS and self._retries < _MOST_RETRIES:
            self._margin = 2 * (self._margin + miss)
            self._retries += 1
            return None

        # If the fit has exploited the compression of its target, go on with a finer one.
        if confirmed and scored.compression_error and self.level < _FINEST_LEVEL:
            self.level += 1
            self._margin, self._retries = 0.0, 0
            return None

        # This descent was the last. What remains is to settle its history and its status.
        history, status = self._history, outcome.status
        if problem.request.solver is None and not problem.request.constraints:
            history = _whole_history(self._searched, history)
        if not is_likelihood_alone(problem.request.loss):
            # Any other loss may be flat or unbounded here, which the loop takes for convergence.
            usual = problem.at_random(point, problem.rng()).vector
            status = SolverStatus(int(probed_status(problem.criterion(0), point, usual, status)))
        optimum = Optimum(point, status, history, scored, confirmed, self.level)
        return _hardened_if_free(problem, optimum)

    def _race(
        self, places: Sequence[Place], solver: AbstractSolver, max_steps: int, tolerance: float
    ) -> Race[Place]:
        schedule = Schedule((), max_steps, tolerance)
        return self._descents.race(places, schedule, solver, self.level, self._margin)

    def _continued(self, best: Outcome[Place], max_steps: int, tolerance: float) -> Outcome[Place]:
        """Descends on from this outcome by BFGS, and joins the two histories."""
        last = run_races([self._race([best.point], DENSE, max_steps, tolerance)])[0][0]
        return last._replace(history=np.append(best.history, last.history))


def refine_together(refinements: Sequence[Refinement[Place]]) -> list[Optimum]:
    """Descends, scores and judges, in rounds, until every refinement has its optimum."""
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
        for index, point in enumerate(finalists):
            rng = problem.rng(point.structure.order, _SOFTENING_STREAM)
            finalists[index] = problem.softened(point, _SOFTENING_FLOOR, _SOFTENING_JITTER, rng)
    return refine_together([Refinement(problem.descents, finalists, found)])[0]


def confirmed_optima(refinements: Sequence[Refinement]) -> dict[Problem, Optimum]:
    """Each problem's optimum, but for those that need more care than a batch can give."""
    pairs = zip(refinements, refine_together(refinements), strict=True)
    return {
        each.problem: optimum
        for each, optimum in pairs
        if optimum.confirmed and not optimum.misses_narrowly()
    }


def _tolerance(problem: Problem, solver: AbstractSolver, level: int) -> float:
    """The tolerance of a last descent at this level of compression."""
    loss = problem.criterion(level).loss
    if solver is GAUSS_NEWTON and not loss.has_cheap_jacobians():
        return _DEAR_JACOBIAN_TOLERANCE
    terms = [term for _, term in loss.parts]
    if all(term.is_rough for term in terms):
        return _ROUGH_TOLERANCE
    likelihoods = [term for term in terms if isinstance(term, AbstractLikelihoodTerm)]
    return min((term.tolerance(solver.tolerance) for term in likelihoods), default=solver.tolerance)


def _whole_history(searched: Sequence[Outcome[Place]], last: np.ndarray) -> np.ndarray:
    """The history of the last descent, preceded by that of the search's descent that led to it."""
    for outcome in searched:
        if np.isclose(outcome.loss, last[0], rtol=_SAME_LOSS, atol=0):
            return np.append(outcome.history, last)
    return last


def _hardened_if_free(problem: Problem, optimum: Optimum) -> Optimum:
    """Moves the optimum onto any boundary that it has all but reached, if that costs nothing."""
    point = problem.hardened(optimum.point)
    if problem.request.constraints or np.array_equal(point.vector, optimum.point.vector):
        return optimum
    scored = score(problem, point, None)._replace(compression_error=optimum.score.compression_error)
    hardened = optimum._replace(point=point, score=scored)
    is_free = hardened.rank(problem)[1] <= optimum.rank(problem)[1] + _HARDENING_SLACK
    return hardened if is_free else optimum
