"""From covariates to standardised numbers, in the same way for a fit and its predictions."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from phjax._errors import InputError
from phjax._regression.formulas.design import too_many_columns
from phjax._regression.formulas.formula import Formula, TrustedFormula
from phjax._regression.frames import (
    MOST_COLUMNS,
    CovariateColumn,
    CovariatesLike,
    checked_columns,
    labels_for_numbers,
    named_columns,
)
from phjax._regression.numerals import doubts_of_labels


class Coding(NamedTuple):
    """The way in which the user's covariates become standardised columns of numbers.

    `variables` are the user's columns. The `formula`, if there is one, turns them into the columns
    called `names`, which are then shifted by `means` and divided by `spreads`. A fit keeps its
    coding, so that predictions are coded in the same way. `warnings` say where the columns may not
    have been taken as they were meant.
    """

    variables: tuple[str, ...]
    formula: Formula | None
    names: tuple[str, ...]
    means: Float[np.ndarray, " p"]
    spreads: Float[np.ndarray, " p"]
    warnings: tuple[str, ...] = ()

    @classmethod
    def learnt(
        cls, covariates: CovariatesLike, text: str | None, weights: Float[np.ndarray, " rows"]
    ) -> tuple[Coding, Float[np.ndarray, "rows p"]]:
        """Learns the coding from these rows, and returns it with the standardised rows."""
        given = named_columns(covariates)
        formula = None if text is None else TrustedFormula.of(text)
        variables = list(given) if formula is None else formula.variables()
        if not variables:
            raise InputError("There are no covariates. Without any, use ph.fit.")
        if formula is None and len(variables) > MOST_COLUMNS:
            raise too_many_columns(f"at least {len(variables):,}")
        columns = _of_length(checked_columns(given, variables)[0], len(weights))
        warnings = tuple(_doubts(formula, columns))

        # Only a formula can code categories, so one is made up if they come without it.
        if formula is None and any(column.is_categorical for column in columns.values()):
            formula = _sum_of(variables)
        formula = None if formula is None else formula.learnt(columns)
        names, matrix = _coded(formula, columns)
        if not names:
            raise InputError("The formula makes no columns. Without any, use ph.fit.")
        for name, count in Counter(names).items():
            if count > 1:
                raise InputError(f"Two coded covariates would be called '{name}'. Rename a column.")

        # The spreads are weighted standard deviations. Each column is divided by its largest
        # deviation first, so that the squares neither overflow nor underflow.
        shares = weights / weights.sum()
        means = shares @ matrix
        sizes = np.maximum(abs(matrix - means).max(0), np.finfo(float).tiny)
        spreads = sizes * np.sqrt(shares @ ((matrix - means) / sizes) ** 2)
        is_constant = spreads <= 1e-12 * abs(means)
        if is_constant.any():
            raise InputError(
                f"The covariate '{names[is_constant.argmax()]}' is constant, and the baseline "
                "holds the intercept already. Leave it out."
            )
        coding = cls(tuple(variables), formula, tuple(names), means, spreads, warnings)
        return coding, (matrix - means) / spreads

    @np.errstate(over="ignore")
    def standardised(
        self, covariates: CovariatesLike, rows: int | None = None
    ) -> Float[np.ndarray, "*rows p"]:
        """Returns these covariates coded and standardised as the fit's own were.

        `rows`, if given, is how many rows there must be. Without it, scalars give one row with no
        axis for the rows.
        """
        columns, is_single = checked_columns(
            named_columns(covariates, self.variables), self.variables
        )
        names, matrix = _coded(self.formula, columns if rows is None else _of_length(columns, rows))
        if tuple(names) != self.names:
            # A file may lack a column that the formula makes, such as one called "Intercept".
            places = {name: place for place, name in enumerate(names)}
            if missing := [name for name in self.names if name not in places]:
                raise InputError(
                    f"These covariates do not give the fit's column '{missing[0]}'. One of them "
                    "holds labels here, where the fit had numbers; or the saved fit is damaged."
                )
            matrix = matrix[:, [places[name] for name in self.names]]
        matrix = (matrix - self.means) / self.spreads
        return matrix[0] if is_single and rows is None else matrix


def _doubts(formula: Formula | None, columns: Mapping[str, CovariateColumn]) -> Iterator[str]:
    """Yields warnings about columns or terms that may not mean what the user intended."""
    declared = {} if formula is None else formula.declared_labels()
    for name in columns if formula is None else formula.plain_variables():
        if name not in declared:
            yield from doubts_of_labels(name, columns[name])
    if formula is not None and any(call.function == "exp10" for call in formula.calls()):
        yield "As in formulaic, exp10(x) gives x**10. For a power of ten, write I(10**x)."
    if formula is not None and formula.adds_comparisons():
        yield (
            "As in NumPy, a sum of comparisons is 1 if any of them holds. To count them, write "
            "I(1 * (a > 0) + 1 * (b > 0))."
        )


def _sum_of(variables: list[str]) -> Formula:
    """Returns the formula that adds up all the columns.

    The names may come from a file, so they are quoted and can never be read as code.
    """
    for name in variables:
        if "`" in name:
            raise InputError(f"The covariate '{name}' has a backtick in its name. Rename it.")
    return Formula.of(" + ".join(f"`{name}`" for name in variables))


def _of_length(columns: dict[str, CovariateColumn], rows: int) -> dict[str, CovariateColumn]:
    """Returns the columns, after checking that they have this many rows."""
    count = len(next(iter(columns.values())).values)
    if count != rows:
        raise InputError(
            f"The covariates have {count:,} rows, but the data has {rows:,}. They are matched by "
            "position, so each row needs its own."
        )
    return columns


def _coded(
    formula: Formula | None, columns: Mapping[str, CovariateColumn]
) -> tuple[list[str], np.ndarray]:
    """Returns the names and the values of the columns of numbers, before standardising."""
    for name, column in columns.items():
        if column.is_categorical and formula is None:
            raise labels_for_numbers(name)
    if formula is None:
        return list(columns), np.column_stack([column.values for column in columns.values()])
    names, matrix = formula.matrix(columns)
    faulty = np.argwhere(~np.isfinite(matrix))
    if len(faulty):
        row, index = faulty[0]
        raise InputError(
            f"'{names[index]}' is {matrix[row, index]} at index {row}. "
            "Change the formula, or mend that row."
        )
    return names, matrix
