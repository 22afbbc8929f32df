"""The last descent, checked against the original target and continued while they disagree."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from phjax._representations.structure import Point
from phjax._search.descents import DENSE, GAUSS_NEWTON, Accuracy, Descents
from phjax._search.halving import Schedule
from phjax._search.outcome import Outcome, Place
from phjax._search.problem import Problem
from phjax._search.scoring import Score, confirms, score
from phjax.losses._likelihood import LikelihoodTerm, is_likelihood_alone
from phjax.solvers._base import AbstractSolver
from phjax.solvers._descent import SolverStatus
from phjax.solvers._probes import probed_status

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
        weights = np.array([weight for weight, _ in problem.criterion(None).loss.parts], float)
        loss = float(weights @ self.score.values)
        return (sum(self.score.violations), loss) if np.isfinite(loss) else (np.inf, np.inf)


def finish_at(problem: Problem, point: Point, status: SolverStatus) -> Finish:
    """With no descent."""
    return Finish(point, status, np.zeros(0), score(problem, point, None), confirmed=True)


def refine(
    descents: Descents[Place],
    finalists: Sequence[Place],
    as_point: Callable[[Place], Point],
    searched: Sequence[Outcome[Place]] = (),
) -> Finish:
    """`searched` holds the descents that led to the finalists."""
    problem, history = descents.problem, np.zeros(0)
    level, margin, retries = 0, 0.0, 0
    while True:
        outcome = _last_descent(descents, finalists, Accuracy(level, margin))
        history, finalists = np.append(history, outcome.history), [outcome.point]
        point = as_point(outcome.point)
        scored = score(problem, point, level)
        confirmed = confirms(problem, point, level, scored, outcome.loss)
        miss = max(scored.violations, default=0.0) if outcome.violation == 0 else 0.0
        if confirmed and 0 < miss < NARROW_MISS and retries < _MOST_RETRIES:
            # The solver met the constraints as it saw them, so aim inside by what it cannot see.
            margin, retries = 2 * (margin + miss), retries + 1
        elif confirmed and scored.compression_error and level < _MOST_REFINEMENTS:
            level, margin, retries = level + 1, 0.0, 0
        else:
            break
    if problem.request.solver is None and not problem.request.constraints:
        history = _whole_history(searched, history)
    status = outcome.status
    if not is_likelihood_alone(problem.request.loss):
        usual = point.at_random(problem.summary, problem.rng()).vector
        status = SolverStatus(int(probed_status(problem.criterion(0), point, usual, status)))
    return _made_certain(problem, Finish(point, status, history, scored, confirmed))


def _last_descent(
    descents: Descents[Place], finalists: Sequence[Place], accuracy: Accuracy
) -> Outcome[Place]:
    problem, named = descents.problem, descents.problem.request.solver

    def run(
        points: Sequence[Place], solver: AbstractSolver, max_steps: int, tolerance: float
    ) -> Outcome[Place]:
        return descents(points, Schedule((), max_steps, tolerance), solver, accuracy)[0]

    def continued(best: Outcome[Place], max_steps: int, tolerance: float) -> Outcome[Place]:
        last = run([best.point], DENSE, max_steps, tolerance)
        return last._replace(history=np.append(best.history, last.history))

    if named is not None:
        return run(finalists, named, named.max_steps, named.tolerance)
    solver = descents.default_solver(finalists[0], last=True)
    tolerance = _tolerance(problem, solver)
    best = run(finalists, solver, solver.max_steps, tolerance)
    if solver is GAUSS_NEWTON and best.status is SolverStatus.MAX_STEPS:
        # Gauss-Newton misjudges the curvature where the residuals stay large.
        best = continued(best, DENSE.max_steps, tolerance)
    if problem.discrete and not problem.request.constraints:
        # A discrete model can be exactly right, and is expected to come out so.
        best = continued(best, 300, 1e-15)._replace(status=best.status)
    return best


def _tolerance(problem: Problem, solver: AbstractSolver) -> float:
    """For a large sample, a thousandth of a nat in all."""
    loss = problem.criterion(0).loss
    if solver is GAUSS_NEWTON and not loss.has_cheap_jacobians():
        return 1e-4
    rows = [float(term.nodes.total) for _, term in loss.parts if isinstance(term, LikelihoodTerm)]
    return float(np.clip(1e-3 / max(rows, default=1), 1e-11, solver.tolerance))


def _whole_history(searched: Sequence[Outcome[Place]], last: np.ndarray) -> np.ndarray:
    """The last descent, preceded by the one in the search that led to it."""
    for outcome in searched:
        if np.isclose(outcome.loss, last[0], rtol=1e-7, atol=0):
            return np.append(outcome.history, last)
    return last


def _made_certain(problem: Problem, finish: Finish) -> Finish:
    """Discrete probabilities that are all but 0 or 1 are set there, if it costs nothing."""
    point, old = finish.point, finish.score
    vector = point.structure.made_certain(point.values)
    if problem.request.constraints or np.array_equal(vector, point.vector):
        return finish
    point = point.with_parameters(vector)
    new = score(problem, point, None)._replace(compression_error=old.compression_error)
    certain = finish._replace(point=point, score=new)
    return certain if certain.rank(problem)[1] <= finish.rank(problem)[1] + 1e-12 else finish
