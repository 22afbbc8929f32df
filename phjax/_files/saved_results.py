"""A whole result from a saved fit."""

from __future__ import annotations

import dataclasses
import math
from typing import Any

import numpy as np

from phjax._arrivals.process import MAP
from phjax._checks import MOST_PARAMETERS, positive_number, whole_number
from phjax._durations.distributions.extended import base_of
from phjax._durations.distributions.phase_type import matrix_kernel
from phjax._durations.kernels.base import Kernel
from phjax._durations.kernels.matrix import MatrixKernel
from phjax._durations.representations.saved import model_from, model_labelled
from phjax._engine.kernels import kernel_of
from phjax._engine.models.representation import point_of
from phjax._engine.models.structure import Model
from phjax._engine.results.recipe import DATA_PART, NO_MODEL, Recipe
from phjax._engine.results.result import Result
from phjax._engine.results.status import Status
from phjax._errors import DAMAGE, InputError
from phjax._files.disk import PathLike
from phjax._files.saved import Saved, held_in, load_record
from phjax._files.saved_processes import general_model_of, process_model_from
from phjax._files.saved_regressions import regression_from
from phjax._files.saved_trade_offs import SavedTradeOff
from phjax._numerics.backend import quiet
from phjax._regression.result import Regression
from phjax._text import printable

# A saved model and its distribution are compared at these quantiles. The odd factor keeps them off
# round levels, where a discrete distribution's quantile may jump.
_LEVELS = np.array([0.01, 0.2, 0.5, 0.8, 0.99, 0.9999]) * (1 - 1e-4 * np.pi)

_LIKELIHOOD_PART = {"call": "losses.nll", "arguments": {"target": DATA_PART}}


def load_result(path: PathLike, *, group: str | None = None) -> Result | Regression:
    """The result in a file written by `save` or by the command.

    It can be printed, continued with `fit(data, init=result)`, and bootstrapped. Its `history` is
    empty. A model of your own class comes back as the general one that holds its distribution.

    Args:
        path: The file.
        group: For a file written by `phjax fit --by`, which fit.

    Returns:
        The `Result` or `Regression`, with its model, figures, notes and warnings.

    Raises:
        InputError: If the file is damaged, or holds only a distribution.

    Examples:
        >>> ph.save(ph.fit([0.2, 1.0, 2.0, 9.0], ph.HyperErlang((1, 2))), "fit.json")
        >>> ph.load_result("fit.json").model.shapes
        (1, 2)
    """
    return result_from(*load_record(path, group), path)


def result_from(dist: Saved | MAP, record: dict[str, Any], path: PathLike) -> Result | Regression:
    """Returns the result or regression in a record. `path` is only for the error's message."""
    try:
        if "regression" in record and not isinstance(dist, MAP):
            return regression_from(dist, record)
        if "status" in record:
            result = _result(dist, record)
            table = SavedTradeOff(record, result, _result_of) if "classical" in record else None
            return dataclasses.replace(result, trade_off=table)
        reason = "it holds only a distribution, which ph.load gives."
    except DAMAGE as error:
        reason = f"its model or figures are damaged ({printable(error, 600).rstrip('.')}). "
        reason += (
            "Fit it again." if "regression" in record else "ph.load still gives its distribution."
        )
    raise InputError(f"Cannot load {printable(path, 200)} as a result: {reason}")


def _result_of(record: dict[str, Any]) -> Result:
    return _result(held_in(record), record)


def _result(dist: Saved | MAP, record: dict[str, Any]) -> Result:
    return (
        _process_result(dist, record) if isinstance(dist, MAP) else _duration_result(dist, record)
    )


def _duration_result(dist: Saved, record: dict[str, Any]) -> Result:
    kernel = matrix_kernel(base_of(dist), "A result")
    model, recipe = _model(record, kernel, kernel_of(dist)), _recipe(record)
    if model is None or ("representation" not in record and _had_frozen(model, record, kernel)):
        # A user's own class, or frozen parameters that the file does not list.
        model = model or model_labelled("DiscreteGeneral" if kernel.discrete else "General", kernel)
        recipe = NO_MODEL
    if model is None:
        raise InputError("no built-in model holds it")
    return _with_figures(dist, model, recipe, record)


@quiet
def _process_result(process: MAP, record: dict[str, Any]) -> Result:
    if record["representation"] is None:
        return _with_figures(process, general_model_of(process), NO_MODEL, record)
    model = process_model_from(record["representation"], process)
    return _with_figures(process, model, _recipe(record), record)


def _with_figures(
    dist: Saved | MAP, model: Model, recipe: Recipe, record: dict[str, Any]
) -> Result:
    notes = tuple(map(str, record["notes"]))
    if recipe is NO_MODEL:
        notes += (f"The file does not hold the whole of its model, {printable(record['model'])}.",)
    return Result(
        dist=dist,
        model=model,
        loss=_number(record["loss"]),
        terms=_numbers(record["terms"]),
        loglik=_optional(record["loglik"]),
        n_parameters=whole_number(record["n_parameters"], "n_parameters", 0, MOST_PARAMETERS),
        n_observations=_optional(record["n_observations"]),
        status=Status(record["status"]),
        violations=_numbers(record["violations"]),
        warnings=tuple(map(str, record["warnings"])),
        notes=notes,
        history=np.zeros(0),
        horizon=_optional(record.get("horizon")),
        _by_likelihood=_is_likelihood(recipe),
        _unit_weight=positive_number(record.get("unit_weight", 1.0), "unit_weight"),
        _recipe=recipe,
    )


def _had_frozen(model: Model, record: dict[str, Any], kernel: MatrixKernel) -> bool:
    """Whether the record counts other parameters than the model has, besides any atom.

    That is the sign that some of them were frozen in the fit.
    """
    atoms = (0, 1) if kernel.atom > 0 else (0,)
    return record["n_parameters"] - point_of(model).n_parameters not in atoms


@quiet
def _model(record: dict[str, Any], kernel: MatrixKernel, whole: Kernel) -> Model | None:
    """Returns the record's model, or None if it has none that can be rebuilt.

    `kernel` is the saved matrix, and `whole` is that with any transform, delay or cure. A model
    whose parameters do not give this distribution is refused.
    """
    if "representation" not in record:
        return model_labelled(str(record["model"]), kernel)
    if record["representation"] is None:
        return None
    model = model_from(record["representation"], kernel.order)
    given = point_of(model).kernel().with_atom(whole.atom).with_step(kernel.step)
    if kernel.order == given.order + 1:
        # The last phase guards the tail, and is no part of the model.
        alpha = kernel.alpha[:-1] * kernel.alpha.sum() / kernel.alpha[:-1].sum()
        whole = kernel.with_matrix(alpha, kernel.matrix[:-1, :-1])
    if not np.allclose(given.ppf(_LEVELS), whole.ppf(_LEVELS), rtol=1e-3):
        raise InputError("the model's parameters do not give its distribution")
    return model


def _recipe(record: dict[str, Any]) -> Recipe:
    """Returns the loss and the constraints that the fit used.

    In a record that lists no objective, only the plain likelihood can be recognised, by its term.
    """
    if "objective" in record:
        return Recipe(record["objective"]["loss"], tuple(record["objective"]["constraints"]))
    held = tuple({"unknown": printable(name)} for name in record["violations"])
    terms, loglik, count = record["terms"], record["loglik"], record["n_observations"]
    plain = list(terms) == ["nll"] and loglik is not None and count
    if plain and math.isclose(terms["nll"], -loglik / count, rel_tol=1e-6):
        return Recipe(_LIKELIHOOD_PART, held)
    return Recipe({"unknown": printable("+".join(terms))}, held)


def _is_likelihood(recipe: Recipe) -> bool:
    """Whether the objective is a positive multiple of the likelihood, with no constraints."""
    (weight, step), *others = recipe.loss.get("sum", [(1.0, recipe.loss)])
    return not (others or recipe.constraints) and weight > 0 and step == _LIKELIHOOD_PART


def _number(value: Any) -> float:
    """Returns a saved figure, where null stands for infinity."""
    return math.inf if value is None else float(value)


def _optional(value: Any) -> float | None:
    return None if value is None else float(value)


def _numbers(values: dict[str, Any]) -> dict[str, float]:
    return {name: _number(value) for name, value in values.items()}
