"""Columns of covariates, as numbers or as labels."""

from __future__ import annotations

import collections
import re
from collections.abc import Mapping

import numpy as np

from phjax._errors import InputError
from phjax._jobs.warnings import announce
from phjax._reading.cells.codes import code_of
from phjax._reading.cells.kinds import Kind
from phjax._reading.cells.measures import NANOSECONDS, NO_UNIT, Form
from phjax._reading.cells.numbers import is_missing, is_number
from phjax._reading.faults import Faults
from phjax._reading.labels import Labelled
from phjax._reading.options import Options, is_covariate
from phjax._reading.quantities import notation_of, read_quantities
from phjax._reading.table import EXACT_WHOLES, HEAD_ROWS, SourceColumn

# A column with more distinct numbers than this is a measurement, whatever else it holds.
_MOST_NUMBERED_LEVELS = 10
_PERCENTAGE = re.compile(r"(.*\d.*?)\s*[%％]|[%％]\s*(.*\d.*)")
_WITH_UNIT = re.compile(r"[-+]?\d[\d.,]*\s*([^\d\s.,]+)")
_ONE_LETTER_UNIT = re.compile(r"[\d.,]+ ?[mMsSDWH]")
_AS_LABELS = (
    "If the column holds categories, put its name in C() in a --formula, or give it a "
    "categorical type in a frame."
)


class _WithoutPercent(SourceColumn):
    """A column of percentages, with the signs taken off its cells."""

    def __init__(self, written: SourceColumn) -> None:
        super().__init__(written.table, written.position)
        matches = {text: _PERCENTAGE.fullmatch(text) for text in set(written.texts)}
        bare = {text: match[1] or match[2] for text, match in matches.items() if match}
        self.has_sign = np.array([text in bare for text in written.texts])
        cells = map(bare.get, written.texts, written.values)
        self.values = np.fromiter(cells, object, len(written.values))
        self.head = self.texts[:HEAD_ROWS]


def covariate_names(roles: Mapping[str, SourceColumn]) -> dict[str, str]:
    """Returns each covariate's name by its role.

    Columns that share a name are told apart by their positions.
    """
    columns = {role: column for role, column in roles.items() if is_covariate(role)}
    names = {role: column.name or column.title for role, column in columns.items()}
    counts = collections.Counter(names.values())
    return {
        role: name if counts[name] == 1 else f"{name} (column {columns[role].number})"
        for role, name in names.items()
    }


def read_covariate(
    column: SourceColumn, role: str, options: Options, faults: Faults
) -> np.ndarray | Labelled:
    """Returns a covariate's column as numbers, or as labels if it holds categories.

    Lengths of time are counted in seconds, and percentages in points.
    """
    if (categories := column.table.categories(column.position)) is not None:
        return Labelled.of_categories(column, categories)
    if role in options.label_roles:
        return _as_labels(column, role, options)
    bare = column
    if not column.is_numeric and any(map(_PERCENTAGE.fullmatch, column.shapes.distinct)):
        bare = _WithoutPercent(column)
    if bare.kind is Kind.DATE:
        raise column.table.refusal(
            f"the covariate {column.label} holds dates. Give it as a number."
        )
    if bare.kind in (Kind.TEXT, Kind.BOUNDS, Kind.UNREADABLE):
        _refuse_measurements(bare, role, faults.quoting(column, _AS_LABELS))
        return Labelled.of(column, real=("none",))
    return _as_numbers(bare, role, options, faults.quoting(column, _AS_LABELS))


def _as_numbers(column: SourceColumn, role: str, options: Options, faults: Faults) -> np.ndarray:
    read = read_quantities(column, role, notation_of({role: column}, options), faults)
    if read.forms is not None:
        problem = "which is no single number. Mend it, or empty it and use --drop-missing."
        faults.add(read.forms != Form.EXACT, role, column, problem)
    if isinstance(column, _WithoutPercent):
        # Beside 18%, a plain 0.2 could be 0.2% or 20%. Only zero is the same either way.
        unsure = ~column.has_sign & (abs(read.lower) > 0)
        problem = "and only some rows are percentages. Write them all in one way."
        faults.add(column.has_sign if read.unit != NO_UNIT else unsure, role, column, problem)
    if read.unit == NANOSECONDS and column.values.dtype.kind != "m":
        _doubt_lengths_of_time(column)
    return read.lower / (1e9 if read.unit == NANOSECONDS else 1)


def _doubt_lengths_of_time(column: SourceColumn) -> None:
    """Warns if a covariate was read as lengths of time only because of a one-letter suffix.

    100m may be a distance, 3D a kind of print, and 20s an age.
    """
    cells = {text for text in column.texts if not is_missing(text)}
    if all(map(_ONE_LETTER_UNIT.fullmatch, cells)) and len({cell[-1] for cell in cells}) == 1:
        announce(
            [
                f"The covariate {column.label} was read as lengths of time, in seconds, though "
                f"{min(cells)!r} may mean something else. {_AS_LABELS}"
            ]
        )


def _as_labels(column: SourceColumn, role: str, options: Options) -> np.ndarray | Labelled:
    """Reads a column that the user declared to hold categories.

    Plain numbers stay numbers, so that they sort as such and can serve in other terms too.
    """
    # A long code would lose its last digits as a float.
    if column.is_numeric and not np.any(abs(column.values) >= EXACT_WHOLES):
        return column.values.astype(float)
    labelled = Labelled.of(column, real=("none",))
    labels = [str(label) for label in labelled.labels[:-1]]
    if not all(map(is_number, labels)):
        return labelled
    faults = Faults()
    try:
        numbers = _as_numbers(column, role, options, faults)
        faults.raise_first()
    except InputError:
        return labelled
    # As numbers, the versions 1.1 and 1.10 would become one level, as would the codes 01 and 1.
    spellings = {re.sub(r"[.,]0+$", "", label) for label in labels}
    if len(set(numbers[~np.isnan(numbers)])) == len(spellings):
        return numbers
    return Labelled(labelled.codes, np.array([*labels, None], object))


def _refuse_measurements(column: SourceColumn, role: str, faults: Faults) -> None:
    """Records a fault if a column that would become labels seems to hold measurements.

    The signs are many different numbers beside other cells, or many numbers that all carry the same
    unknown unit.
    """
    texts = [text for text in dict.fromkeys(column.texts) if not is_missing(text)]
    numbers = set(filter(is_number, texts))
    units = {match[1] for text in texts if (match := _WITH_UNIT.fullmatch(text))}
    # Where text prevails, numbers may be names among others, as the routes 7 and X4 are.
    are_most = column.kind is not Kind.TEXT or 2 * len(numbers) > len(texts)
    if are_most and len(set(map(code_of, numbers))) > _MOST_NUMBERED_LEVELS:
        marks = set(texts) - numbers
        problem = "which is no number, though many others are. Mend it."
    elif len(units) == 1:
        marks = set(filter(_WITH_UNIT.fullmatch, texts))
        problem = "a number in a unit that phjax cannot count in. Move the unit to the heading."
        if len(marks) <= max(_MOST_NUMBERED_LEVELS, len(texts) // 2):
            return
    else:
        return
    faults.add(np.array([text in marks for text in column.texts]), role, column, problem)
