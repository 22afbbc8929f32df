"""Searches under constraints, or under terms so heavy that they act as such."""

from __future__ import annotations

from phjax._durations.search.structures import Search
from phjax._engine.descent.loop import SolverStatus
from phjax._engine.descent.solve import NoFiniteStart
from phjax._engine.search.candidate import Candidate
from phjax._engine.search.refinement import Finish, finish_at, refine
from phjax._engine.search.scoring import score
from phjax._jobs.blame import unless_refused

# A point that misses the constraints by no more than this may well lead to one that meets them.
_NEARLY_FEASIBLE = 1e-2
_SETTLED, _FAR_FROM_ZERO = 1e-4, 1e-10


def best_fit(candidate: Candidate, search: Search) -> Finish:
    """With constraints or without."""
    problem = search.problem
    candidate.check(problem)
    if search.unconstrained is None:
        return _unless_stalled(candidate, search, candidate.search(search))
    free = _rescored(candidate, search.unconstrained, search)
    if free is None or any(free.score.violations):
        return made_feasible(candidate, search, _searched(candidate, search, free))
    if free.status is SolverStatus.CONVERGED and free.confirmed:
        return free
    return min(candidate.search(search), free, key=lambda finish: finish.rank(problem))


def quick_chain_fit(candidate: Candidate, search: Search) -> Finish | None:
    """None if the first kernel finds no fit within the constraints. `best_fit` would go on, and
    may take a hundred times as long where they can only just be met."""
    if search.unconstrained is None:
        return best_fit(candidate, search)
    chains = search.chain_searches[0]
    found = unless_refused(lambda: chains.best(candidate.order), None) or []
    starts = [
        chains.descents.as_point(o.point) for o in found[:2] if o.violation <= _NEARLY_FEASIBLE
    ]
    return candidate.continue_together([search], starts).get(search) if starts else None


def made_feasible(candidate: Candidate, search: Search, finish: Finish) -> Finish:
    """A finish that misses the constraints stands only if a search for them alone fails too."""
    if not any(finish.score.violations):
        return finish
    problem, nearest = search.problem, _rescored(candidate, search.feasibility, search)
    if nearest is None or max(nearest.score.violations) > _NEARLY_FEASIBLE:
        return finish
    # A loss that outruns every penalty leaves only the point that met the constraints.
    ran_off = finish.status is SolverStatus.UNBOUNDED
    unfinished = finish_at(
        problem, nearest.point, SolverStatus.UNBOUNDED if ran_off else SolverStatus.MAX_STEPS
    )
    try:
        descended = refine(search.stiff_descents, [nearest.point])
    except NoFiniteStart:
        descended = unfinished
    return next((f for f in (descended, unfinished) if not any(f.score.violations)), finish)


def _searched(candidate: Candidate, search: Search, free: Finish | None) -> Finish:
    try:
        return candidate.search(search)
    except NoFiniteStart:
        if free is None or free.status is not SolverStatus.UNBOUNDED:
            raise
        # The starts were finite, and the descents ran off until they overflowed.
        return free


def _unless_stalled(candidate: Candidate, search: Search, finish: Finish) -> Finish:
    """Past some weight a descent cannot follow a term's valley. That does no harm if the optimum
    has stopped moving by then, which it need not have if one function hides parts of two sizes."""
    problem, tractable = search.problem, search.tractable()
    if tractable is search or finish.status is not SolverStatus.CONVERGED:
        return finish
    lighter = candidate.search(tractable)
    loss, least = finish.rank(problem)[1], lighter.rank(tractable.problem)[1]
    slack = _SETTLED * float(problem.criterion(0).magnitude(loss))
    # A heavy term that cannot come near zero has no narrow valley.
    if loss - least <= slack or abs(loss) > _FAR_FROM_ZERO * problem.usual_loss:
        return finish
    return finish._replace(status=SolverStatus.STALLED)


def _rescored(candidate: Candidate, other: Search, search: Search) -> Finish | None:
    """The best fit of the other search, with its score in this one, unless either has none."""

    def found() -> Finish:
        finish = candidate.search(other)
        scored = score(search.problem, finish.point, None)
        error = finish.score.compression_error
        return finish._replace(score=scored._replace(compression_error=error))

    return unless_refused(found, None)
