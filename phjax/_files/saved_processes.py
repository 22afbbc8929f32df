"""The parts of a saved fit that hold an arrival process and its model."""

from __future__ import annotations

from typing import Any

from phjax._arrivals.models import MMPP, AbstractRouted, ErlangHMM, General
from phjax._arrivals.process import MAP
from phjax._engine.kernels import kernel_of
from phjax._engine.models.representation import (
    model_at,
    parameters_record,
    point_of,
    unfrozen,
    with_recorded_parameters,
)
from phjax._engine.models.structure import Model
from phjax._errors import InputError

_OF_AN_ORDER: dict[str, type] = {"General": General, "MMPP": MMPP}
# Checking and describing a process costs the cube of its order.
_MOST_ORDER = 1024
# A model's matrices may differ from the saved ones by this share of each phase's rate.
_SAME_RATES = 1e-9


def process_record(process: MAP) -> dict[str, Any]:
    kernel = kernel_of(process)
    record = {"order": kernel.order, "D0": kernel.matrix.tolist(), "D1": kernel.arrivals.tolist()}
    # What cannot be loaded must not replace a good file.
    process_from(record)
    return record


def process_from(record: dict[str, Any]) -> MAP:
    matrices: list[Any] = [record.get("D0"), record.get("D1")]
    for rows in matrices:
        if not (isinstance(rows, list) and all(isinstance(row, list) for row in rows)):
            raise InputError("D0 and D1 must each be a list of rows.")
        if len(rows) > _MOST_ORDER:
            raise InputError(f"its order, {len(rows):,}, is above the limit of {_MOST_ORDER:,}.")
        if not {type(value) for row in rows for value in row} <= {int, float}:
            raise InputError("D0 or D1 holds something other than numbers.")
    return MAP(*matrices)


def process_model_record(model: Model) -> dict[str, Any] | None:
    """The model as a record of plain values, or None if it is of a user's own class."""
    own = unfrozen(model)
    if not isinstance(own, AbstractRouted):
        return None
    shapes = {"shapes": list(own.shapes)} if isinstance(own, ErlangHMM) else {}
    return {"kind": type(own).__name__, **shapes, **parameters_record(model)}


def process_model_from(record: dict[str, Any], process: MAP) -> Model:
    """The model that `process_model_record` made this record of, which must give the process.

    A damaged record raises one of the exceptions in `phjax._errors.DAMAGE`.
    """
    if record["kind"] == "ErlangHMM":
        blank: Model = ErlangHMM(list(record["shapes"]))
    else:
        blank = _OF_AN_ORDER[record["kind"]](process.order)
    model = with_recorded_parameters(blank, record)
    given, saved = point_of(model).kernel(), kernel_of(process)
    errors = abs(given.matrix - saved.matrix) + abs(given.arrivals - saved.arrivals)
    if not (errors.max(1) <= _SAME_RATES * -saved.matrix.diagonal()).all():
        raise InputError("the model's parameters do not give its process")
    return model


def general_model_of(process: MAP) -> Model:
    """The built-in model that stands in for a user's own."""
    routes = kernel_of(process).routes()
    return model_at(General._structure_of_order(process.order).point_at(routes))
