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
    """Returns the formula's text and what it has learnt, as plain JSON."""
    formula.require_known_operations()
    states: dict[str, Any] = {}
    for text, state in formula.states.items():
        key = _formulaic_key(text)
        # If two transforms would share a key, this one is saved under its own text.
        states[text if key in formula.states or key in states else key] = state
    return {"text": formula.text, "states": _plain(states), "categories": formula.categories}


def formula_from(record: dict[str, Any]) -> Formula:
    """Returns the formula in a record, without running any of it.

    A damaged record raises one of `DAMAGE`.
    """
    formula = Formula.of(record["text"])
    formula.require_known_operations()
    saved = {str(key): _restored(state) for key, state in record["states"]["pairs"]}
    # A real column's name may end in ten letters too, but then some call has that very key.
    own_keys = {_formulaic_key(call.text) for call in formula.calls()}
    by_stem = {_RANDOM_SUFFIX.sub("", key): saved[key] for key in saved.keys() - own_keys}
    found = {call.text: _state_for(call.text, saved, by_stem) for call in formula.calls()}
    states = {text: dict(state) for text, state in found.items() if text and state is not None}
    categories = {name: _levels(levels) for name, levels in record["categories"].items()}
    return Formula(formula.text, formula.terms, states, categories)


def _state_for(text: str, saved: dict[str, Any], by_stem: dict[str, Any]) -> Any:
    """The state of the transform with this text, or None if the file has none.

    center(`a b`) is saved under the key center(a_b). Beside a column that is really called a_b, it
    is saved under its own text; or, if formulaic made the key, as center(a_b_qwertyuiop).
    """
    if text in saved:
        return saved[text]
    key = _formulaic_key(text)
    return by_stem.get(_RANDOM_SUFFIX.sub("", key), saved.get(key))


def _formulaic_key(text: str) -> str:
    """Returns the key of a transform's state: its text, with quoted names made Python names."""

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
    """Returns a state in a form for JSON, which has neither arrays nor keys that are numbers."""
    if isinstance(state, dict):
        return {"pairs": [[_plain(key), _plain(value)] for key, value in state.items()]}
    if isinstance(state, list | tuple):
        return list(map(_plain, state))
    if isinstance(state, np.ndarray):
        return {"array": state.tolist()}
    return state.item() if isinstance(state, np.generic) else state


def _restored(state: Any) -> Any:
    """Undoes `_plain`, accepting only numbers and lists of a length that a formula could have."""
    match state:
        case {"pairs": list(pairs)} if len(pairs) <= LONGEST_LIST:
            return {key: _restored(value) for key, value in pairs}
        case {"array": values}:
            return _bounded_array(values)
        case list():
            return _bounded_array(state).tolist()
        case bool() | None:
            return state
        case int() | float():
            return float(state)
    raise InputError("the state of a term in the formula is damaged")


def _bounded_array(values: object) -> np.ndarray:
    array = np.array(values, float)
    if array.ndim > 2 or max(array.shape, default=0) > LONGEST_LIST:
        raise InputError("the state of a term in the formula is too large")
    return array
