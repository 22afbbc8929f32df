"""A regression's formula as a plain record, and back."""

from __future__ import annotations

import math
import re
from typing import Any

import numpy as np

from phjax._errors import InputError
from phjax._regression.formulas.evaluation import LONGEST_LIST
from phjax._regression.formulas.formula import Formula

# Where two columns would get one Python name, formulaic adds ten random letters to one of them.
_RANDOM_SUFFIX = re.compile(r"_[a-z]{10}\b")


def formula_record(formula: Formula) -> dict[str, Any]:
    formula.require_known_operations()
    states: dict[str, Any] = {}
    for text, state in formula.states.items():
        key = _formulaic_key(text)
        states[text if key in formula.states or key in states else key] = state
    return {"text": formula.text, "states": _plain(states), "categories": formula.categories}


def formula_from(record: dict[str, Any]) -> Formula:
    """Nothing is run. A damaged record raises one of `DAMAGE`."""
    formula = Formula.of(record["text"])
    formula.require_known_operations()
    saved = {str(key): _restored(state) for key, state in record["states"]["pairs"]}
    # A key with a suffix is for a quoted name, whose unquoted twin has the key without one.
    by_stem = {_RANDOM_SUFFIX.sub("", key): saved[key] for key in sorted(saved, key=len)}
    states = {}
    for call in formula.calls():
        key = _formulaic_key(call.text)
        is_ambiguous = any(not name.isidentifier() for name in re.findall("`(.*?)`", call.text))
        state = saved.get(call.text, by_stem.get(key) if is_ambiguous else None)
        if state is not None or key in saved:
            states[call.text] = dict(saved[key] if state is None else state)
    categories = {name: _levels(levels) for name, levels in record["categories"].items()}
    return Formula(formula.text, formula.terms, states, categories)


def _formulaic_key(text: str) -> str:
    """Files hold a transform's state under its text, with each quoted name made a Python name."""

    def python_name(quoted: re.Match[str]) -> str:
        return re.sub(r"^(?=\d)|\W", "_", quoted[1])

    return re.sub("`(.*?)`", python_name, text)


def _levels(levels: object) -> list[Any]:
    if not isinstance(levels, list) or not 2 <= len(levels) <= LONGEST_LIST:
        raise InputError("a list of categories is damaged")
    for level in levels:
        if not (isinstance(level, str) or math.isfinite(level)):
            raise InputError("a category is neither text nor a number")
    if len(set(levels)) < len(levels):
        raise InputError("a category stands twice")
    return levels


def _plain(state: object) -> Any:
    """JSON has neither arrays nor keys that are numbers."""
    if isinstance(state, dict):
        return {"pairs": [[_plain(key), _plain(value)] for key, value in state.items()]}
    if isinstance(state, list | tuple):
        return list(map(_plain, state))
    if isinstance(state, np.ndarray):
        return {"array": state.tolist()}
    return state.item() if isinstance(state, np.generic) else state


def _restored(state: Any) -> Any:
    """A state holds only numbers, and lists of them whose lengths a formula could have."""
    match state:
        case {"pairs": list(pairs)} if len(pairs) <= LONGEST_LIST:
            return {key: _restored(value) for key, value in pairs}
        case {"array": values}:
            return _numbers(values)
        case list():
            return _numbers(state).tolist()
        case bool() | None:
            return state
        case int() | float():
            return float(state)
    raise InputError("the state of a term in the formula is damaged")


def _numbers(values: object) -> np.ndarray:
    array = np.array(values, float)
    if array.ndim > 2 or max(array.shape, default=0) > LONGEST_LIST:
        raise InputError("the state of a term in the formula is too large")
    return array
