"""Scores a fit by itself: on the original rows, by an exact kernel, and outside any program."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from phjax._kernels.base import Kernel
from phjax._numerics.backend import quiet
from phjax._representations.structure import Point
from phjax._search.problem import Problem
from phjax.solvers._criterion import Criterion

# Projecting onto the constraints moves the loss a little, after the solver last saw it.
_PROJECTION_SLACK = 1e-3
_NUDGE = 1e-9


class Score(NamedTuple):
    """A fit's figures on the original rows, and on those that the solver saw.

    Attributes:
        values: Each term of the loss, without its weight.
        violations: Each constraint's.
        compression_error: Whether the compressed target disagrees with the original here.
    """

    kernel: Kernel
    values: list[float]
    violations: list[float]
    compressed_values: list[float]
    compressed_violations: list[float]
    compression_error: bool


@quiet
def score(problem: Problem, point: Point, level: int | None) -> Score:
    exact, kernel = problem.criterion(None), reported_kernel(problem, point)
    values = [float(term.value(kernel)) for _, term in exact.loss.parts]
    violations = _violations(exact, kernel)
    if level is None:
        return Score(kernel, values, violations, values, violations, False)
    compressed = problem.criterion(level)
    rough, close = [], True
    for (_, term), value, (_, original) in zip(
        compressed.loss.parts, values, exact.loss.parts, strict=True
    ):
        rough.append(value if any(term.user_functions()) else float(term.value(kernel)))
        close &= abs(rough[-1] - value) <= original.compression_slack(value)
    rough_violations = _violations(compressed, kernel)
    close &= max(violations, default=0) <= 2 * max(rough_violations, default=0)
    return Score(kernel, values, violations, rough, rough_violations, not close)


def reported_kernel(problem: Problem, point: Point) -> Kernel:
    """Exactly what the user will get."""
    return problem.criterion(None).with_atom_and_step(point.kernel()).as_reported()


@quiet
def confirms(problem: Problem, point: Point, level: int, scored: Score, claimed: float) -> bool:
    """Whether the loss is what the solver took it to be, but for rounding."""
    criterion = problem.criterion(level)
    weights = np.array([weight for weight, _ in criterion.loss.parts], float)
    terms = zip(problem.criterion(None).loss.parts, scored.compressed_values, strict=True)
    value = weights @ scored.compressed_values
    slack = abs(weights) @ [term.kernel_slack(own) for (_, term), own in terms]
    if criterion.bands:
        slack += _PROJECTION_SLACK * criterion.magnitude(value)
    if abs(claimed - value) <= slack:
        return True
    # A loss in large units, near its zero, is all rounding error.
    nudged = reported_kernel(problem, point.with_parameters(point.vector + _NUDGE))
    repeatable = float(criterion.loss.value(scored.kernel)) - value
    noise = abs(float(criterion.loss.value(nudged)) - value) if abs(repeatable) <= slack else 0.0
    return bool(abs(claimed - value) <= slack + noise)


def _violations(criterion: Criterion, kernel: Kernel) -> list[float]:
    return [float(band.standing(kernel).violations.max(initial=0.0)) for band in criterion.bands]
