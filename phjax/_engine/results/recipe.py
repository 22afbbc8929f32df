"""How to make a fit's loss and constraints again for other data, in terms that JSON can hold.

A result keeps this and not the loss, so it holds neither the rows nor a user's function.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from phjax import constraints, losses
from phjax._durations.targets.base import AbstractTarget
from phjax._durations.targets.moments import Moments
from phjax._durations.targets.sample import Sample, has_same_rows
from phjax._engine.objectives.calls import Call
from phjax._engine.objectives.constraints import AbstractConstraint, constraint_call
from phjax._engine.objectives.losses import AbstractLoss, call_of, function_name, parts_of
from phjax._errors import DAMAGE, InputError

_DATA = "data"
_DAMAGED = "The saved loss or constraints are damaged. Fit again, and save that."
_FUNCTIONS = {
    f"{module.__name__.removeprefix('phjax.')}.{name}": getattr(module, name)
    for module in (losses, constraints)
    for name in module.__all__
}


class Recipe(NamedTuple):
    """Each step is "data", a constant, or a dict: a `call` with its `arguments`, a `sum` of
    weighted steps, `numbers`, `moments`, or the name of something `unknown`.

    A `target` other than the data, such as a density, is a step too, but cannot be saved.
    """

    loss: Any
    constraints: tuple[Any, ...] = ()

    @classmethod
    def of(
        cls, loss: AbstractLoss, held: tuple[AbstractConstraint, ...], data: AbstractTarget | None
    ) -> Recipe:
        return cls(_step(loss, data), tuple(_step(each, data) for each in held))

    @classmethod
    def unknown(cls, name: str) -> Recipe:
        return cls({"unknown": name})

    def __reduce__(self) -> tuple[type, tuple[Any, Any]]:
        """A density may hold a function, and a result must pickle whatever it was fitted with."""
        return Recipe, (_portable(self.loss), tuple(map(_portable, self.constraints)))

    def as_record(self) -> dict[str, Any]:
        return {"loss": _portable(self.loss), "constraints": _portable(list(self.constraints))}


LIKELIHOOD = Recipe({"call": "losses.nll", "arguments": {"target": _DATA}})
# For a loaded result whose model is only a stand-in, and so must not be fitted again.
NO_MODEL = Recipe.unknown("the model")


def unknowns(step: Any) -> list[str]:
    """The names of the parts that cannot be made again."""
    return [
        str(each["unknown"])
        for each in _steps(step)
        if isinstance(each, dict) and "unknown" in each
    ]


def uses_data(step: Any) -> bool:
    return any(isinstance(each, str) and each == _DATA for each in _steps(step))


def made(step: Any, data: Sample) -> Any:
    """What a step with nothing unknown in it stands for, with this data."""
    try:
        return _made(step, data)
    except InputError:
        raise
    except DAMAGE as error:
        # A step may come from a file, and hold any arguments.
        raise InputError(_DAMAGED) from error


def _made(step: Any, data: Sample) -> Any:
    match step:
        case str() if step == _DATA:
            return data
        case {"call": str(function), "arguments": dict(arguments)} if function in _FUNCTIONS:
            return _FUNCTIONS[function](**{k: _made(v, data) for k, v in arguments.items()})
        case {"sum": [_, *_] as parts}:
            return functools.reduce(operator.add, [w * _made(part, data) for w, part in parts])
        case {"numbers": numbers}:
            return np.array(numbers, float)[()]
        case {"moments": raw}:
            return Moments(raw)
        case {"target": AbstractTarget() as target}:
            return target
        case None | int():
            return step
    raise InputError(_DAMAGED)


def _step(value: object, data: AbstractTarget | None) -> Any:
    if value is None or isinstance(value, int):
        return value
    if isinstance(value, Moments):
        return {"moments": np.asarray(value.raw).tolist()}
    if isinstance(value, AbstractTarget):
        return _DATA if has_same_rows(value, data) else {"target": value}
    if isinstance(value, AbstractLoss):
        parts = [[float(w), _call_step(call_of(p), p.name, data)] for w, p in parts_of(value)]
        return parts[0][1] if len(parts) == 1 and parts[0][0] == 1 else {"sum": parts}
    if isinstance(value, AbstractConstraint):
        return _call_step(constraint_call(value), value.name, data)
    if callable(value):
        return {"unknown": function_name(value)}
    # JSON has no infinity, but NumPy reads its name.
    numbers = np.asarray(value, float)
    return {
        "numbers": np.where(
            np.isfinite(numbers), numbers.astype(object), numbers.astype(str)
        ).tolist()
    }


def _call_step(call: Call | None, name: str, data: AbstractTarget | None) -> dict[str, Any]:
    if call is None:
        return {"unknown": name}
    arguments = {key: _step(value, data) for key, value in call.arguments.items()}
    return {"call": call.function, "arguments": arguments}


def _steps(step: Any) -> Iterator[Any]:
    yield step
    if isinstance(step, dict) and step.keys() & {"numbers", "moments", "unknown"}:
        return
    if isinstance(step, dict | list | tuple):
        for inner in step.values() if isinstance(step, dict) else step:
            yield from _steps(inner)


def _portable(step: Any) -> Any:
    if isinstance(step, list):
        return list(map(_portable, step))
    if not isinstance(step, dict):
        return step
    if isinstance(step.get("target"), AbstractTarget):
        return {"unknown": "a second target"}
    return {key: _portable(inner) for key, inner in step.items()}
