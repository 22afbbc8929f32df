"""The results of a sweep."""

from __future__ import annotations

import copy
import dataclasses
import html
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, TypeAlias

from phjax._engine.results.result import Result, model_label
from phjax._engine.results.status import Status
from phjax._engine.results.text import remark_lines
from phjax._errors import InputError
from phjax._jobs.warnings import WarningKind, WarningText, of_kind
from phjax._text import escaped, for_terminal

# One row of a table: names, numbers and None.
TableRow: TypeAlias = dict[str, Any]

_FORMATS = {
    "loglik": ".3f",
    "aic": ".2f",
    "bic": ".2f",
    "heldout": ".3f",
    "loss": ".6g",
    "behind": ".1f",
}
_NAMES = {"aic": "AIC", "bic": "BIC", "heldout": "held-out likelihood"}


class Table:
    """A sequence of results that prints as a table, in a terminal or a notebook.

    Attributes:
        failures: The reason for each candidate that could not be fitted.
        unfinished: The candidates that a time limit or an interruption left out.

    Examples:
        >>> table = ph.sweep([0.1, 0.4, 1.0, 7.0], orders=[1, 2])
        >>> [record["n_parameters"] for record in table.records()], table[0].order
        ([1, 3], 1)
    """

    # What `best` can judge by, with the default first.
    _CRITERIA: ClassVar[tuple[str, ...]] = ("heldout", "bic", "aic", "loss")

    def __init__(
        self,
        results: Sequence[Result],
        columns: Sequence[TableRow],
        failures: dict[str, str],
        unfinished: Sequence[str],
        stopped: str | None,
    ) -> None:
        self._results, self._columns, self._stopped = results, tuple(columns), stopped
        self.failures, self.unfinished = failures, tuple(unfinished)
        self._criterion: str | None = None

    def __len__(self) -> int:
        return len(self._results)

    def __iter__(self) -> Iterator[Result]:
        return iter(self._results)

    def __getitem__(self, index: int) -> Result:
        return self._results[index]

    def records(self) -> list[TableRow]:
        """One plain dict for each result, as `pandas.DataFrame` takes them."""
        scores = ("n_parameters", "loglik", "aic", "bic", "loss")
        return [
            {"model": model_label(result.model), "order": result.order}
            | {name: getattr(result, name) for name in scores}
            | columns
            | {"status": str(result.status)}
            for result, columns in zip(self._results, self._columns, strict=True)
        ]

    def best(self, criterion: str | None = None) -> Result:
        """The best result that meets the constraints, with a note on how it was chosen.

        Args:
            criterion: "bic", "aic", "loss", "heldout" (after `sweep(holdout=...)`), or "cdf_area"
                (after `sweep_steps`). By default, the first there is of the last two, BIC and loss.

        Returns:
            That result. It warns if its order is at the edge of the range tried.

        Raises:
            InputError: If the table is empty, or lacks that criterion.
        """
        records = self.records()
        if not records:
            raise InputError(" ".join(["No candidate was fitted.", *omissions_of(self)]))
        offered = [name for name in self._CRITERIA if records[0].get(name) is not None]
        criterion = (criterion or self._criterion or offered[0]).lower()
        if criterion not in offered:
            raise InputError(
                f"This table can be judged by {', '.join(offered)}, not {criterion!r}. AIC and BIC "
                "need a sample, and heldout needs sweep(holdout=...)."
            )

        def rank(record: TableRow) -> tuple[bool, float, int]:
            value = -record[criterion] if criterion == "heldout" else record[criterion]
            # Values that agree to ten digits are a tie, which goes to the smaller model.
            rounded = float(f"{value:.10g}")
            return record["status"] == Status.INFEASIBLE, rounded, record["n_parameters"]

        ranks = [rank(record) for record in records]
        result = self[ranks.index(min(ranks))]
        note = self._choice_note(result, _NAMES.get(criterion, criterion.replace("_", " ")))

        # A winner at an end of the range suggests a better order beyond it, unless that is below 1.
        orders = sorted({record["order"] for record in records})
        warnings = result.warnings
        if len(orders) > 1 and (result.order == orders[-1] or result.order == orders[0] > 1):
            further = "higher" if result.order == orders[-1] else "lower"
            edge = f"That order is at the edge of the range tried; a {further} one may be better."
            warnings += (WarningText(edge, WarningKind.MISFIT),)
        return dataclasses.replace(result, notes=(*result.notes, note), warnings=warnings)

    def __repr__(self) -> str:
        return for_terminal("\n".join(text_table(self._marked()) + self._footer()))

    def _repr_html_(self) -> str:
        footer = "".join(f"<p>{html.escape(line)}</p>" for line in self._footer())
        return html_table(self._marked()) + footer

    def _choice_note(self, result: Result, criterion: str) -> str:
        """The note that tells how `best` chose this result."""
        orders = sorted({each.order for each in self})
        tried = f"{orders[0]} to {orders[-1]}" if len(orders) > 1 else str(orders[0])
        note = (
            f"Order {result.order} was chosen by {criterion}, from {len(self)} fits of order "
            f"{tried}."
        )
        met = {each.order for each in self if each.status is not Status.INFEASIBLE}
        if met and (unmet := [str(order) for order in orders if order not in met]):
            note += f" The constraints were not met at order {', '.join(unmet)}."
        return note

    def _left_out(self) -> str:
        """The opening of the warning about unfinished candidates."""
        return f"{len(self.unfinished)} candidates were not fitted"

    def _marked(self) -> list[TableRow]:
        """The rows to print, with a first column that marks the best."""
        best = self.best().dist if self._results else None
        pairs = zip(self.records(), self._results, strict=True)
        return [{"": "*" if result.dist is best else ""} | record for record, result in pairs]

    def _footer(self) -> list[str]:
        """The lines to print below the rows."""
        if not self._results:
            return remark_lines((), omissions_of(self))
        best = self.best()
        return [f"* {best.notes[-1]}", *remark_lines((), [*best.warnings, *omissions_of(self)])]


def judged_by(table: Table, criterion: str | None) -> Table:
    """The same table, with another default for `best` and for its mark."""
    table = copy.copy(table)
    table._criterion = criterion
    return table


def omissions_of(table: Table) -> list[str]:
    """The warnings about candidates that failed or were left unfinished."""
    omissions = [f"{label} failed: {reason}" for label, reason in table.failures.items()]
    if table.unfinished:
        omissions.append(f"{table._left_out()}, because {table._stopped}.")
    return of_kind(WarningKind.UNFITTED, omissions)


def text_table(records: list[TableRow]) -> list[str]:
    """Lines of aligned columns: words to the left, numbers to the right."""
    cells = _cells(records)
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return [
        "  ".join(
            cell.ljust(width) if isinstance(records[0][name], str) else cell.rjust(width)
            for cell, width, name in zip(row, widths, cells[0], strict=True)
        ).rstrip()
        for row in cells
    ]


def html_table(records: list[TableRow]) -> str:
    rows = [
        "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row) + "</tr>"
        for row, tag in zip(_cells(records), ["th"] + ["td"] * len(records), strict=False)
    ]
    return f"<table>{''.join(rows)}</table>"


def _cells(records: list[TableRow]) -> list[list[str]]:
    """The header and the rows as text, without any column that is empty throughout."""
    if not records:
        return []
    names = [name for name in records[0] if any(record[name] is not None for record in records)]
    return [names, *([_cell(name, record[name]) for name in names] for record in records)]


def _cell(name: str, value: object) -> str:
    if value is None:
        return "-"
    return format(value, _FORMATS.get(name, ".4g")) if isinstance(value, float) else escaped(value)
