"""A formula, with what it has learnt from the rows."""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from phjax._errors import InputError
from phjax._regression.formulas.design import (
    CodedFactor,
    coded_factor,
    design_matrix,
    too_many_columns,
)
from phjax._regression.formulas.evaluation import (
    Evaluation,
    evaluating,
    formulaic_names,
    require_formulaic,
)
from phjax._regression.formulas.terms import Factor, Term, terms_of
from phjax._regression.formulas.trees import (
    BASES,
    COMPARISONS,
    ELEMENTWISE,
    SCALINGS,
    Constant,
    FunctionCall,
    Operation,
    PythonCode,
    Tree,
    Variable,
    nodes_of,
)
from phjax._regression.frames import MOST_COLUMNS, CovariateColumn, label_of, labels_for_numbers

_MOST_PROBED_ROWS = 20


@dataclasses.dataclass(frozen=True)
class Formula:
    """A formula that is evaluated as a tree of known operations, and so can run no code.

    Attributes:
        text: As the user wrote it.
        terms: Its expansion.
        states: What each transform has learnt, such as a spline's knots, under its call's text.
        categories: Each categorical factor's levels, with the reference first.
    """

    text: str
    terms: Sequence[Term]
    states: dict[str, Any]
    categories: dict[str, list[Any]]

    @classmethod
    def of(cls, text: str) -> Formula:
        """Parses the text into a formula that has learnt nothing yet."""
        return cls(text, terms_of(text), {}, {})

    def variables(self) -> list[str]:
        """Returns the names of the columns that the formula reads."""
        names: list[str] = []
        for factor in self._factors():
            if isinstance(factor.tree, PythonCode):
                names += factor.tree.columns.values()
            else:
                names += (n.name for n in nodes_of(factor.tree) if isinstance(n, Variable))
        return list(dict.fromkeys(names))

    def plain_variables(self) -> list[str]:
        """Returns the columns that are factors as they stand, and so are coded by their content."""
        return [f.tree.name for f in self._factors() if isinstance(f.tree, Variable)]

    def adds_comparisons(self) -> bool:
        """Whether the formula has a sum such as `(a > 0) + (b > 0)`, a logical or to NumPy."""
        return any(
            isinstance(node, Operation)
            and node.operator == "add"
            and all(isinstance(o, Operation) and o.operator in COMPARISONS for o in node.operands)
            for node in self._nodes()
        )

    def calls(self) -> list[FunctionCall]:
        """Returns the formula's calls of known functions, at any depth."""
        return [node for node in self._nodes() if isinstance(node, FunctionCall)]

    def declared_labels(self) -> dict[str, list[Any]]:
        """Returns the columns that are put in `C()` or compared with text, with any such text."""
        labels: dict[str, list[Any]] = {}
        for node in self._nodes():
            match node:
                case FunctionCall("C", (Variable(name), *_)):
                    labels.setdefault(name, [])
                case Operation(_, (Variable(name), Constant(str(text)))):
                    labels.setdefault(name, []).append(text)
                case Operation(_, (Constant(str(text)), Variable(name))):
                    labels.setdefault(name, []).append(text)
        return labels

    def known_labels(self, variable: str) -> list[Any]:
        """Returns the labels that this column is known to have had."""
        labels = self.declared_labels().get(variable, [])
        for factor in self._factors():
            match factor.tree:
                case Variable(name) | FunctionCall("C", (Variable(name), *_)) if name == variable:
                    labels += self.categories.get(factor.name, [])
        return labels

    def require_known_operations(self) -> None:
        """Refuses a formula that holds arbitrary Python, which cannot be saved or loaded."""
        for factor in self._factors():
            if isinstance(factor.tree, PythonCode):
                raise InputError(
                    "A saved formula may use only arithmetic, comparisons, np.pi, Q, C, contrasts "
                    f"and {', '.join([*SCALINGS, *BASES, *ELEMENTWISE])}; not {factor.name!r:.60}. "
                    "Compute that column beforehand."
                )

    def learnt(self, columns: Mapping[str, CovariateColumn]) -> Formula:
        """Returns the formula with the states and categories that it learns from these rows."""
        states: dict[str, Any] = {}
        coded = self._coded(columns, states, learning=True)
        categories = {factor.name: each.levels for factor, each in coded.items() if each.levels}
        return dataclasses.replace(self, states=states, categories=categories)

    def matrix(
        self, columns: Mapping[str, CovariateColumn]
    ) -> tuple[list[str], Float[np.ndarray, "rows p"]]:
        """Returns the names and values of the coded columns in these rows, with no intercept."""
        for name in self.plain_variables():
            if columns[name].is_categorical and name not in self.categories:
                raise labels_for_numbers(name)
        rows = len(next(iter(columns.values())).values)
        with np.errstate(all="ignore"):
            return design_matrix(self.terms, self._coded(columns, self.states), rows)

    def _coded(
        self, columns: Mapping[str, CovariateColumn], states: dict[str, Any], learning: bool = False
    ) -> dict[Factor, CodedFactor]:
        require_formulaic()
        series = {name: self._series(name, column) for name, column in columns.items()}
        evaluation = Evaluation(series, states, learning)
        coded, least_columns = {}, 0
        for factor in self._factors():
            with evaluating(factor.name):
                if isinstance(factor.tree, PythonCode):
                    own = states.setdefault(factor.name, {})
                    value = self._run(factor.tree, series, own if learning else copy.deepcopy(own))
                else:
                    value = evaluation.value(factor.tree)
            coded[factor] = coded_factor(factor.name, value, self.categories.get(factor.name))
            # A factor loses at most one column, so stop before any more bases are computed.
            least_columns += len(coded[factor].full.names) - 1
            if least_columns > MOST_COLUMNS:
                raise too_many_columns(f"at least {least_columns:,}")
        return coded

    def _run(self, code: PythonCode, series: Mapping[str, Any], states: dict[str, Any]) -> Any:
        raise InputError("a saved formula cannot run code")

    def _series(self, name: str, column: CovariateColumn) -> Any:
        """Returns the column as a pandas series.

        A column that was categorical in the fit is so again, even if it now comes as numbers.
        """
        import pandas as pd

        levels = self.categories.get(name) or column.levels
        if levels is None:
            return pd.Series(column.values)
        labels = column.values if column.is_categorical else list(map(label_of, column.values))
        return pd.Series(pd.Categorical(labels, list(dict.fromkeys([*levels, *labels]))))

    def _factors(self) -> list[Factor]:
        factors = (factor for term in self.terms for factor in term if not factor.is_number)
        return list(dict.fromkeys(factors))

    def _nodes(self) -> Iterator[Tree]:
        for factor in self._factors():
            if not isinstance(factor.tree, PythonCode):
                yield from nodes_of(factor.tree)


class TrustedFormula(Formula):
    """A formula that the user gave to `regress`, which may hold any Python.

    This is the only class that reaches `eval`. Loading a file never makes one.
    """

    def learnt(self, columns: Mapping[str, CovariateColumn]) -> Formula:
        formula = super().learnt(columns)
        if any(isinstance(factor.tree, PythonCode) for factor in self._factors()):
            _require_rowwise(formula, columns)
        return formula

    def _run(self, code: PythonCode, series: Mapping[str, Any], states: dict[str, Any]) -> Any:
        from formulaic.utils.stateful_transforms import stateful_eval

        columns = {name: series[column] for name, column in code.columns.items()}
        names = {**formulaic_names(), "Q": series.__getitem__, **columns}
        return stateful_eval(code.source, names, None, states, None)


def _require_rowwise(formula: Formula, columns: Mapping[str, CovariateColumn]) -> None:
    """Refuses a formula whose value in one row depends on the other rows.

    A column's mean, say, would be taken afresh from the rows given to `predict`. The test is to
    evaluate the rows with the extreme values alone, and to see whether they change.
    """
    names, whole = formula.matrix(columns)
    slack = 1e-9 * np.nan_to_num(abs(whole), posinf=0.0).max(0)
    for row in np.unique([whole.argmin(0), whole.argmax(0)])[:_MOST_PROBED_ROWS]:
        own = {name: c._replace(values=c.values[[row]]) for name, c in columns.items()}
        same = np.isclose(formula.matrix(own)[1][0], whole[row], 0.0, slack, equal_nan=True)
        if not same.all():
            raise InputError(
                f"'{names[same.argmin()]}' depends on the other rows, so a prediction would "
                "too. Use center() or scale(), or write the number into the formula."
            )
