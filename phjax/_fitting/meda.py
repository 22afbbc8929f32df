"""Schmickler's MEDA, as Lang (1994, section 3.2.2) describes it."""

from __future__ import annotations

import dataclasses

import numpy as np

from phjax import constraints, losses
from phjax._checks import checked_order, whole_number
from phjax._durations.distributions.closed_moments import erlang_order, johnson_order
from phjax._durations.family import DURATIONS
from phjax._durations.problem import DurationProblem
from phjax._durations.representations.mixtures import HyperErlang, mixture_point
from phjax._durations.search.branches import by_mean
from phjax._durations.search.mixtures.growth import BranchGrowth
from phjax._durations.search.mixtures.mixture import Mixture
from phjax._durations.targets.base import TargetView, view_of
from phjax._durations.targets.coerce import TargetLike, as_distribution_target
from phjax._durations.targets.sample_view import SampleView
from phjax._engine.models.representation import point_of
from phjax._engine.models.structure import Point
from phjax._engine.results.report import report
from phjax._engine.results.result import Result
from phjax._engine.search.best_fit import made_feasible
from phjax._engine.search.candidate import Candidate
from phjax._engine.search.outcome import Outcome
from phjax._engine.search.refinement import refine
from phjax._engine.search.request import Request, require_untraced
from phjax._errors import InputError
from phjax._jobs.threads import serial_blas
from phjax._jobs.warnings import WarningKind, announce, of_kind
from phjax._numerics.promotion import promoting

# The relative error that is allowed in each of the three moments.
_MOMENT_TOLERANCE = 1e-8
# More branches are kept only if they bring the area below this share of the best so far.
_WORTH_A_BRANCH = 0.99
# Moments within this share of those of a single value are taken for that value's.
_ROUNDING = 1e-9


@serial_blas
@promoting
def meda(
    target: TargetLike,
    max_order: int = 32,
    *,
    max_branches: int = 4,
    jump: float = 0.05,
    effort: str = "normal",
    seed: int = 0,
) -> Result:
    """An Erlang mixture with the target's first three moments and the least cdf area.

    Branches are added one by one. Each time, their orders are relaxed to real shapes, optimised,
    rounded both ways, and refitted. The moments are held to a relative 1e-8.

    Args:
        target: A sample or a density.
        max_order: The cap on the total number of phases.
        max_branches: The cap on the number of branches.
        jump: Tied values with at least this share of a sample are reported in the warnings.
        effort: As for `fit`.
        seed: As for `fit`.

    Returns:
        A fit of `HyperErlang`.

    Raises:
        InputError: If three moments need more than `max_order` phases.

    Examples:
        >>> sample = ph.aalborg.sample("W2")
        >>> result = ph.meda(sample, max_order=5)
        >>> max(ph.goodness_of_fit(result, sample).moment_errors) <= 1e-8
        True
    """
    require_untraced()
    target, cap = as_distribution_target(target, "MEDA"), checked_order(max_order)
    width = whole_number(max_branches, "max_branches", least=2, most=16)
    held = constraints.moments(target, 3, rtol=_MOMENT_TOLERANCE)
    request = Request.checked(DURATIONS, target, losses.cdf_area(target), held, None, effort, seed)
    sharpest = _sharpest_branch(view_of(target), cap)
    problem = DurationProblem(request, [Candidate(point_of(HyperErlang((sharpest,))))])
    growth = BranchGrowth(problem, cap)
    # One branch cannot match three moments, so this one is only a parent for mixtures of two.
    mean = problem.summary.mean * problem.summary.unit
    growth.found[1] = [Mixture(np.ones(1), np.array([float(sharpest)]), np.array([mean]))]

    # For each number of branches, find real shapes, and race all the ways to round them.
    best: list[Outcome[Point]] = []
    for count in range(2, min(width, cap - sharpest + 1) + 1):
        rounded = [each for one in growth.grown(count) for each in one.roundings(cap, sharpest)]
        points = [mixture_point(each.shapes, each.weights, each.means) for each in rounded]
        outcomes = problem.descents(points, problem.effort.schedule(len(points), 3 * count))
        if not best or outcomes[0].rank() < (best[0].violation, _WORTH_A_BRANCH * best[0].merit):
            best = outcomes

    # A race meets the moments only loosely, so its winner may have all its weight on one branch. No
    # descent from there meets them exactly, so `made_feasible` then looks for another start.
    winner = by_mean(best[0].point)
    optimum = made_feasible(problem, Candidate(winner), refine(problem.descents, [winner]))
    result = report(problem, optimum)
    jumps = of_kind(WarningKind.DATA, _jumps(view_of(target), jump))
    result = dataclasses.replace(result, warnings=(*result.warnings, *jumps))
    announce(result._warnings_with_kinds)
    return result


def _sharpest_branch(view: TargetView, cap: int) -> int:
    """The order n* that one branch needs for three moments to be matched (Johnson, Theorem 1)."""
    mean, second, third = view.moments(3)
    # These are the moments of the positive part, scaled to a mean of 1.
    second = second / mean**2 * (1 - view.atom())
    third = third / mean**3 * (1 - view.atom()) ** 2
    if not (second > 1 + _ROUNDING and third > second**2 * (1 + _ROUNDING)):
        raise InputError(
            "The target has only one positive value, and no Erlang mixture matches that."
        )
    order = erlang_order(second, third) or johnson_order(second, third)
    if order >= cap:
        raise InputError(f"Matching three moments needs max_order={order + 1} or more, not {cap}.")
    return order


def _jumps(view: TargetView, least_share: float) -> list[str]:
    """The warning about tied values that hold at least this share of a sample, if any do."""
    if not isinstance(view, SampleView):
        return []
    times, weights = view.rows.exact
    shares = weights / view.rows.total
    large = (shares >= least_share) & ((weights > 1) | (view.n_observations() is None))
    if not np.any(large):
        return []
    jumps = ", ".join(f"{s:.1%} at {t:g}" for t, s in zip(times[large], shares[large], strict=True))
    return [f"The data's cdf has large jumps, which a continuous fit can only smooth: {jumps}."]
