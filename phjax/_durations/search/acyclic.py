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

# A phase's mean, over that of its chain.
_FAR_SLOWER = 1e7


def fit_by_chains(problem: DurationProblem, candidate: Candidate) -> Optimum | None:
    """None if the candidate needs a search in its own space after all."""
    for growth in problem.chain_growths:
        optimum = _by_one_kernel(growth, candidate)
        if optimum is not None and optimum.confirmed:
            return optimum
    # If even the exact kernel is not confirmed, a user's function may read the phases.
    return None if problem.has_user_functions else optimum


def quick_chain_fit(problem: DurationProblem, candidate: Candidate) -> Optimum | None:
    """None if the first kernel finds no fit within the constraints. `best_fit` would go on, and
    may take a hundred times as long where they can only just be met."""
    if problem.unconstrained is None:
        return best_fit(problem, candidate)
    found = unless_refused(lambda: problem.chain_growths[0].best(candidate.order), None) or []
    near = [each.point for each in found[:FINALISTS] if each.violation <= NEARLY_FEASIBLE]
    starts = [as_point(problem, chain) for chain in near]
    return continued_together([problem], candidate, starts).get(problem) if starts else None


def plain_chain_refinement(growth: ChainGrowth, candidate: Candidate) -> Refinement[Chain] | None:
    """That of the best chains, unless they need the care that `fit_by_chains` takes."""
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
    converted = functools.partial(_in_structure, growth.problem, candidate)
    return Refinement(growth.descents, finalists, searched, converted)


def _by_one_kernel(growth: ChainGrowth, candidate: Candidate) -> Optimum | None:
    """None if this kernel has no finite value at any start."""
    problem, found = growth.problem, _best_chains(growth, candidate)
    if found[0].status is SolverStatus.INVALID:
        return None
    if problem.request.solver is not None:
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
    found = growth.best(candidate.order)
    is_users_start = candidate.kind is None
    return distinct(found + growth.from_point(candidate.point)) if is_users_start else found


def _in_structure(problem: DurationProblem, candidate: Candidate, chain: Chain) -> Point:
    point = as_point(problem, chain)
    if is_chain(candidate.point.structure):
        return point
    return cast(Point, embedding(candidate.point, point.kernel()))


def _is_spread_out(chain: Chain) -> bool:
    return bool(chain.mean() * chain.rates.min() < 1 / _FAR_SLOWER)
