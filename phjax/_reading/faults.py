"""Faults in single rows.

A fault is raised only when its row is used, so that one group of rows can fail alone.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from phjax._errors import InputError
from phjax._reading.table import SourceColumn
from phjax._text import printable

_SUBJECTS = {
    "gaps": "the gap",
    "counts": "the count",
    "times": "the time",
    "weights": "the weight",
    "lower": "lower",
    "upper": "upper",
}


class _Fault(NamedTuple):
    """One thing that is wrong with some cells of a column.

    `rows` is a mask of the faulty rows, and `problem` gives the explanation for a row's index.
    """

    rows: np.ndarray
    role: str
    column: SourceColumn
    problem: Callable[[int], str]


class Faults:
    """The faults found so far in a table's rows, kept until those rows are used."""

    def __init__(self) -> None:
        self._faults: list[_Fault] = []

    def add(
        self, rows: np.ndarray, role: str, column: SourceColumn, problem: str | Callable[[int], str]
    ) -> None:
        """Records a fault in the `rows` of a mask, if there are any.

        `problem` continues a sentence that quotes the row's cell. It may be a function of the row.
        """
        if rows.any():
            explain = (lambda _: problem) if isinstance(problem, str) else problem
            self._faults.append(_Fault(rows, role, column, explain))

    def quoting(self, column: SourceColumn, advice: str) -> Faults:
        """Returns a view through which added faults quote this column and end with the advice."""
        return _FaultsWithAdvice(self, column, advice)

    def raise_first(self, rows: np.ndarray | None = None) -> None:
        """Raises the fault of the earliest faulty row among `rows`, or among all rows if None."""
        found = []
        for fault in self._faults:
            faulty = np.flatnonzero(fault.rows) if rows is None else rows[fault.rows[rows]]
            if len(faulty):
                found.append((int(faulty[0]), fault))
        if found:
            row, fault = min(found, key=lambda pair: pair[0])
            raise cell_error(row, fault.role, fault.column, fault.problem(row))


class _FaultsWithAdvice(Faults):
    """A view of another `Faults`, which quotes one column and adds advice to each fault."""

    def __init__(self, kept: Faults, column: SourceColumn, advice: str) -> None:
        self._kept, self._column, self._advice = kept, column, advice

    def add(
        self, rows: np.ndarray, role: str, column: SourceColumn, problem: str | Callable[[int], str]
    ) -> None:
        explain = (lambda _: problem) if isinstance(problem, str) else problem
        self._kept.add(rows, role, self._column, lambda row: f"{explain(row)} {self._advice}")


def subject(role: str) -> str:
    """Returns the words by which a message names a role, such as "the time"."""
    return _SUBJECTS.get(role, f"the {role.split()[0]}")


def cell_error(row: int, role: str, column: SourceColumn, problem: str) -> InputError:
    """Returns the error that gives a cell's place, quotes it, and states its problem."""
    text = column.texts[row]
    text = text.removesuffix(".0") if column.is_numeric else text
    shown = f"'{printable(text)}'" if text else "empty"
    where = "" if column.key in (role, "") else f" in {column.label}"
    return InputError(f"{column.table.place(row)}: {subject(role)}{where} is {shown}, {problem}")
