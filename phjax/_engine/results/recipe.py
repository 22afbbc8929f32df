"""How to make a fit's loss and constraints again for other data, in terms that JSON can hold.

A result keeps this and not the loss, so it holds neither the rows nor a user's function.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from phjax._engine.data import AbstractData, Target, is_same_data
from phjax._engine.objectives.calls import Call
from phjax._engine.objectives.constraints import AbstractConstraint
from phjax._engine.objectives.losses import AbstractLoss, function_name
from phjax._errors import DAMAGE, InputError

DATA_PART = "data"
_DAMAGED = "The saved loss or constraints are damaged. Fit again, and save that."

# The functions that a recipe may call, by name.
Functions: TypeAlias = Mapping[str, Callable[..., Any]]


class Recipe(NamedTuple):
    """The calls that made a loss and its constraints, as nested parts.

    Each part is "data", a constant, or a dict: a `call` with its `arguments`, a `sum` of weighted
    parts, `numbers`, or the name of something `unknown`. A family may write a small target of its
    own as `{kind: numbers}`, which the function called `data.<kind>` makes again. Any other
    `target` but the data is a part too, but cannot be saved.
    """

    loss: Any
    constraints: tuple[Any, ...] = ()

    @classmethod
    def of(
        cls, loss: AbstractLoss, constraints: tuple[AbstractConstraint, ...], data: Target | None
    ) -> Recipe:
        return cls(recipe_part(loss, data), tuple(recipe_part(each, data) for each in constraints))

    @classmethod
    def unknown(cls, name: str) -> Recipe:
        """A recipe that cannot be followed, because what has this name cannot be made again."""
        return cls({"unknown": name})

    def __reduce__(self) -> tuple[type, tuple[Any, Any]]:
        """Pickles without any second target, which may hold a function that cannot be pickled."""
        return Recipe, (_portable(self.loss), tuple(map(_portable, self.constraints)))

    def as_record(self) -> dict[str, Any]:
        """The recipe in a form that JSON can hold."""
        return {"loss": _portable(self.loss), "constraints": _portable(list(self.constraints))}


# For a loaded result whose model is only a stand-in, and so must not be fitted again.
NO_MODEL = Recipe.unknown("the model")


def unknowns(part: Any) -> list[str]:
    """The names of the parts that cannot be made again."""
    return [
        str(each["unknown"])
        for each in _parts_within(part)
        if isinstance(each, dict) and "unknown" in each
    ]


def uses_data(part: Any) -> bool:
    """Whether anything in this part is made from the data."""
    return any(isinstance(each, str) and each == DATA_PART for each in _parts_within(part))


def made(part: Any, data: Target, functions: Functions) -> Any:
    """Makes what the part stands for, from this data. The part must hold nothing unknown."""
    try:
        return _made(part, data, functions)
    except InputError:
        raise
    except DAMAGE as error:
        # A part may come from a file, and hold any arguments.
        raise InputError(_DAMAGED) from error


def _made(part: Any, data: Target, functions: Functions) -> Any:
    match part:
        case str() if part == DATA_PART:
            return data
        case {"call": str(function), "arguments": dict(arguments)} if function in functions:
            given = {name: _made(each, data, functions) for name, each in arguments.items()}
            return functions[function](**given)
        case {"sum": [_, *_] as parts}:
            return functools.reduce(
                operator.add, [w * _made(each, data, functions) for w, each in parts]
            )
        case {"numbers": numbers}:
            return np.array(numbers, float)[()]
        case {"target": AbstractData() as target}:
            return target
        case dict() if len(part) == 1:
            ((kind, numbers),) = part.items()
            return functions[f"data.{kind}"](numbers)
        case None | int():
            return part
    raise InputError(_DAMAGED)


@functools.singledispatch
def recipe_part(value: object, data: Target | None) -> Any:
    """The part that makes this value again. A family registers its own classes of data."""
    if value is None or isinstance(value, int):
        return value
    if isinstance(value, AbstractLoss):
        parts = [
            [float(weight), _call_part(loss._call(), loss.name, data)]
            for weight, loss in value._parts()
        ]
        is_plain = len(parts) == 1 and parts[0][0] == 1
        return parts[0][1] if is_plain else {"sum": parts}
    if isinstance(value, AbstractConstraint):
        return _call_part(value._call(), value.name, data)
    if callable(value):
        return {"unknown": function_name(value)}
    # JSON has no infinity, but NumPy reads its name.
    numbers = np.asarray(value, float)
    written = np.where(np.isfinite(numbers), numbers.astype(object), numbers.astype(str))
    return {"numbers": written.tolist()}


def _call_part(call: Call | None, name: str, data: Target | None) -> dict[str, Any]:
    """The part for the call that made a loss or a constraint, or its name if there was none."""
    if call is None:
        return {"unknown": name}
    if call.function == "family.nll":
        is_own = is_same_data(call.arguments["data"], data)
        own = DATA_PART if is_own else {"unknown": "other data"}
        return {"call": call.function, "arguments": {"data": own}}
    arguments = {key: recipe_part(value, data) for key, value in call.arguments.items()}
    return {"call": call.function, "arguments": arguments}


def _parts_within(part: Any) -> Iterator[Any]:
    """Yields the part, and every part that is nested in it."""
    yield part
    if isinstance(part, dict) and part.keys() & {"numbers", "unknown"}:
        return
    if isinstance(part, dict | list | tuple):
        for inner in part.values() if isinstance(part, dict) else part:
            yield from _parts_within(inner)


def _portable(part: Any) -> Any:
    """The part with any second target marked as unknown, so that it can be saved."""
    if isinstance(part, list):
        return list(map(_portable, part))
    if not isinstance(part, dict):
        return part
    if isinstance(part.get("target"), AbstractData):
        return {"unknown": "a second target"}
    return {key: _portable(inner) for key, inner in part.items()}
