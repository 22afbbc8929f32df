"""A regression as a plain record, and back."""

from __future__ import annotations

from typing import Any

import numpy as np

from phjax._checks import MOST_PARAMETERS, positive_number, whole_number
from phjax._durations.distributions.base import AbstractDistribution
from phjax._durations.remarks.extrapolation import FollowUp
from phjax._durations.representations.saved import model_from, model_record
from phjax._engine.results.result import model_label
from phjax._engine.results.status import Status
from phjax._errors import InputError
from phjax._files.saved_formulas import formula_from, formula_record
from phjax._regression.coding import Coding
from phjax._regression.kernel import Linear
from phjax._regression.model import Regressed, effect_on
from phjax._regression.result import Regression
from phjax._regression.short_groups import MOST_GROUPS_A_COLUMN, ShortGroup

_FIGURES = ("loglik", "aic", "bic", "n_parameters", "n_observations", "notes", "warnings")


def regression_record(fit: Regression) -> dict[str, Any]:
    """Returns the regression's record, except for the distribution of its baseline."""
    regressed, coding = fit._regressed, fit._coding
    representation = model_record(fit.model)
    if not isinstance(regressed.predictor, Linear) or representation is None:
        raise InputError(
            "A network or a model of your own is code, which a saved fit cannot hold. Pickle the "
            "result, with cloudpickle if it holds functions."
        )
    follow_up, groups = fit._follow_up, fit._short_groups
    own = {
        "effect": fit.effect,
        "variables": coding.variables,
        "formula": coding.formula and formula_record(coding.formula),
        "names": coding.names,
        "means": coding.means.tolist(),
        "spreads": coding.spreads.tolist(),
        "slopes": np.asarray(regressed.predictor.slopes).tolist(),
        "errors": fit._errors.tolist(),
        "ridge": regressed.ridge,
        "atom": fit._atom,
        "null_loglik": fit.null_loglik,
        "follow_up": None if follow_up is None else follow_up._asdict(),
        "short_groups": [g._asdict() | {"follow_up": g.follow_up._asdict()} for g in groups],
    }
    return {
        "model": model_label(fit.model),
        "status": str(fit.status),
        "converged": fit.converged,
        **{name: getattr(fit, name) for name in _FIGURES},
        "horizon": fit.horizon,
        "unit_weight": fit._unit_weight,
        "representation": representation,
        "coefficients": fit.coefficients.records(),
        "regression": own,
    }


def regression_from(baseline: AbstractDistribution, record: dict[str, Any]) -> Regression:
    """Returns the regression in a record. A damaged record raises one of `DAMAGE`."""
    own = record["regression"]
    model = model_from(record["representation"], baseline.order)
    formula = None if own["formula"] is None else formula_from(own["formula"])
    variables, names = (tuple(map(str, own[key])) for key in ("variables", "names"))
    needed = names if formula is None else formula.variables()
    if "1" in needed and "1" not in variables:
        # In some files, a column of this name was taken for the intercept and is not listed.
        variables += ("1",)
    if not (needed and names and set(needed) <= set(variables)):
        raise InputError("its formula and its list of covariates disagree")
    effect = effect_on(model, own["effect"])
    means, spreads = (np.array(own[key], float).reshape(len(names)) for key in ("means", "spreads"))
    slopes = np.array(own["slopes"], float).reshape(effect.outputs, len(names))
    if not (np.isfinite(slopes + means + spreads).all() and (spreads > 0).all()):
        raise InputError("a slope, a mean or a spread is not a number")
    fit = Regression(
        loglik=float(record["loglik"]),
        null_loglik=float(own["null_loglik"]),
        n_parameters=whole_number(record["n_parameters"], "n_parameters", 0, MOST_PARAMETERS),
        n_observations=float(record["n_observations"]),
        status=Status(record["status"]),
        warnings=tuple(map(str, record["warnings"])),
        notes=tuple(map(str, record["notes"])),
        horizon=None if record.get("horizon") is None else float(record["horizon"]),
        _follow_up=None if own.get("follow_up") is None else _follow_up(own["follow_up"]),
        _short_groups=_short_groups(own.get("short_groups", []), len(names)),
        _model=Regressed(model, Linear(slopes), effect, float(own["ridge"])),
        _coding=Coding(variables, formula, names, means, spreads),
        # An infinite error was saved as null.
        _errors=np.nan_to_num(np.array(own["errors"], float).reshape(slopes.size), nan=np.inf),
        _atom=float(own["atom"]),
        _unit_weight=positive_number(record["unit_weight"], "unit_weight"),
    )

    # The file holds the baseline twice, as a matrix and as parameters, and the two must agree.
    levels = np.array([0.01, 0.3, 0.6, 0.9, 0.999])
    if not np.allclose(fit.baseline.ppf(levels), baseline.ppf(levels), rtol=1e-3):
        raise InputError("the model's parameters do not give its baseline")
    return fit


def _short_groups(records: list[dict[str, Any]], width: int) -> tuple[ShortGroup, ...]:
    groups = []
    for record in records:
        columns = tuple(whole_number(each, "a column", 0, width - 1) for each in record["columns"])
        values = tuple(map(float, record["values"]))
        if not 0 < len(columns) == len(values) or len(records) > MOST_GROUPS_A_COLUMN * width:
            raise InputError("a group of rows is damaged")
        groups.append(ShortGroup(columns, values, _follow_up(record["follow_up"])))
    return tuple(groups)


def _follow_up(record: dict[str, Any]) -> FollowUp:
    return FollowUp(
        positive_number(record["last"], "the last time"),
        # An infinite cutoff was saved as null.
        np.inf if record["cutoff"] is None else positive_number(record["cutoff"], "the cutoff"),
        positive_number(record["observations"], "the number of observations"),
        bool(record["leaves_cure_open"]),
    )
