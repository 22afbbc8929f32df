"""Writes up a finished search as a result."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from phjax._engine.descent.loop import SolverStatus
from phjax._engine.descent.probes import is_out_of_scale
from phjax._engine.kernels import as_distribution
from phjax._engine.models.representation import model_at
from phjax._engine.results.recipe import Recipe
from phjax._engine.results.result import Result
from phjax._engine.results.status import (
    OUT_OF_SCALE,
    UNCONFIRMED,
    Status,
    status_of,
    status_warnings,
)
from phjax._engine.search.problem import Problem
from phjax._engine.search.refinement import Optimum
from phjax._errors import InputError
from phjax._jobs.warnings import WarningKind, of_kind
from phjax._numerics.backend import quiet


@quiet
def report(problem: Problem, optimum: Optimum, free_parameters: int | None = None) -> Result:
    """Makes the result for an optimum. By default, all the structure's parameters count as free."""
    request, scored = problem.request, optimum.score
    is_at_rest = optimum.status is SolverStatus.CONVERGED
    out_of_scale = is_at_rest and is_out_of_scale(problem.criterion(0), optimum.point)
    if out_of_scale:
        optimum = optimum._replace(status=SolverStatus.STALLED)
    common = common_fields(problem, optimum, free_parameters)
    weighted = (problem.weights * scored.values).tolist()
    violations = _named((constraint.name for constraint in request.constraints), scored.violations)
    if common["status"] is Status.INEXACT and not optimum.confirmed:
        warnings = [UNCONFIRMED]
    elif common["status"] is Status.STALLED and out_of_scale:
        warnings = [OUT_OF_SCALE]
    else:
        warnings = list(status_warnings(common["status"], violations))
    common["warnings"] = (*of_kind(WarningKind.STATUS, warnings), *common["warnings"])
    return Result(
        **common,
        dist=as_distribution(scored.kernel),
        model=model_at(optimum.point),
        loss=sum(weighted),
        terms=_named((loss.name for _, loss in request.loss._parts()), weighted),
        violations=violations,
        history=optimum.history,
        _by_likelihood=problem.is_likelihood,
        _recipe=Recipe.of(request.loss, request.constraints, request.reference_target),
    )


@quiet
def common_fields(
    problem: Problem, optimum: Optimum, free_parameters: int | None = None
) -> dict[str, Any]:
    """The fields that every `AbstractFit` has, as keyword arguments.

    The warnings are only the family's. The caller adds those about the status.
    """
    weighted = problem.weights * optimum.score.values
    if not np.isfinite(weighted).all():
        raise InputError(
            f"The loss is {weighted.sum()} at the best fit found: this model cannot produce the "
            "data, or the data spans too many orders of magnitude."
        )
    fields = problem.findings(optimum, free_parameters or optimum.point.n_parameters)._asdict()
    fields["_unit_weight"] = fields.pop("unit_weight")
    return fields | {"status": status_of(optimum)}


def _named(names: Iterable[str], values: Iterable[float]) -> dict[str, float]:
    """Pairs names with values. A name that is repeated becomes `name_2`, `name_3` and so on."""
    named: dict[str, float] = {}
    for name, value in zip(names, values, strict=True):
        key, count = name, 1
        while key in named:
            count += 1
            key = f"{name}_{count}"
        named[key] = value
    return named
