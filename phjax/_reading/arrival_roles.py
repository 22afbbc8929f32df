"""Decides which column holds the arrivals, and in which form."""

from __future__ import annotations

import numpy as np

from phjax._errors import InputError
from phjax._reading import names
from phjax._reading.candidates import is_label
from phjax._reading.cells.kinds import Kind
from phjax._reading.instants import unix_ticks
from phjax._reading.options import is_none
from phjax._reading.roles import Roles, chosen_column
from phjax._reading.table import SourceColumn, SourceTable

_FORMS = ("gaps", "timestamp", "counts")
_ADVICE = "Name the column with --gaps, --timestamp or --counts."
# Numbers are in order if there are so many, and this share of their changes goes one way.
_LEAST_ROWS, _ORDERED_SHARE = 8, 0.9


def arrival_roles(table: SourceTable, choices: dict[str, str | int], has_width: bool) -> Roles:
    """Returns the column for each of "gaps", "timestamp", "counts", "width" and "sequence"."""
    if (
        table.width == 1
        and "," in table.columns[0].name
        and table.columns[0].head_kind is Kind.DATE
    ):
        raise table.refusal(
            "a comma after a time may start its decimals or another column. Say --delimiter , or "
            "else take the comma out of the heading."
        )
    roles = {r: chosen_column(table, r, c) for r, c in choices.items() if not is_none(c)}
    if len(set(roles.values())) < len(roles):
        raise InputError("One column was given two roles. Name a different column for each flag.")
    if "gaps" in roles and roles.keys() & {"timestamp", "counts"}:
        raise InputError("Give --gaps alone, without --timestamp or --counts.")
    if "sequence" in roles:
        table.load([roles["sequence"]], verbatim=True)
    others = [c for c in table.columns if c not in roles.values() and not c.is_empty]
    found = {form: [c for c in others if _form_of(c) == form] for form in _FORMS}
    found |= {form: [] for form in choices}

    if not roles.keys() & _FORMS:
        roles |= _guessed(table, found, others, has_width)
        if roles.keys() & _FORMS & choices.keys():
            raise InputError(f"No column is left for the arrivals. {_ADVICE}")
    elif "counts" not in choices and "timestamp" in roles and found["counts"]:
        column = found["counts"][0]
        raise table.refusal(
            f"does {column.label} count the arrivals at each timestamp? Say --counts "
            f"{column.argument}, or --counts none."
        )
    if "counts" not in roles and has_width:
        raise InputError(
            "--width is for a column of counts: name it with --counts, or leave --width out."
        )

    # Counts take their width from the flag, from a column of that name, or from the timestamps.
    if "counts" in roles and "timestamp" not in roles and not has_width:
        if widths := [column for column in others if column.key == "width"]:
            roles["width"] = widths[0]
        elif len(found["timestamp"]) == 1:
            roles["timestamp"] = found["timestamp"][0]
        else:
            raise InputError("Counts need the length of an interval: give --width or --timestamp.")
    return roles


def _guessed(
    table: SourceTable,
    found: dict[str, list[SourceColumn]],
    others: list[SourceColumn],
    has_width: bool,
) -> Roles:
    """The column of the arrivals, when the user has named none."""
    usable = [column for column in others if _form_of(column) or not is_label(column)] or others
    if len(usable) == 1 and not _form_of(usable[0]):
        form = "timestamp" if _is_in_order(usable[0]) else "counts" if has_width else "gaps"
        return {form: usable[0]}
    forms = [form for form in _FORMS if found[form]]
    if len(forms) == 1 and len(found[forms[0]]) == 1:
        (column,) = found[forms[0]]
        # A name alone is too little reason to sort plain numbers that are in no order.
        if forms[0] != "timestamp" or column.kind is not Kind.NUMBER or not _is_jumbled(column):
            return {forms[0]: column}
    if len(found["counts"]) == 1 and (has_width or not found["gaps"]):
        return {"counts": found["counts"][0]}
    rivals = [column for form in forms for column in found[form]] or usable
    listed = ", ".join(column.label for column in rivals[:30])
    raise table.refusal(f"the arrivals could be in any of {listed}. {_ADVICE}")


def _form_of(column: SourceColumn) -> str | None:
    """The form of arrivals that the column's dates or name suggest, if any."""
    if column.head_kind is Kind.DATE:
        return "timestamp"
    return names.form_of_arrivals(column.name)


def _is_in_order(column: SourceColumn) -> bool:
    """Whether the numbers are Unix times, or nearly all rise, or nearly all fall."""
    steps = _steps(column)
    return bool(unix_ticks(column.rough_numbers)) or (
        len(steps) >= _LEAST_ROWS and not _is_jumbled(column)
    )


def _is_jumbled(column: SourceColumn) -> bool:
    steps = _steps(column)
    if len(steps) < _LEAST_ROWS or unix_ticks(column.rough_numbers):
        return False
    return bool(max(np.mean(steps > 0), np.mean(steps < 0)) < _ORDERED_SHARE)


def _steps(column: SourceColumn) -> np.ndarray:
    """The changes from each of the column's numbers to the next one that differs."""
    numbers = column.rough_numbers
    steps = np.diff(numbers[~np.isnan(numbers)])
    return steps[steps != 0]
