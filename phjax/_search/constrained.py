"""Searches under constraints: they may hold by themselves, or be hard to meet at all."""

from __future__ import annotations

from phjax._jobs.blame import unless_refused
from phjax._search.candidate import Candidate
from phjax._search.refinement import Finish, finish_at, refine
from phjax._search.scoring import score
from phjax._search.search import Search
from phjax.solvers._descent import SolverStatus
from phjax.solvers._solve import NoFiniteStart

# A point that misses the constraints by no more than this may well lead to one that meets them.
_NEARLY_FEASIBLE = 1e-2


def best_fit(candidate: Candidate, search: Search) -> Finish:
    """With constraints or without."""
    problem = search.problem
    candidate.check(problem)
    if search.unconstrained is None:
        return candidate.search(search)
    free = _rescored(candidate, search.unconstrained, search)
    if free is None or any(free.score.violations):
        return made_feasible(candidate, search, candidate.search(search))
    if free.status is SolverStatus.CONVERGED and free.confirmed:
        return free
    return min(candidate.search(search), free, key=lambda finish: finish.rank(problem))


def made_feasible(candidate: Candidate, search: Search, finish: Finish) -> Finish:
    """A finish that misses the constraints stands only if a search for them alone fails too."""
    if not any(finish.score.violations):
        return finish
    problem, nearest = search.problem, _rescored(candidate, search.feasibility, search)
    if nearest is None or max(nearest.score.violations) > _NEARLY_FEASIBLE:
        return finish
    try:
        descended = refine(search.stiff_descents, [nearest.point])
    except NoFiniteStart:
        return finish
    unfinished = finish_at(problem, nearest.point, SolverStatus.MAX_STEPS)
    return next((f for f in (descended, unfinished) if not any(f.score.violations)), finish)


def _rescored(candidate: Candidate, other: Search, search: Search) -> Finish | None:
    """The best fit of the other search, with its score in this one, unless either has none."""

    def found() -> Finish:
        finish = candidate.search(other)
        scored = score(search.problem, finish.point, None)
        error = finish.score.compression_error
        return finish._replace(score=scored._replace(compression_error=error))

    return unless_refused(found, None)
