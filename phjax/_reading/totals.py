"""A last row that sums up the others."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from phjax._reading.cells.codes import code_of
from phjax._reading.names import normalised
from phjax._reading.table import Table

_TOTALS = {"total", "totals", "sum", "grandtotal", "subtotal"}
_AVERAGES = {"mean", "average", "avg", "median"}


def refuse_totals(table: Table, columns: Sequence[np.ndarray]) -> None:
    """`columns` are the numbers that were read. "Average" may also be a rating, so they decide."""
    size = len(columns[0])
    for row, cells in zip(range(size - 1, -1, -1), reversed(table.tail), strict=False):
        for position, word in enumerate(map(normalised, cells[: table.width])):
            if word not in _TOTALS | _AVERAGES:
                continue
            if word in map(normalised, table.columns[position].head[: size - len(table.tail)]):
                continue
            leads = all(code_of(cell) is None for cell in cells[:position])
            if (leads and word in _TOTALS) or any(_sums_up(c, row, word) for c in columns):
                raise ValueError(
                    f"{table.place(row)} looks like a total, not an observation. Remove it."
                )


def _sums_up(values: np.ndarray, row: int, word: str) -> bool:
    # The row just above may be a summary too.
    for above in (values[:row], values[: max(row - 1, 0)]):
        above = above[np.isfinite(above)]
        if len(above) > 1:
            figure = np.median(above) if word == "median" else above.mean()
            figure = above.sum() if word in _TOTALS else figure
            rounding = 0.5 if values[row] == np.round(values[row]) else 0.0
            if abs(values[row] - figure) <= max(0.02 * figure, rounding):
                return True
    return False
