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
# How far the parameters are moved to measure the noise in a loss, without and with constraints.
_NUDGE = 1e-9
_PROJECTION_NUDGE = 10 * SETTLED


class Score(NamedTuple):
    """A fit's figures on the original rows, and on those that the solver saw.

    Attributes:
        values: Each term of the loss, without its weight.
        violations: How far each constraint is missed.
        compressed_values: The values on the rows that the solver saw.
        compressed_violations: The violations on those rows.
        compression_error: Whether the compressed target disagrees with the original here.
    """

    kernel: AnyKernel
    values: list[float]
    violations: list[float]
    compressed_values: list[float]
    compressed_violations: list[float]
    compression_error: bool


def score(problem: Problem, point: Point, level: int | None) -> Score:
    """Scores one fit. `level` is that of the compression that its solver saw, if any."""
    return score_together([(problem, point, level)])[0]


@quiet
def score_together(fits: Sequence[tuple[Problem, Point, int | None]]) -> list[Score]:
    """Scores many fits, given as the arguments of `score`, by evaluating all terms at once."""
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
    """The terms of the loss at this level of compression.

    A user's function is the same at every level. Its exact term is given, so that it is called
    once.
    """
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
    """Builds one fit's score from the `known` values of its terms."""
    values = [known[term] for term in _terms(problem, None)]
    violations = _violations(problem.criterion(None), kernel)
    if level is None:
        return Score(kernel, values, violations, values, violations, False)

    # The compression has misled if it hides most of a violation, or moves a term beyond its slack.
    rough_values = [known[term] for term in _terms(problem, level)]
    rough_violations = _violations(problem.criterion(level), kernel)
    violations_agree = max(violations, default=0) <= 2 * max(rough_violations, default=0)
    agrees = violations_agree and all(
        abs(rough - value) <= term.compression_slack(value)
        for term, value, rough in zip(_terms(problem, None), values, rough_values, strict=True)
    )
    return Score(kernel, values, violations, rough_values, rough_violations, not agrees)


def reported_kernel(problem: Problem, point: Point) -> AnyKernel:
    """The point's kernel in exactly the form that the user will get."""
    return problem.setting.as_reported(problem.setting.applied(point.kernel()))


@quiet
def confirms(problem: Problem, point: Point, level: int, scored: Score, claimed: float) -> bool:
    """Whether the scored loss is what the solver `claimed` it to be, but for rounding."""
    criterion, weights = problem.criterion(level), problem.weights
    terms = zip(_terms(problem, None), scored.compressed_values, strict=True)
    value = weights @ scored.compressed_values
    slack = abs(weights) @ [term.kernel_slack(own) for term, own in terms]
    if criterion.bands:
        slack += _PROJECTION_SLACK * criterion.magnitude(value)
    if abs(claimed - value) <= slack:
        return True

    # Near its zero, a loss is all rounding error, or all due to the projection onto the
    # constraints. A tiny move of the parameters shows how large that noise is.
    nudge = _PROJECTION_NUDGE if criterion.bands else _NUDGE
    nudged = reported_kernel(problem, point.with_parameters(point.vector + nudge))
    # A loss that changes from one call to the next gets no such allowance.
    is_repeatable = abs(float(criterion.loss.value(scored.kernel)) - value) <= slack
    noise = abs(float(criterion.loss.value(nudged)) - value) if is_repeatable else 0.0
    return bool(abs(claimed - value) <= slack + noise)


def _violations(criterion: Criterion, kernel: AnyKernel) -> list[float]:
    return [float(band.standing(kernel).violations.max(initial=0.0)) for band in criterion.bands]
