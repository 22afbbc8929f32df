"""What is wrong with single rows. It is kept until they are used, so one group can fail alone."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from phjax._errors import InputError
from phjax._reading.table import SourceColumn
from phjax._text import printable

_SUBJECTS = {"times": "the time", "weights": "the weight", "lower": "lower", "upper": "upper"}


class _Fault(NamedTuple):
    rows: np.ndarray
    role: str
    column: SourceColumn
    problem: Callable[[int], str]


class Faults:
    def __init__(self) -> None:
        self._faults: list[_Fault] = []

    def add(
        self, rows: np.ndarray, role: str, column: SourceColumn, problem: str | Callable[[int], str]
    ) -> None:
        """`rows` is a mask. `problem` continues a sentence that quotes the row's cell."""
        if rows.any():
            explain = (lambda _: problem) if isinstance(problem, str) else problem
            self._faults.append(_Fault(rows, role, column, explain))

    def quoting(self, column: SourceColumn, advice: str) -> Faults:
        """A way to add faults here that quote this column's cells, and end with the advice."""
        return _Advised(self, column, advice)

    def raise_first(self, rows: np.ndarray | None = None) -> None:
        """Among these rows, or all."""
        found = [
            (int(bad[0]), fault)
            for fault in self._faults
            if len(bad := np.flatnonzero(fault.rows) if rows is None else rows[fault.rows[rows]])
        ]
        if found:
            row, fault = min(found, key=lambda pair: pair[0])
            raise cell_error(row, fault.role, fault.column, fault.problem(row))


class _Advised(Faults):
    """Faults that are passed on to others, with one column to quote and one more sentence."""

    def __init__(self, kept: Faults, column: SourceColumn, advice: str) -> None:
        self._kept, self._column, self._advice = kept, column, advice

    def add(
        self, rows: np.ndarray, role: str, column: SourceColumn, problem: str | Callable[[int], str]
    ) -> None:
        explain = (lambda _: problem) if isinstance(problem, str) else problem
        self._kept.add(rows, role, self._column, lambda row: f"{explain(row)} {self._advice}")


def subject(role: str) -> str:
    return _SUBJECTS.get(role, f"the {role.split()[0]}")


def cell_error(row: int, role: str, column: SourceColumn, problem: str) -> InputError:
    text = column.texts[row]
    text = text.removesuffix(".0") if column.is_numeric else text
    shown = f"'{printable(text)}'" if text else "empty"
    where = "" if column.key in (role, "") else f" in {column.label}"
    return InputError(f"{column.table.place(row)}: {subject(role)}{where} is {shown}, {problem}")
