"""The last descent, checked against the original target and continued while they disagree."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Generic, NamedTuple

import numpy as np
from jaxtyping import Float

from phjax._durations.losses.likelihood import is_likelihood_alone
from phjax._durations.losses.likelihood_term import LikelihoodTerm
from phjax._engine.descent.loop import SolverStatus
from phjax._engine.descent.probes import probed_status
from phjax._engine.models.structure import Point
from phjax._engine.search.descents import DENSE, GAUSS_NEWTON, Descents, Method
from phjax._engine.search.halving import Plan, Schedule, descend_together
from phjax._engine.search.outcome import Outcome, Place
from phjax._engine.search.problem import Problem
from phjax._engine.search.scoring import Score, confirms, score, score_together
from phjax._engine.solvers.base import AbstractSolver

_MOST_REFINEMENTS = 6
_MOST_RETRIES = 2
NARROW_MISS = 1e-3


class Finish(NamedTuple):
    """`confirmed` says that the score bears out the solver's own value of the loss."""

    point: Point
    status: SolverStatus
    history: Float[np.ndarray, " steps"]
    score: Score
    confirmed: bool

    def rank(self, problem: Problem) -> tuple[float, float]:
        """Meeting the constraints comes before the loss."""
        loss = float(problem.weights @ self.score.values)
        return (sum(self.score.violations), loss) if np.isfinite(loss) else (np.inf, np.inf)


def finish_at(problem: Problem, point: Point, status: SolverStatus) -> Finish:
    """With no descent."""
    return Finish(point, status, np.zeros(0), score(problem, point, None), confirmed=True)


class Refinement(Generic[Place]):
    """`searched` holds the descents that led to the finalists."""

    def __init__(
        self,
        descents: Descents[Place],
        finalists: Sequence[Place],
        as_point: Callable[[Place], Point],
        searched: Sequence[Outcome[Place]] = (),
    ) -> None:
        self.problem, self.as_point, self.level = descents.problem, as_point, descents.first_level
        self._descents, self._finalists, self._searched = descents, finalists, searched
        self._history, self._margin, self._retries = np.zeros(0), 0.0, 0

    def plan(self) -> Plan[Place]:
        """The next descent. Its first survivor is the one to score."""
        problem, named = self.problem, self.problem.request.solver
        if named is not None:
            return self._plan(self._finalists, named, named.max_steps, named.tolerance)
        solver = self._descents.default_solver(self._finalists[0], last=True)
        tolerance = _tolerance(problem, solver)

        def polished(outcomes: list[Outcome[Place]]) -> list[Outcome[Place]]:
            best = outcomes[0]
            if solver is GAUSS_NEWTON and best.status is SolverStatus.MAX_STEPS:
                # Gauss-Newton misjudges the curvature where the residuals stay large.
                best = self._continued(best, DENSE.max_steps, tolerance)
            if problem.discrete and not problem.request.constraints:
                # A discrete model can be exactly right, and is expected to come out so.
                best = self._continued(best, 300, 1e-15)._replace(status=best.status)
            return [best]

        return self._plan(self._finalists, solver, solver.max_steps, tolerance).then(polished)

    def after(self, outcome: Outcome[Place], point: Point, scored: Score) -> Finish | None:
        """None if it must descend again."""
        self._history, self._finalists = np.append(self._history, outcome.history), [outcome.point]
        claimed = outcome.loss
        if penalty := point.penalty():
            claimed -= float(self.problem.criterion(0).loss.likelihood_weight()) * penalty
        confirmed = confirms(self.problem, point, self.level, scored, claimed)
        miss = max(scored.violations, default=0.0) if outcome.violation == 0 else 0.0
        if confirmed and 0 < miss < NARROW_MISS and self._retries < _MOST_RETRIES:
            # The solver met the constraints as it saw them, so aim inside by what it cannot see.
            self._margin, self._retries = 2 * (self._margin + miss), self._retries + 1
            return None
        if confirmed and scored.compression_error and self.level < _MOST_REFINEMENTS:
            self.level, self._margin, self._retries = self.level + 1, 0.0, 0
            return None
        return self._finish(Finish(point, outcome.status, self._history, scored, confirmed))

    def _finish(self, finish: Finish) -> Finish:
        problem, point = self.problem, finish.point
        if problem.request.solver is None and not problem.request.constraints:
            finish = finish._replace(history=_whole_history(self._searched, finish.history))
        if not is_likelihood_alone(problem.request.loss):
            usual = point.at_random(problem.summary, problem.rng()).vector
            status = probed_status(problem.criterion(0), point, usual, finish.status)
            finish = finish._replace(status=SolverStatus(int(status)))
        return _made_certain(problem, finish)

    def _plan(
        self, points: Sequence[Place], solver: AbstractSolver, max_steps: int, tolerance: float
    ) -> Plan[Place]:
        method = Method(solver, self.level, self._margin)
        return self._descents.plan(points, Schedule((), max_steps, tolerance), method)

    def _continued(self, best: Outcome[Place], max_steps: int, tolerance: float) -> Outcome[Place]:
        last = descend_together([self._plan([best.point], DENSE, max_steps, tolerance)])[0][0]
        return last._replace(history=np.append(best.history, last.history))


def refine_together(refinements: Sequence[Refinement[Place]]) -> list[Finish]:
    finishes: dict[Refinement[Place], Finish] = {}
    while going := [each for each in refinements if each not in finishes]:
        outcomes = [found[0] for found in descend_together([each.plan() for each in going])]
        fits = [
            (each.problem, each.as_point(outcome.point), each.level)
            for each, outcome in zip(going, outcomes, strict=True)
        ]
        scores = score_together(fits)
        for each, outcome, (_, point, _), scored in zip(going, outcomes, fits, scores, strict=True):
            if (finish := each.after(outcome, point, scored)) is not None:
                finishes[each] = finish
    return [finishes[each] for each in refinements]


def refine(
    descents: Descents[Place], finalists: Sequence[Place], searched: Sequence[Outcome[Place]] = ()
) -> Finish:
    """For one problem."""
    return refine_together([Refinement(descents, finalists, descents.as_point, searched)])[0]


def _tolerance(problem: Problem, solver: AbstractSolver) -> float:
    """For a large sample, a thousandth of a nat in all."""
    loss = problem.criterion(0).loss
    if solver is GAUSS_NEWTON and not loss.has_cheap_jacobians():
        return 1e-4
    if all(term.is_rough for _, term in loss.parts):
        return 1e-7
    rows = [float(term.nodes.total) for _, term in loss.parts if isinstance(term, LikelihoodTerm)]
    return float(np.clip(1e-3 / max(rows, default=1), 1e-11, solver.tolerance))


def _whole_history(searched: Sequence[Outcome[Place]], last: np.ndarray) -> np.ndarray:
    """The last descent, preceded by the one in the search that led to it."""
    for outcome in searched:
        if np.isclose(outcome.loss, last[0], rtol=1e-7, atol=0):
            return np.append(outcome.history, last)
    return last


def _made_certain(problem: Problem, finish: Finish) -> Finish:
    """Probabilities that are all but 0 or 1 are set there, if it costs nothing."""
    point, old = finish.point, finish.score
    vector = point.structure.made_certain(point.values)
    if problem.request.constraints or np.array_equal(vector, point.vector):
        return finish
    point = point.with_parameters(vector)
    new = score(problem, point, None)._replace(compression_error=old.compression_error)
    certain = finish._replace(point=point, score=new)
    return certain if certain.rank(problem)[1] <= finish.rank(problem)[1] + 1e-10 else finish
