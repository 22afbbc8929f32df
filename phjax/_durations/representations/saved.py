"""Built-in representations as plain records, and back."""

from __future__ import annotations

import re
from typing import Any, cast

import numpy as np

from phjax._durations.kernels.matrix import MatrixKernel
from phjax._durations.representations import named
from phjax._durations.representations.competing import Competing
from phjax._durations.representations.embedding import embedding
from phjax._durations.representations.masked import Masked
from phjax._durations.representations.mixtures import (
    DiscreteHyperErlang,
    Erlang,
    HyperErlang,
    HyperExponential,
)
from phjax._durations.representations.pattern_structure import PatternStructure
from phjax._durations.representations.patterned import AbstractPatterned
from phjax._durations.representations.wrapped_structure import is_discrete_model
from phjax._durations.representations.wrappers import AbstractWrapper, Cured, Delayed, Transformed
from phjax._engine.models.representation import (
    model_at,
    parameters_record,
    point_of,
    unfrozen,
    with_recorded_parameters,
)
from phjax._engine.models.structure import Model

_KINDS: list[type] = [*named.AbstractOrdered.__subclasses__(), Erlang, HyperExponential]
_OF_AN_ORDER = {kind.__name__: kind for kind in _KINDS}
_OF_SHAPES: dict[str, type] = {kind.__name__: kind for kind in (HyperErlang, DiscreteHyperErlang)}


def model_record(model: Model) -> dict[str, Any] | None:
    """The model as a record of plain values, or None if it is of a user's own class."""
    record = _structure_record(model)
    return None if record is None else record | parameters_record(model)


def _structure_record(model: Model) -> dict[str, Any] | None:
    """The part of a model's record that holds no parameters, or None for a user's own class."""
    model = unfrozen(model)
    record: dict[str, Any] = {"kind": type(model).__name__}
    if isinstance(model, AbstractWrapper):
        if isinstance(model, Transformed):
            record["transform"] = model.transform.name
        if isinstance(model, Delayed):
            record["delay"] = model.given_delay
        if isinstance(model, Competing):
            record["causes"] = list(model.causes)
        inner = _structure_record(model.model)
        return None if inner is None else record | {"model": inner}
    if not isinstance(model, AbstractPatterned):
        return None
    record["order"] = model.order
    if isinstance(model, HyperErlang | DiscreteHyperErlang):
        record["shapes"] = list(model.shapes)
    if isinstance(model, Masked):
        starts, routes, _ = cast(PatternStructure, point_of(model).structure).pattern
        record |= {"starts": starts.astype(int).tolist(), "routes": routes.astype(int).tolist()}
    return record


def _blank(record: dict[str, Any], order: int) -> Model:
    """A model with the record's structure and default parameters.

    `order` is used if the record holds none.
    """
    match record["kind"]:
        case "Transformed":
            return Transformed(_blank(record["model"], order), record["transform"])
        case "Delayed":
            return Delayed(_blank(record["model"], order), record["delay"])
        case "Cured":
            return Cured(_blank(record["model"], order))
        case "Competing":
            return Competing(_blank(record["model"], order), tuple(record["causes"]))
        case "Masked":
            routes = np.array(record["routes"], float)
            return Masked(record["starts"], routes[:, :-1], routes[:, -1])
        case kind if kind in _OF_SHAPES:
            return _OF_SHAPES[kind](record["shapes"])
    return _OF_AN_ORDER[record["kind"]](record.get("order", order))


def model_from(record: dict[str, Any], order: int) -> Model:
    """The model that `model_record` made this record of.

    A damaged record raises one of the exceptions in `phjax._errors.DAMAGE`.
    """
    return with_recorded_parameters(_blank(record, order), record)


def model_labelled(label: str, kernel: MatrixKernel) -> Model | None:
    """The built-in model with this label that gives this distribution, if there is one."""
    blank: Model
    if shapes := re.fullmatch(r"HyperErlang\((\d{1,3}(, \d{1,3})*)\)", label):
        blank = HyperErlang([int(shape) for shape in shapes[1].split(",")])
    elif label == "Masked":
        blank = Masked(kernel.alpha > 0, kernel.matrix > 0, kernel.exits > 0)
    elif label in _OF_AN_ORDER:
        blank = _OF_AN_ORDER[label](kernel.order)
    else:
        return None
    structure = point_of(blank).structure
    if (structure.order, is_discrete_model(point_of(blank))) != (kernel.order, kernel.discrete):
        return None
    point = embedding(point_of(blank), kernel)
    return None if point is None else model_at(point)
