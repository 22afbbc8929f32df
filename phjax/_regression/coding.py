"""From covariates to standardised numbers, in the same way for a fit and its predictions."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from phjax._regression.formulas import Formula, variables_of
from phjax._regression.frames import Column, CovariatesLike, checked_columns, named_columns

_MOST_COLUMNS = 500


class Coding(NamedTuple):
    """`variables` are the user's columns, and `names` the coded ones."""

    variables: tuple[str, ...]
    formula: Formula | None
    names: tuple[str, ...]
    means: Float[np.ndarray, " p"]
    spreads: Float[np.ndarray, " p"]

    @classmethod
    def learnt(
        cls, covariates: CovariatesLike, text: str | None, weights: Float[np.ndarray, " rows"]
    ) -> tuple[Coding, Float[np.ndarray, "rows p"]]:
        """With the standardised rows."""
        given = named_columns(covariates)
        variables = list(given) if text is None else variables_of(text)
        if not variables:
            raise ValueError("There are no covariates. Without any, use ph.fit.")
        columns = _of_length(checked_columns(given, variables)[0], len(weights))
        if text is None and any(column.is_categorical for column in columns.values()):
            for name in (name for name in variables if "`" in name):
                raise ValueError(f"The covariate '{name}' has a backtick in its name. Rename it.")
            text = " + ".join(f"`{name}`" for name in variables)
        formula = None if text is None else Formula.learnt(text, columns)
        names, matrix = _coded(formula, columns)
        if len(names) > _MOST_COLUMNS:
            raise ValueError(
                f"The covariates make {len(names):,} columns; the limit is {_MOST_COLUMNS}."
            )
        shares = weights / weights.sum()
        means = shares @ matrix
        sizes = np.maximum(abs(matrix - means).max(0), np.finfo(float).tiny)
        spreads = sizes * np.sqrt(shares @ ((matrix - means) / sizes) ** 2)
        for index in np.flatnonzero(spreads <= 1e-12 * abs(means))[:1]:
            raise ValueError(
                f"The covariate '{names[index]}' is constant, and the baseline holds the intercept "
                "already. Leave it out."
            )
        return cls(tuple(variables), formula, tuple(names), means, spreads), (
            matrix - means
        ) / spreads

    def standardised(
        self, covariates: CovariatesLike, rows: int | None = None
    ) -> Float[np.ndarray, "*rows p"]:
        """Scalars give one row, with no axis for it. `rows` is how many there must be."""
        columns, is_single = checked_columns(
            named_columns(covariates, self.variables), self.variables
        )
        names, matrix = _coded(self.formula, columns if rows is None else _of_length(columns, rows))
        if tuple(names) != self.names:
            raise ValueError("A covariate holds labels here, where the fit had numbers. Mend it.")
        matrix = (matrix - self.means) / self.spreads
        return matrix[0] if is_single and rows is None else matrix


def _of_length(columns: dict[str, Column], rows: int) -> dict[str, Column]:
    if (count := len(next(iter(columns.values())).values)) != rows:
        raise ValueError(
            f"The covariates have {count:,} rows, but the data has {rows:,}. They are matched by "
            "position, so each row needs its own."
        )
    return columns


def _coded(formula: Formula | None, columns: Mapping[str, Column]) -> tuple[list[str], np.ndarray]:
    for name, column in columns.items():
        if column.is_categorical and (formula is None or not formula.categories):
            raise ValueError(f"The covariate '{name}' holds labels, where numbers are needed.")
    if formula is None:
        return list(columns), np.column_stack([column.values for column in columns.values()])
    names, matrix = formula.matrix(columns)
    for row, index in np.argwhere(~np.isfinite(matrix))[:1]:
        raise ValueError(
            f"'{names[index]}' is {matrix[row, index]} at index {row}. "
            "Change the formula, or mend that row."
        )
    return names, matrix
