"""Whether each row's end was seen."""

from __future__ import annotations

import numpy as np

from phjax._reading.cells.codes import Code, code_of, listed
from phjax._reading.cells.measures import UNSAVED, is_formula
from phjax._reading.faults import cell_error
from phjax._reading.options import Options
from phjax._reading.table import SourceColumn
from phjax._text import printable


def read_events(column: SourceColumn, options: Options) -> np.ndarray:
    """Returns 1 where the end was seen, 0 where it was not, and NaN where the cell is missing."""
    values = column.values
    if column.is_numeric and options.event_value is None and np.all((values == 0) | (values == 1)):
        return values.astype(float)
    codes = {text: code_of(text) for text in dict.fromkeys(column.texts)}
    if formula := next(filter(is_formula, codes), None):
        raise cell_error(column.texts.index(formula), "event", column, UNSAVED)
    if options.event_value is None:
        _require_truth(column, codes)
        seen: set[Code | None] = {1.0}
    else:
        seen = _named_codes(column, codes, str(options.event_value))
    # Where rows carry one mark or nothing, the nothing is a code too.
    marks = set(codes.values()) - {None}
    blank_is_code = None in seen or (
        options.event_value is not None and len(marks) == 1 and not options.drop_missing
    )
    meanings = {
        text: float(code in seen) if code is not None or blank_is_code else np.nan
        for text, code in codes.items()
    }
    return np.array([meanings[text] for text in column.texts])


def _require_truth(column: SourceColumn, codes: dict[str, Code | None]) -> None:
    """Refuses an event column whose codes are not plainly true and false."""
    # F alone is as likely to mean failed as false.
    lone_f = {text.lower() for text, code in codes.items() if code is not None} == {"f"}
    for text, code in codes.items():
        if code not in (None, 0.0, 1.0) or (lone_f and code is not None):
            raise cell_error(
                column.texts.index(text),
                "event",
                column,
                f"and events are coded {listed(codes)}, not 1/0 or yes/no. Say which value means "
                "that the end was seen, with --event-value; or, if this column is about something "
                "else, say --event none or name the right one with --event.",
            )


def _named_codes(
    column: SourceColumn, codes: dict[str, Code | None], named: str
) -> set[Code | None]:
    """Returns the codes that --event-value names. It may list several, with commas between."""
    present = set(codes.values())
    parts = [named] if code_of(named) in present else named.split(",")
    for part in parts:
        if code_of(part) not in present:
            raise column.table.refusal(
                f"the event is never '{printable(part)}' (--event-value), only {listed(codes)}."
            )
    return set(map(code_of, parts))
