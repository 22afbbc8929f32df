"""A candidate's best fit, with the care that constraints and very heavy terms need.

The functions for many problems at once give only those fits that need no such care. Their callers
send the rest through `best_fit`, so a batch never changes a result.
"""

from __future__ import annotations

from collections.abc import Sequence

from phjax._engine.descent.loop import SolverStatus
from phjax._engine.descent.solve import NoFiniteStart
from phjax._engine.models.structure import Point
from phjax._engine.search.candidate import Candidate
from phjax._engine.search.growth import grow_together
from phjax._engine.search.problem import Problem
from phjax._engine.search.refinement import Optimum, confirmed_optima, refine
from phjax._engine.search.scoring import score
from phjax._jobs.blame import unless_refused

# A point that misses the constraints by no more than this may well lead to one that meets them.
NEARLY_FEASIBLE = 1e-2
# An optimum has stopped moving if a heavier term changes its loss by less than this share.
_SETTLED = 1e-4
# A loss above this share of its size at random models is not near zero.
_FAR_FROM_ZERO = 1e-10


def best_fit(problem: Problem, candidate: Candidate) -> Optimum:
    """Searches for the candidate's best fit, first without the constraints if there are any."""
    problem.check(candidate)
    if problem.unconstrained is None:
        return _unless_stalled(problem, candidate, problem.search(candidate))

    # Constraints often do not bind, and a search without them is far quicker.
    free = _rescored(problem.unconstrained, candidate, problem)
    if free is not None and not any(free.score.violations):
        if free.status is SolverStatus.CONVERGED and free.confirmed:
            return free
        return min(problem.search(candidate), free, key=lambda optimum: optimum.rank(problem))

    try:
        found = problem.search(candidate)
    except NoFiniteStart:
        if free is None or free.status is not SolverStatus.UNBOUNDED:
            raise
        # The starts were finite, and the descents ran off until they overflowed.
        found = free
    return made_feasible(problem, candidate, found)


def best_fits_together(problems: Sequence[Problem], candidate: Candidate) -> dict[Problem, Optimum]:
    """Does `best_fit` for many problems that differ only in their data.

    A problem that needs more care than a batch can give is left out of the answer.
    """
    growths = []
    for problem in problems:
        needs_care = problem.unconstrained is not None or problem.tractable() is not problem
        if not needs_care and (growth := problem.growth(candidate)) is not None:
            growths.append(growth)
    grow_together(growths, candidate.order)
    if any(growth.problem.request.solver is not None for growth in growths):
        return {}
    refinements = (growth.problem.refinement_of_growth(candidate) for growth in growths)
    return confirmed_optima([each for each in refinements if each is not None])


def continued_together(
    problems: Sequence[Problem], candidate: Candidate, starts: Sequence[Point]
) -> dict[Problem, Optimum]:
    """The optima that these starts lead to on each problem, with no search."""
    return confirmed_optima([problem.refinement_from(candidate, starts) for problem in problems])


def made_feasible(problem: Problem, candidate: Candidate, found: Optimum) -> Optimum:
    """Returns the fit that was found or, if it misses the constraints, one that meets them.

    A fit that misses the constraints stands only if a search for them alone fails too.
    """
    if not any(found.score.violations):
        return found

    # Look for any point that meets the constraints, whatever its loss.
    nearest = _rescored(problem.feasibility, candidate, problem)
    if nearest is None or max(nearest.score.violations) > NEARLY_FEASIBLE:
        return found

    # A loss that outruns every penalty leaves only the point that met the constraints.
    ran_off = found.status is SolverStatus.UNBOUNDED
    status = SolverStatus.UNBOUNDED if ran_off else SolverStatus.MAX_STEPS
    unfinished = Optimum.at(problem, nearest.point, status)

    # Lower the loss from that point, with a penalty stiff enough to stay near the constraints.
    try:
        descended = refine(problem.stiff_descents, [nearest.point])
    except NoFiniteStart:
        descended = unfinished
    for optimum in (descended, unfinished):
        if not any(optimum.score.violations):
            return optimum
    return found


def _unless_stalled(problem: Problem, candidate: Candidate, found: Optimum) -> Optimum:
    """Returns the optimum, marked as stalled if a very heavy term may have stopped it short.

    Past some weight a descent cannot follow a term's valley. So the fit counts as stalled if its
    loss is near zero, and yet clearly above the least loss of the sum with that term made lighter.
    """
    tractable = problem.tractable()
    if tractable is problem or found.status is not SolverStatus.CONVERGED:
        return found
    _, loss = found.rank(problem)
    _, lighter_loss = tractable.search(candidate).rank(tractable)
    slack = _SETTLED * float(problem.criterion(0).magnitude(loss))
    # A heavy term that cannot come near zero has no narrow valley.
    if loss - lighter_loss <= slack or abs(loss) > _FAR_FROM_ZERO * problem.usual_loss:
        return found
    return found._replace(status=SolverStatus.STALLED)


def _rescored(other: Problem, candidate: Candidate, problem: Problem) -> Optimum | None:
    """The best fit of the other problem, with its score in this one, unless either has none."""

    def found() -> Optimum:
        optimum = other.search(candidate)
        scored = score(problem, optimum.point, None)
        error = optimum.score.compression_error
        return optimum._replace(score=scored._replace(compression_error=error))

    return unless_refused(found, None)
