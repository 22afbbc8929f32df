"""The value of a factor's tree in some rows, at a cost that is bounded for each row."""

from __future__ import annotations

import contextlib
import copy
import functools
import inspect
import math
import operator
import re
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from phjax._errors import InputError
from phjax._regression.formulas.trees import (
    BASES,
    COMPARISONS,
    CONTRASTS,
    ELEMENTWISE,
    Constant,
    FunctionCall,
    Items,
    Operation,
    Tree,
    Variable,
)
from phjax._regression.frames import MOST_COLUMNS

# Work is counted in operations on one whole column.
_MOST_WORK = 30_000
# A B-spline repeats its outer knots, so it has more knots than columns.
LONGEST_LIST = 2 * MOST_COLUMNS
_MOST_BITS = 1024
_TEXT_OPERATORS = ("add", *COMPARISONS)


def require_formulaic() -> None:
    """Imports formulaic, or says how to install it.

    It is optional and slow to import, so this happens only when a formula is first used.
    """
    try:
        import formulaic  # noqa: F401
    except ImportError:
        raise ImportError(
            "Formulas and categories need formulaic: install phjax with its formula extra."
        ) from None


def formulaic_names() -> Mapping[str, Any]:
    """The functions that a formula can call."""
    from formulaic.transforms import TRANSFORMS

    return TRANSFORMS


@contextlib.contextmanager
def evaluating(factor: str) -> Iterator[None]:
    """Turns a failure into a refusal that names the factor.

    The formula chooses the arguments of NumPy, pandas and formulaic, so whatever they raise is
    about the formula. What they warn of, such as an unseen category, is refused elsewhere.
    """
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            yield
    except Exception as error:
        reason = str(error)[:300].rstrip(".") or type(error).__name__
        message = f"The formula cannot be evaluated at {factor!r:.80}: {reason}."
        if re.search(r"for ([&|^~]|unary ~)|'(invert|r?and_|r?or_|r?xor)'", str(error)):
            message += (
                " True and False are 1 and 0 here: write (b == 1) & (c == 0). A power is x**2."
            )
        raise InputError(message) from error


class Evaluation:
    """One pass over some rows, which computes trees and counts the work that they ask for.

    Args:
        columns: A pandas series for each variable.
        states: What each transform has learnt, such as a spline's knots, under its call's text.
        learning: Whether transforms may add to `states`. In a prediction they may not, or it
            would depend on which other rows were given.
    """

    def __init__(self, columns: Mapping[str, Any], states: dict[str, Any], learning: bool) -> None:
        self._columns, self._states, self._learning = columns, states, learning
        self._work = 0

    def value(self, tree: Tree) -> Any:
        """Returns the tree's value: a constant, a column, or the several columns of a basis."""
        match tree:
            case Variable(name):
                return self._columns[name]
            case Constant(value):
                return value
            case Items(items):
                _require_short(len(items))
                return [self.value(item) for item in items]
            case Operation(name, operands):
                return self._operation(name, [self.value(operand) for operand in operands])
        arguments = [self.value(argument) for argument in tree.arguments]
        keywords = {name: self.value(each) for name, each in tree.keywords.items()}
        if tree.function == "I":
            return _function("I")(*arguments, **keywords)
        if tree.function in ELEMENTWISE:
            return self._elementwise(tree.function, arguments, keywords)
        if tree.function in (*CONTRASTS, "C"):
            return _function(tree.function)(*arguments, **keywords)
        return self._transformed(tree, arguments, keywords)

    def _operation(self, name: str, operands: list[Any]) -> Any:
        # Text is only joined and compared, because "a" * 10**9 and "%999999999d" % 1 fill memory.
        if name not in _TEXT_OPERATORS and any(map(_is_text, operands)):
            raise InputError("labels can be compared and joined, but are no numbers")
        if name in ("eq", "ne") and {_kind_of(operand) for operand in operands} == {str, float}:
            raise InputError("it compares labels with numbers, which are never equal")
        # Python's whole numbers have no limit, and 9**9**9 would take hours.
        are_whole = all(isinstance(operand, int) for operand in operands)
        if name == "pow" and are_whole and operands[0].bit_length() * operands[1] > 2 * _MOST_BITS:
            raise InputError("a number is too large")
        self._spend(_common_width(operands))
        result = getattr(operator, name)(*operands)
        if isinstance(result, int) and result.bit_length() > _MOST_BITS:
            raise InputError("a number is too large")
        return result

    def _elementwise(self, name: str, arguments: list[Any], keywords: dict[str, Any]) -> Any:
        operands = [*arguments, *(value for key, value in keywords.items() if key != "dtype")]
        if name != "np.where" and any(map(_is_text, operands)):
            raise InputError(f"{name} takes numbers, not labels")
        self._spend(_common_width(operands))
        return _function(name)(*arguments, **keywords)

    def _transformed(
        self, call: FunctionCall, arguments: list[Any], keywords: dict[str, Any]
    ) -> Any:
        """Applies a transform that has a state, such as `center` or `bs`."""
        transform = _function(call.function)
        if self._learning:
            state = self._states.setdefault(call.text, {})
        else:
            # formulaic writes to the state that it is given, so a prediction gets a copy.
            state = copy.deepcopy(self._states.get(call.text, {}))

        # The arguments and the state may come from a file, so their cost is bounded before the
        # call.
        if _is_text(arguments[0]):
            raise InputError(f"{call.function} takes numbers, not labels")
        settings = inspect.signature(transform).bind(*arguments, **keywords).arguments
        width = _common_width(arguments[:1])
        _require_plain_shapes(dict(list(settings.items())[1:]), width)
        _require_plain_shapes(state, width)
        if call.function not in BASES:
            self._spend(width)
        elif isinstance(arguments[0], dict) or np.ndim(arguments[0]) != 1:
            raise InputError(f"{call.function} takes one column")
        else:
            self._spend(_work_of_basis(call.function, settings, state))

        # If the state grows in a prediction, the transform has learnt from the new rows.
        known = _entries(state)
        result = transform(*arguments, **keywords, _state=state)
        if not self._learning and _entries(state) != known:
            raise InputError("the saved fit lacks what this term learnt. Fit it again")
        if not isinstance(result, dict) and np.shape(result)[:1] != np.shape(arguments[0])[:1]:
            raise InputError(f"the arguments of {call.function} do not suit its column")
        return result

    def _spend(self, work: int) -> None:
        self._work += work
        if self._work > _MOST_WORK:
            raise InputError("it asks for too much work. Use fewer terms, or lower degrees")


def _function(name: str) -> Callable[..., Any]:
    """Returns the function of this name, which must come from one of the tables in `trees`."""
    if name == "exp10":
        # This is what formulaic 1.2 computes, and saved fits must go on predicting as they did.
        return lambda x: np.power(x, 10)
    first, *attributes = name.split(".")
    return functools.reduce(getattr, attributes, formulaic_names()[first])


def _is_text(value: Any) -> bool:
    return isinstance(value, str) or getattr(getattr(value, "dtype", None), "kind", "f") in "OUST"


def _kind_of(value: Any) -> type | None:
    """Returns `str` or `float`, or None for a categorical type, whose labels may be either."""
    if hasattr(value, "cat"):
        return None
    return str if _is_text(value) else float


def _common_width(operands: list[Any]) -> int:
    """Returns the operands' number of columns, and refuses operands of different shapes.

    A column and a matrix would broadcast to an array of rows by rows.
    """
    shapes = {np.shape(operand) for operand in operands if not isinstance(operand, dict)} - {()}
    if len(shapes) > 1:
        raise InputError("it combines different numbers of columns")
    widths = [len(operand) for operand in operands if isinstance(operand, dict)]
    return max([1, *widths, *(math.prod(shape[1:]) for shape in shapes)])


def _require_plain_shapes(settings: Mapping[Any, Any], width: int) -> None:
    """Refuses a list where a transform expects one number, since it would broadcast every row."""
    for name, value in settings.items():
        if isinstance(value, dict):
            _require_plain_shapes(value, width=1)
        elif name in ("center", "scale"):
            if np.shape(value) not in ((), (1,), (width,)):
                raise InputError(f"{name} must be one number for each column")
        elif np.ndim(value) > {"knots": 1, "constraints": 2}.get(name, 0):
            raise InputError(f"{name} holds too many numbers")


def _work_of_basis(function: str, settings: Mapping[str, Any], state: dict[str, Any]) -> int:
    """Returns a bound on the work of a polynomial or a spline, before any of it is done."""
    degree, given_knots = settings.get("degree", 3), settings.get("knots", ())
    if not all(isinstance(n, int | None) and (n or 0) >= 0 for n in (degree, settings.get("df"))):
        raise InputError("degree and df must be whole numbers")
    knots = max(np.size(given_knots), np.size(state.get("knots", ())))
    size = max(degree, settings.get("df") or 0, knots)
    _require_short(size)
    if function == "bs":
        # De Boor's recurrence passes over all the knots once for each degree.
        return (size + 2 * degree + 2) * (degree + 1)
    # A cubic spline also solves a linear system in its knots.
    return 10 * size


def _require_short(count: int) -> None:
    if count > LONGEST_LIST:
        raise InputError(f"it asks for {count:,} knots, levels or powers. Use far fewer")


def _entries(state: Any) -> int:
    """Returns how many things a state holds, at any depth. Learning only ever adds to them."""
    if not isinstance(state, dict):
        return int(state is not None)
    return sum(1 + _entries(entry) for entry in state.values())
