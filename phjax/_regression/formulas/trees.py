"""One factor of a formula, such as `np.log(dose + 1)`, as a tree of known operations."""

from __future__ import annotations

import ast
import dataclasses
import keyword
import math
import re
import unicodedata
import warnings
from collections.abc import Iterator
from typing import Any, TypeAlias

from phjax._errors import InputError

# Functions that work on each row alone, with their numbers of operands.
ELEMENTWISE = {
    **dict.fromkeys(["I", "log", "log2", "log10", "exp", "exp2", "exp10"], 1),
    **dict.fromkeys(["np.log", "np.log2", "np.log10", "np.log1p", "np.exp", "np.sqrt"], 1),
    **dict.fromkeys(["np.square", "np.abs", "np.sin", "np.cos", "np.tanh", "np.floor"], 1),
    **{"np.minimum": 2, "np.maximum": 2, "np.clip": 3, "np.where": 3},
}
# Transforms take one column and then constants. They remember what they learn from the rows.
SCALINGS = ("center", "scale", "standardize")
BASES = ("bs", "cc", "cr", "cs", "poly")
CONTRASTS = (
    *("Treatment", "Sum", "Helmert", "Diff", "Poly"),
    *("contr.treatment", "contr.sum", "contr.helmert", "contr.diff", "contr.poly"),
)
# Python's operators, by their names in the module `operator`.
_OPERATORS: dict[type, str] = {
    **{ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.Div: "truediv", ast.Pow: "pow"},
    **{ast.FloorDiv: "floordiv", ast.Mod: "mod", ast.UAdd: "pos", ast.USub: "neg"},
    **{ast.BitAnd: "and_", ast.BitOr: "or_", ast.BitXor: "xor", ast.Invert: "invert"},
    **{ast.Eq: "eq", ast.NotEq: "ne", ast.Lt: "lt", ast.LtE: "le", ast.Gt: "gt", ast.GtE: "ge"},
}
COMPARISONS = ("eq", "ne", "lt", "le", "gt", "ge")
_COLUMN_KEYWORD = "data"
_OPERAND_KEYWORDS = {_COLUMN_KEYWORD, "a", "a_min", "a_max", "min", "max"}
# The values of NumPy's further arguments that neither overwrite a column nor ask for memory.
_UFUNC_SETTINGS = {
    "out": (None,),
    "where": (True,),
    "dtype": (None, "float", "float32", "float64", "f4", "f8"),
}
_MODULES = ("np", "contr")
# After a column's name, these attributes are pandas' own. Any other is part of a dotted name.
_SERIES_ATTRIBUTES = {"values", "array", "cat", "str", "dt", "T", "real", "imag", "loc", "iloc"}
_MOST_CHARACTERS, _MOST_IN_A_STRING = 10_000, 1_000
# Each transform keeps its own text, which holds that of every transform within it.
_MOST_NESTED_TRANSFORMS = 5

# A string, or a name between backticks. Neither need be closed, so a search never starts again.
QUOTED = r""""(?:\\.|[^"\\])*+"?|'(?:\\.|[^'\\])*+'?|`[^`]*+`?"""
_NAME_OR_QUOTED = re.compile(rf"{QUOTED}|(?<![\w.])[^\W\d]\w*+(?:\.\w++)*+")


@dataclasses.dataclass(frozen=True)
class Variable:
    """A column of the covariates."""

    name: str


@dataclasses.dataclass(frozen=True)
class Constant:
    """A number, a string, a boolean or None."""

    value: Any


@dataclasses.dataclass(frozen=True)
class Items:
    """A list of constants, such as a spline's knots."""

    items: tuple[Tree, ...]


@dataclasses.dataclass(frozen=True)
class Operation:
    """One of Python's operators, by its name in the module `operator`."""

    operator: str
    operands: tuple[Tree, ...]


@dataclasses.dataclass(frozen=True)
class FunctionCall:
    """A call of a known function, with its arguments.

    A transform also has its `text`, which is the key of what it learns from the rows.
    """

    function: str
    arguments: tuple[Tree, ...]
    keywords: dict[str, Tree]
    text: str = ""


@dataclasses.dataclass(frozen=True)
class PythonCode:
    """A factor that is arbitrary Python, and not a tree of known operations.

    Only a `TrustedFormula` may run it. `columns` gives the column that each name in the `source`
    stands for.
    """

    source: str
    columns: dict[str, str]


Tree: TypeAlias = Variable | Constant | Items | Operation | FunctionCall


class _UnknownOperation(Exception):
    """The signal that an expression cannot be a tree, and so must be kept as `PythonCode`."""


def parsed_factor(text: str) -> tuple[str, Tree | PythonCode]:
    """Returns a factor's name and its tree, without running anything.

    The name is the factor's text with standard spacing.
    """
    if len(text) > _MOST_CHARACTERS:
        raise InputError(
            f"A term of the formula has over {_MOST_CHARACTERS:,} characters. Shorten it."
        )
    try:
        # Column names that Python would not accept are replaced by stand-ins, for the parser.
        names = _ColumnNames()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            syntax = ast.parse(
                _NAME_OR_QUOTED.sub(names.replace_odd_name, text).strip(), mode="eval"
            )
        syntax = names.visit(syntax).body
        code = PythonCode(ast.unparse(syntax), _columns_in(syntax, names.columns))

        # The factor's name shows the columns as they were written.
        for node in ast.walk(syntax):
            if isinstance(node, ast.Name):
                node.id = names.written.get(node.id, node.id)
        name = ast.unparse(syntax).replace("\n", " ")
        try:
            return name, _tree_of(syntax)
        except _UnknownOperation:
            return name, code
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        # These are the ways in which Python's parser refuses text, and depth.
        reason = error.msg if isinstance(error, SyntaxError) else "it is too deep, or too long"
        raise InputError(f"The formula cannot be read at {text!r:.80}: {reason}.") from None


def nodes_of(tree: Tree) -> Iterator[Tree]:
    """Yields the tree itself, and then all that it holds, from left to right."""
    waiting = [tree]
    while waiting:
        node = waiting.pop()
        yield node
        match node:
            case Items(children) | Operation(_, children):
                waiting += reversed(children)
            case FunctionCall(_, arguments, keywords):
                waiting += reversed([*arguments, *keywords.values()])


class _ColumnNames(ast.NodeTransformer):
    """A pass over Python's syntax tree, for columns such as `wait time` and `ecog.score`.

    Such a name is no Python name, so it is replaced by a stand-in that is one.

    Attributes:
        columns: The column that each stand-in stands for.
        written: How each such name is shown in the factor's own name.
    """

    def __init__(self) -> None:
        self.columns: dict[str, str] = {}
        self.written: dict[str, str] = {}

    def replace_odd_name(self, match: re.Match[str]) -> str:
        """Replaces a name that Python would refuse, such as `x.1`, or respell, such as `µg`."""
        quoted, parts = match[0], match[0].split(".")
        if quoted[0] not in "`'\"":
            is_python = all(part.isidentifier() and not keyword.iskeyword(part) for part in parts)
            is_respelt = not unicodedata.is_normalized("NFKC", quoted)
            is_odd = (len(parts) > 1 and not is_python) or is_respelt
            return f" {self._stand_in(quoted, f'`{quoted}`')} " if is_odd else quoted
        if len(quoted) < 2 or not quoted[0] == quoted[-1] == "`":
            return quoted
        # As in formulaic, a name that is quoted once is shown quoted throughout its factor.
        self.written[quoted[1:-1]] = quoted
        return f" {self._stand_in(quoted[1:-1], quoted)} "

    def visit_Call(self, node: ast.Call) -> ast.AST:
        # A method's own name is no part of its column's name.
        if isinstance(node.func, ast.Attribute):
            node.func.value = self.visit(node.func.value)
        node.args = [self.visit(argument) for argument in node.args]
        node.keywords = [self.visit(each) for each in node.keywords]
        return node

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        dotted = _dotted_name(node)
        parts = dotted.split(".")
        if parts[0] in _MODULES:
            return node
        if dotted and parts[0] not in self.columns and parts[1] not in _SERIES_ATTRIBUTES:
            return ast.Name(self._stand_in(dotted, dotted))
        return self.generic_visit(node)

    def _stand_in(self, column: str, written: str) -> str:
        name = f"_column_{len(self.columns)}_"
        self.columns[name], self.written[name] = column, written
        return name


def _columns_in(syntax: ast.AST, stand_ins: dict[str, str]) -> dict[str, str]:
    """Returns the columns that some code reads, by their names in that code."""
    nodes = list(ast.walk(syntax))
    called = {node.func for node in nodes if isinstance(node, ast.Call)}
    columns = {}
    for node in nodes:
        match node:
            case ast.Call(ast.Name("Q"), [ast.Constant(str(name))]):
                columns[name] = name
            case ast.Name(name) if node not in called and name not in (*_MODULES, *CONTRASTS):
                columns[name] = stand_ins.get(name, name)
    return columns


def _dotted_name(node: ast.AST) -> str:
    """Returns a name such as `log` or `np.log`, or "" if the node is anything else."""
    parts = []
    while isinstance(node, ast.Attribute):
        parts.append(node.attr)
        node = node.value
    return ".".join([node.id, *reversed(parts)]) if isinstance(node, ast.Name) else ""


def _tree_of(node: ast.AST, transforms: int = 0) -> Tree:
    """Returns the tree of an expression that has a value in each row.

    `transforms` counts the transforms that the expression stands within.
    """

    def operation(operator: ast.AST, *operands: ast.AST) -> Operation:
        if type(operator) not in _OPERATORS:
            raise _UnknownOperation
        trees = tuple(_tree_of(operand, transforms) for operand in operands)
        return Operation(_OPERATORS[type(operator)], trees)

    match node:
        case ast.Name(name):
            return Variable(name.strip("`"))
        case ast.Call(ast.Name("Q"), [ast.Constant(str(name))], []):
            return Variable(name)
        case ast.Call() if _dotted_name(node.func) in ELEMENTWISE:
            return _elementwise(node, transforms)
        case ast.Call() if transforms < _MOST_NESTED_TRANSFORMS:
            return _transform(node, transforms + 1)
        case ast.Constant(str(text)) if len(text) <= _MOST_IN_A_STRING:
            return Constant(text)
        case ast.Constant(int() | float() | None):
            return Constant(node.value)
        case ast.Attribute(ast.Name("np"), "pi"):
            return Constant(math.pi)
        case ast.UnaryOp(operator, operand):
            return operation(operator, operand)
        case ast.BinOp(left, operator, right):
            return operation(operator, left, right)
        case ast.Compare(left, [comparison], [right]):
            return operation(comparison, left, right)
    raise _UnknownOperation


def _elementwise(node: ast.Call, transforms: int) -> FunctionCall:
    """Returns the tree of a call such as `np.log(x)`, if its further arguments are harmless."""
    function, keywords = _dotted_name(node.func), _keywords(node)
    count = ELEMENTWISE[function]
    extras = [("out", extra) for extra in node.args[count:]]
    extras += [(name, value) for name, value in keywords.items() if name not in _OPERAND_KEYWORDS]
    for name, value in extras:
        if not isinstance(value, ast.Constant) or value.value not in _UFUNC_SETTINGS.get(name, ()):
            raise _UnknownOperation
    arguments = tuple(_operand(argument, transforms) for argument in node.args)
    named = {name: _operand(value, transforms) for name, value in keywords.items()}
    return FunctionCall(function, arguments, named)


def _operand(node: ast.AST, transforms: int) -> Tree:
    """Returns an operand's tree. A list of one item counts as that item, as it does in NumPy."""
    match node:
        case ast.List([item]) | ast.Tuple([item]):
            return _tree_of(item, transforms)
    return _tree_of(node, transforms)


def _transform(node: ast.Call, transforms: int) -> FunctionCall:
    """Returns the tree of a call such as `bs(x, df=4)`: one column, and then constants."""
    function, arguments, keywords = _dotted_name(node.func), list(node.args), _keywords(node)
    if not arguments and _COLUMN_KEYWORD in keywords:
        arguments = [keywords.pop(_COLUMN_KEYWORD)]
    if function not in ("C", *SCALINGS, *BASES) or not arguments:
        raise _UnknownOperation
    column, settings = _tree_of(arguments[0], transforms), map(_setting, arguments[1:])
    named = {name: _setting(value) for name, value in keywords.items()}
    return FunctionCall(function, (column, *settings), named, ast.unparse(node))


def _setting(node: ast.AST) -> Tree:
    """Returns the tree of a transform's further argument, which is the same in every row."""
    function = _dotted_name(node.func if isinstance(node, ast.Call) else node)
    match node:
        case ast.List(items) | ast.Tuple(items):
            return Items(tuple(map(_setting, items)))
        case ast.Call() if function in CONTRASTS:
            named = {name: _setting(value) for name, value in _keywords(node).items()}
            return FunctionCall(function, tuple(map(_setting, node.args)), named)
        case _ if function in CONTRASTS:
            return FunctionCall(function, (), {})
        case ast.Call(_, [ast.List() | ast.Tuple() as listed], []) if function in ELEMENTWISE:
            # For instance, knots=np.log([10, 20]).
            return FunctionCall(function, (_setting(listed),), {})
    tree = _tree_of(node, _MOST_NESTED_TRANSFORMS)
    if any(isinstance(each, Variable) for each in nodes_of(tree)):
        raise _UnknownOperation
    return tree


def _keywords(node: ast.Call) -> dict[str, ast.expr]:
    """Returns the call's keyword arguments.

    Names that start with an underscore are not accepted, since formulaic passes its state by them.
    """
    keywords = {each.arg or "_": each.value for each in node.keywords}
    if any(name.startswith("_") for name in keywords):
        raise _UnknownOperation
    return keywords
