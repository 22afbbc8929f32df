"""Fits an acyclic structure by way of the best chain, which holds the same distributions."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, cast

from phjax._durations.distributions.canonical import Chain
from phjax._durations.representations.embedding import embedding
from phjax._durations.search.chain_descents import as_point
from phjax._durations.search.chain_growth import ChainGrowth
from phjax._durations.search.traits import is_chain
from phjax._engine.descent.loop import SolverStatus
from phjax._engine.models.structure import Point
from phjax._engine.objectives.likelihood import is_likelihood_alone
from phjax._engine.search.best_fit import NEARLY_FEASIBLE, best_fit, continued_together
from phjax._engine.search.candidate import Candidate
from phjax._engine.search.outcome import Outcome, distinct
from phjax._engine.search.refinement import (
    FINALISTS,
    Optimum,
    Refinement,
    refine,
    refine_best,
    refine_together,
)
from phjax._jobs.blame import unless_refused

if TYPE_CHECKING:
    from phjax._durations.problem import DurationProblem

# A chain is spread out if one phase's mean is this many times the mean of the whole chain.
_FAR_SLOWER = 1e7


def fit_by_chains(problem: DurationProblem, candidate: Candidate) -> Optimum | None:
    """The candidate's best fit, by the first kernel whose result the exact score confirms.

    It is None if the candidate needs a search in its own space after all.
    """
    for growth in problem.chain_growths:
        optimum = _by_one_kernel(growth, candidate)
        if optimum is not None and optimum.confirmed:
            return optimum
    # If even the exact kernel is not confirmed, a user's function may read the phases.
    return None if problem.has_user_functions else optimum


def quick_chain_fit(problem: DurationProblem, candidate: Candidate) -> Optimum | None:
    """The candidate's best fit, or None if the first kernel finds none within the constraints.

    `best_fit` would go on, and may take a hundred times as long where the constraints can only just
    be met.
    """
    if problem.unconstrained is None:
        return best_fit(problem, candidate)
    found = unless_refused(lambda: problem.chain_growths[0].best(candidate.order), None) or []
    near = [each.point for each in found[:FINALISTS] if each.violation <= NEARLY_FEASIBLE]
    starts = [as_point(problem, chain) for chain in near]
    return continued_together([problem], candidate, starts).get(problem) if starts else None


def plain_chain_refinement(growth: ChainGrowth, candidate: Candidate) -> Refinement[Chain] | None:
    """The last descent from the best chains, or None if they need the care of `fit_by_chains`."""
    found = _best_chains(growth, candidate)
    if found[0].status is SolverStatus.INVALID or _is_spread_out(found[0].point):
        return None
    return chain_refinement(growth, candidate, [each.point for each in found[:FINALISTS]], found)


def chain_refinement(
    growth: ChainGrowth,
    candidate: Candidate,
    finalists: Sequence[Chain],
    searched: Sequence[Outcome[Chain]] = (),
) -> Refinement[Chain]:
    """The last descent from these chains, whose end is converted to the candidate's structure."""
    converted = functools.partial(_in_structure, growth.problem, candidate)
    return Refinement(growth.descents, finalists, searched, converted)


def _by_one_kernel(growth: ChainGrowth, candidate: Candidate) -> Optimum | None:
    """The best fit by this growth's kernel, or None if that has no finite value at any start."""
    problem, found = growth.problem, _best_chains(growth, candidate)
    if found[0].status is SolverStatus.INVALID:
        return None
    if problem.request.solver is not None:
        # A solver that the user chose descends in the candidate's own structure.
        points = [each.at(_in_structure(problem, candidate, each.point)) for each in found]
        return refine_best(problem, points)

    finalists = [each.point for each in found[:FINALISTS]]
    (optimum,) = refine_together([chain_refinement(growth, candidate, finalists, found)])
    if optimum.confirmed and optimum.misses_narrowly():
        # The kernel's own error has left a constraint just outside its bounds.
        return refine(problem.descents, [optimum.point])
    if _is_spread_out(found[0].point) and not is_likelihood_alone(problem.request.loss):
        # Weights that go with such rates are tiny, and move freely only as logarithms.
        onward = unless_refused(lambda: refine(problem.descents, [optimum.point]), optimum)
        return min(onward, optimum, key=lambda each: each.rank(problem))
    return optimum


def _best_chains(growth: ChainGrowth, candidate: Candidate) -> list[Outcome[Chain]]:
    """The growth's best chains, and those reached from the user's own start if there is one."""
    found = growth.best(candidate.order)
    is_users_start = candidate.kind is None
    return distinct(found + growth.from_point(candidate.point)) if is_users_start else found


def _in_structure(problem: DurationProblem, candidate: Candidate, chain: Chain) -> Point:
    """The point of the candidate's structure that has the chain's distribution."""
    point = as_point(problem, chain)
    if is_chain(candidate.point.structure):
        return point
    return cast(Point, embedding(candidate.point, point.kernel()))


def _is_spread_out(chain: Chain) -> bool:
    return bool(chain.mean() * chain.rates.min() < 1 / _FAR_SLOWER)
