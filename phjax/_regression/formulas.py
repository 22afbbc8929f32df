"""Formulas, categories and interactions, by formulaic."""

from __future__ import annotations

import ast
import copy
import itertools
import re
import warnings
from collections.abc import Mapping
from types import ModuleType
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from phjax._regression.frames import Column, label_of

if TYPE_CHECKING:
    import pandas as pd

_SAFE_NODES = (
    ast.Expression, ast.BinOp, ast.UnaryOp, ast.Compare, ast.Call, ast.keyword, ast.Constant,
    ast.List, ast.Tuple, ast.Name, ast.Attribute, ast.operator, ast.unaryop, ast.cmpop, ast.Load,
)  # fmt: skip
_SAFE_FUNCTIONS = (
    "C I Q bs cc cr cs center scale standardize poly log log2 log10 exp exp2 exp10 "
    "Treatment Sum Helmert Diff Poly contr.treatment contr.sum contr.helmert contr.diff contr.poly "
    "np.log np.log2 np.log10 np.log1p np.exp np.sqrt np.square np.abs np.sin np.cos np.tanh "
    "np.minimum np.maximum np.clip np.where np.floor np.pi"
)
_QUOTED = "quoted_column_"
_NOT_COLUMNS = {_QUOTED, "np", "contr", "Treatment", "Sum", "Helmert", "Diff", "Poly"}
_MOST_PROBED_ROWS = 20
_SETTINGS = {"output": "numpy", "na_action": "ignore"}


class Formula(NamedTuple):
    """With all that it has learnt from the rows, in plain values.

    Attributes:
        states: Of its transforms, such as a spline's knots.
        categories: Each categorical factor's levels, the reference first.
    """

    text: str
    states: dict[str, Any]
    categories: dict[str, list[Any]]

    @classmethod
    def learnt(cls, text: str, columns: Mapping[str, Column]) -> Formula:
        spec = _matrix(_library().ModelSpec(_parsed(text), **_SETTINGS), columns).model_spec
        categories = {
            name: list(map(_level, state["categories"]))
            for name, (_, state) in spec.encoder_state.items()
            if "categories" in state
        }
        for name, levels in categories.items():
            if len(levels) < 2:
                raise ValueError(f"The covariate '{name}' is constant. Leave it out.")
        formula = cls(text, dict(spec.transform_state), categories)
        if _unknown_code(text):
            formula._require_rowwise(columns)
        return formula

    def _require_rowwise(self, columns: Mapping[str, Column]) -> None:
        """A column's mean, say, would be taken afresh from the rows given to `predict`."""
        names, whole = self.matrix(columns)
        slack = 1e-9 * np.nan_to_num(abs(whole), posinf=0.0).max(0)
        for row in np.unique([whole.argmin(0), whole.argmax(0)])[:_MOST_PROBED_ROWS]:
            own = {name: c._replace(values=c.values[[row]]) for name, c in columns.items()}
            same = np.isclose(self.matrix(own)[1][0], whole[row], 0.0, slack, equal_nan=True)
            if not same.all():
                raise ValueError(
                    f"'{names[same.argmin()]}' depends on the other rows, so a prediction would "
                    "too. Use center() or scale(), or write the number into the formula."
                )

    def matrix(self, columns: Mapping[str, Column]) -> tuple[list[str], np.ndarray]:
        """Its columns' names and values, without the intercept."""
        formulaic = _library()
        from formulaic.parser.types import Factor

        encoders = {
            name: (Factor.Kind.CATEGORICAL, {"categories": levels})
            for name, levels in self.categories.items()
        }
        columns = {
            name: _among(name, column, self.categories[name]) if name in self.categories else column
            for name, column in columns.items()
        }
        spec = formulaic.ModelSpec(
            _parsed(self.text),
            transform_state=copy.deepcopy(self.states),
            encoder_state=encoders,
            **_SETTINGS,
        )
        matrix = _matrix(spec, columns)
        names = list(matrix.model_spec.column_names)
        kept = [name != "Intercept" for name in names]
        return list(itertools.compress(names, kept)), np.asarray(matrix, float)[:, kept]


def variables_of(text: str) -> list[str]:
    """The columns that a formula reads. formulaic's own list lacks those inside its transforms."""
    names = []
    for factor in _factors(text):
        if factor.eval_method.value == "lookup":
            names.append(factor.expr)
        elif factor.eval_method.value == "python":
            nodes = _nodes(factor.expr)
            called = {node.func for node in nodes if isinstance(node, ast.Call)}
            plain = [node.id for node in nodes if isinstance(node, ast.Name) and node not in called]
            names += [name for name in plain if name not in _NOT_COLUMNS]
            names += [match[2] for match in re.finditer(r"(`|\bQ\(['\"])(.*?)[`'\"]", factor.expr)]
    return list(dict.fromkeys(names))


def require_plain(text: str) -> None:
    """A formula is code. One in a file may call only known functions of its columns."""
    if code := _unknown_code(text):
        raise ValueError(
            f"A saved formula may use only arithmetic and {_SAFE_FUNCTIONS}; not "
            f"{code[0]!r:.60}. Compute that column beforehand."
        )


def _unknown_code(text: str) -> list[str]:
    code = [factor.expr for factor in _factors(text) if factor.eval_method.value == "python"]
    return [each for each in code if not all(map(_is_safe, _nodes(each)))]


def _level(category: object) -> Any:
    """A comparison's levels must stay booleans, for pandas to match them."""
    return bool(category) if isinstance(category, bool | np.bool_) else label_of(category)


def _is_safe(node: ast.AST) -> bool:
    if isinstance(node, ast.Call | ast.Attribute):
        return ast.unparse(getattr(node, "func", node)) in _SAFE_FUNCTIONS.split()
    # formulaic would take a backtick in a string for the start of a name.
    return isinstance(node, _SAFE_NODES) and _QUOTED not in str(getattr(node, "value", ""))


def _factors(text: str) -> list[Any]:
    return [factor for term in _parsed(text) for factor in term.factors]


def _nodes(expression: str) -> list[ast.AST]:
    return list(ast.walk(ast.parse(re.sub("`[^`]*`", _QUOTED, expression), mode="eval")))


def _among(name: str, column: Column, levels: list[Any]) -> Column:
    labels = np.array(list(map(label_of, column.values)), object)
    if unseen := set(labels) - set(levels):
        raise ValueError(
            f"The covariate '{name}' has the category {min(unseen, key=str)!r}, which the fit has "
            f"not seen. It knows {', '.join(map(repr, levels[:30]))}."
        )
    return Column(labels, tuple(levels))


def _parsed(text: str) -> Any:
    formulaic = _library()
    try:
        parsed = formulaic.Formula(text.strip().removeprefix("~")) if isinstance(text, str) else ()
    except (formulaic.errors.FormulaicError, SyntaxError) as error:
        raise ValueError(f"The formula cannot be read: {str(error).splitlines()[0]}") from None
    if not isinstance(parsed, formulaic.SimpleFormula):
        raise ValueError('The formula is a right-hand side alone, such as "age + C(stage)".')
    return parsed


def _matrix(spec: Any, columns: Mapping[str, Column]) -> Any:
    errors = _library().errors
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("error", errors.DataMismatchWarning)
        try:
            return spec.get_model_matrix(_frame(columns), context={})
        except errors.DataMismatchWarning as mismatch:
            unseen = "".join(re.findall(r"\{.*?\}", str(mismatch))[:1])
            unseen = re.sub(r"np\.\w+\((.*?)\)", r"\1", unseen)
            raise ValueError(
                f"A covariate has a category that the fit has not seen: {unseen}."
            ) from None
        except errors.FormulaicError as error:
            logic = re.search(r"for [&|^~]|'invert'", str(error))
            hint = " True and False are 1 and 0 here: write (b == 1) & (c == 0)." if logic else ""
            raise ValueError(f"The formula cannot be evaluated: {error}{hint}") from None


def _frame(columns: Mapping[str, Column]) -> pd.DataFrame:
    import pandas as pd

    def series(column: Column) -> Any:
        if column.is_categorical:
            return pd.Categorical(column.values, column.levels)
        return column.values

    return pd.DataFrame({name: series(column) for name, column in columns.items()})


def _library() -> ModuleType:
    try:
        import formulaic
        import formulaic.errors
    except ImportError:
        raise ImportError(
            "Formulas and categories need formulaic: install phjax with its formula extra."
        ) from None
    return formulaic
