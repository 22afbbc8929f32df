"""Scores a fit by itself: on the original rows, by an exact kernel, and outside any program."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

from phjax._engine.kernels import AnyKernel
from phjax._engine.models.structure import Point
from phjax._engine.objectives.criterion import SETTLED, Criterion
from phjax._engine.objectives.terms import Term
from phjax._numerics.backend import quiet

if TYPE_CHECKING:
    from phjax._engine.search.problem import Problem

# Projecting onto the constraints moves the loss a little, after the solver last saw it.
_PROJECTION_SLACK = 1e-3
_NUDGE, _PROJECTION_NUDGE = 1e-9, 10 * SETTLED


class Score(NamedTuple):
    """A fit's figures on the original rows, and on those that the solver saw.

    Attributes:
        values: Each term of the loss, without its weight.
        violations: Each constraint's.
        compression_error: Whether the compressed target disagrees with the original here.
    """

    kernel: AnyKernel
    values: list[float]
    violations: list[float]
    compressed_values: list[float]
    compressed_violations: list[float]
    compression_error: bool


def score(problem: Problem, point: Point, level: int | None) -> Score:
    return score_together([(problem, point, level)])[0]


@quiet
def score_together(fits: Sequence[tuple[Problem, Point, int | None]]) -> list[Score]:
    """Each with the level of compression that its solver saw, if any."""
    kernels = [reported_kernel(problem, point) for problem, point, _ in fits]
    # A term that is the same at both levels is evaluated once.
    terms = [
        list(dict.fromkeys(_terms(problem, None) + _terms(problem, level)))
        for problem, _, level in fits
    ]
    pairs = [(term, kernel) for own, kernel in zip(terms, kernels, strict=True) for term in own]
    values = iter(fits[0][0].term_values(pairs))
    return [
        _scored(problem, kernel, level, {term: next(values) for term in own})
        for (problem, _, level), kernel, own in zip(fits, kernels, terms, strict=True)
    ]


def _terms(problem: Problem, level: int | None) -> list[Term]:
    """A user's function is the same at every level, and is called once."""
    pairs = zip(
        problem.criterion(level).loss.parts, problem.criterion(None).loss.parts, strict=True
    )
    return [exact if exact.user_functions() else term for (_, term), (_, exact) in pairs]


def _scored(
    problem: Problem,
    kernel: AnyKernel,
    level: int | None,
    known: dict[Term, float],
) -> Score:
    values, rough = ([known[term] for term in _terms(problem, at)] for at in (None, level))
    violations = _violations(problem.criterion(None), kernel)
    if level is None:
        return Score(kernel, values, violations, values, violations, False)
    rough_violations = _violations(problem.criterion(level), kernel)
    close = max(violations, default=0) <= 2 * max(rough_violations, default=0) and all(
        abs(compressed - value) <= term.compression_slack(value)
        for term, value, compressed in zip(_terms(problem, None), values, rough, strict=True)
    )
    return Score(kernel, values, violations, rough, rough_violations, not close)


def reported_kernel(problem: Problem, point: Point) -> AnyKernel:
    """Exactly what the user will get."""
    return problem.setting.as_reported(problem.setting.applied(point.kernel()))


@quiet
def confirms(problem: Problem, point: Point, level: int, scored: Score, claimed: float) -> bool:
    """Whether the loss is what the solver took it to be, but for rounding."""
    criterion, weights = problem.criterion(level), problem.weights
    terms = zip(_terms(problem, None), scored.compressed_values, strict=True)
    value = weights @ scored.compressed_values
    slack = abs(weights) @ [term.kernel_slack(own) for term, own in terms]
    if criterion.bands:
        slack += _PROJECTION_SLACK * criterion.magnitude(value)
    if abs(claimed - value) <= slack:
        return True
    # Near its zero, a loss is all rounding error, or all due to that projection.
    nudge = _PROJECTION_NUDGE if criterion.bands else _NUDGE
    nudged = reported_kernel(problem, point.with_parameters(point.vector + nudge))
    repeatable = float(criterion.loss.value(scored.kernel)) - value
    noise = abs(float(criterion.loss.value(nudged)) - value) if abs(repeatable) <= slack else 0.0
    return bool(abs(claimed - value) <= slack + noise)


def _violations(criterion: Criterion, kernel: AnyKernel) -> list[float]:
    return [float(band.standing(kernel).violations.max(initial=0.0)) for band in criterion.bands]
