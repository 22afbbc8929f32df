"""Reads arrivals: a column of gaps, of timestamps, or of counts in intervals."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from phjax._arrivals.data import MOST_IN_AN_INTERVAL, Arrivals, Counts, Trace
from phjax._errors import InputError
from phjax._files.disk import Source
from phjax._jobs.warnings import announce
from phjax._reading import names
from phjax._reading.arrival_roles import arrival_roles
from phjax._reading.cells.durations import nanoseconds_in
from phjax._reading.cells.measures import NANOSECONDS, NO_UNIT, Form
from phjax._reading.faults import Faults
from phjax._reading.formats.frames import Frame
from phjax._reading.formats.sources import open_table
from phjax._reading.options import Choice, Options
from phjax._reading.quantities import Quantities, notation_of, read_quantities
from phjax._reading.roles import Roles
from phjax._reading.spans import read_offsets
from phjax._reading.table import SourceColumn

# Intervals are of one width if they differ by less than this share, which rounding can explain.
_SAME_WIDTH = 1e-3
_AS_FLAG = ", with --resolution."


class Reading(NamedTuple):
    """Some arrivals, with the title of the column that had each role."""

    data: Arrivals
    columns: dict[str, str]


def read(
    path: Source | Frame | np.ndarray,
    *,
    gaps: Choice = None,
    timestamp: Choice = None,
    counts: Choice = None,
    width: float | None = None,
    sequence: Choice = None,
    unit: str | None = None,
    resolution: float | None = None,
    drop_missing: bool = False,
    decimal: str | None = None,
    clock: str | None = None,
    date_format: str | None = None,
    timezone: str | None = None,
    delimiter: str | None = None,
    widths: str | Sequence[int] | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Trace | Counts:
    """Read arrivals from a data file, a pandas or polars frame, or a NumPy array.

    A column is used unasked if its name or its dates give its role, or if it is the only one. The
    arguments from `decimal` on are those of `phjax.read`.

    Args:
        path: As for `phjax.read`.
        gaps: The column of the times between arrivals, by name or by position from 1.
        timestamp: The column of the times of the arrivals, or with `counts` of the intervals. It
            may hold dates, Unix times or plain numbers. Two columns are named as "date+time".
        counts: The column of the number of arrivals in each interval.
        width: The length of an interval, if there are no timestamps or column called "width".
        sequence: A column whose values divide the rows into separate sequences, such as days.
        unit: The unit to count lengths of time in, such as "hours"; "seconds" if not given.
        resolution: The tick of the clock, as for `Trace`.
        drop_missing: Leave out rows with missing values, with a warning that counts them. The
            sequence is cut in two at a missing gap or count.
        decimal: The decimal mark.
        clock: What a reading of two parts is.
        date_format: A format for `strptime`.
        timezone: The zone of timestamps that have none.
        delimiter: One character, "tab" or "space".
        widths: The width of each column of fixed-width text.
        encoding: The text's encoding.
        sheet: The name of a workbook's sheet, or of a file in a zip archive.

    Returns:
        A `Trace`, or `Counts`.

    Raises:
        InputError: If the data is faulty, or could be read in two ways.

    Examples:
        >>> import io
        >>> log = io.StringIO("id,opened\\n1,2024-03-05 14:30\\n2,2024-03-05 14:45\\n")
        >>> ph.arrivals.read(log, unit="hours").gaps.tolist()
        [0.25]
    """
    return read_arrivals(**locals()).data


def read_arrivals(
    path: Source | Frame | np.ndarray,
    gaps: Choice = None,
    timestamp: Choice = None,
    counts: Choice = None,
    width: float | None = None,
    sequence: Choice = None,
    **settings: object,
) -> Reading:
    options = Options(**settings)  # type: ignore[arg-type]
    given = {"gaps": gaps, "timestamp": timestamp, "counts": counts, "sequence": sequence}
    choices = {role: choice for role, choice in given.items() if choice is not None}
    table = open_table(path, options, [*choices.values(), *names.ARRIVAL_NAMES])
    roles = arrival_roles(table, choices, width is not None)
    columns = _Columns(roles, options)
    if "counts" in roles:
        data: Arrivals = columns.counts(width)
    else:
        data = columns.trace_of_gaps() if "gaps" in roles else columns.trace_of_timestamps()
    return Reading(data, {role: column.title for role, column in roles.items()})


class _Columns:
    """A table's chosen columns as numbers in one unit, with NaN for a missing value."""

    def __init__(self, roles: Roles, options: Options) -> None:
        self._roles, self._options, self._faults = roles, options, Faults()
        self._unit = options.unit_name
        self._numbers = {role: self._read(role) for role in roles if role != "sequence"}
        self._faults.raise_first()
        if "sequence" in roles:
            problem = "so its sequence is unknown. Fill it in."
            is_blank = np.array([not text for text in roles["sequence"].texts])
            self._refuse(is_blank, "sequence", problem)

        is_missing = np.isnan(list(self._numbers.values()))
        self._is_kept = ~np.asarray(is_missing.any(0))
        if not options.drop_missing:
            for role, rows in zip(self._numbers, is_missing, strict=True):
                self._refuse(rows, role, "which is missing. Fill it in, or say --drop-missing.")
        elif count := np.count_nonzero(~self._is_kept):
            first = next(iter(roles.values())).table.place(int(self._is_kept.argmin())).lower()
            effect = (
                "Each makes two gaps look like one."
                if len(is_missing) == 1 and "timestamp" in roles
                else "The sequence is cut there."
            )
            where = f"{count:,}, the first on {first}"
            announce([f"Rows with missing values were left out: {where}. {effect}"])

    def trace_of_gaps(self) -> Trace:
        gaps = self._numbers["gaps"]
        self._refuse(gaps < 0, "gaps", "which is negative. Mend it, or name other --gaps.")
        if not self._options.resolution:
            advice = "If these are counts, say --counts. If not, give the tick of the clock"
            self._refuse(gaps == 0, "gaps", f"so two arrivals are at one time. {advice}{_AS_FLAG}")
        pieces = [gaps[piece] for rows in self._sequences() for piece in self._unbroken(rows)]
        return Trace(pieces, self._options.resolution or None, unit=self._unit)

    def trace_of_timestamps(self) -> Trace:
        times, sequences = self._numbers["timestamp"], self._sequences()
        sequences = [rows[self._is_kept[rows]] for rows in sequences]
        if not self._options.resolution:
            is_repeat = np.zeros(len(times), bool)
            for rows in sequences:
                in_order = rows[np.argsort(times[rows], kind="stable")]
                is_repeat[in_order[1:]] = np.diff(times[in_order]) == 0
            steps = np.diff(np.unique(times[self._is_kept]))
            least = f", which may be {steps.min():.6g}" if len(steps) else ""
            problem = f"as it is on another row. Give the tick of the clock{least}{_AS_FLAG}"
            self._refuse(is_repeat, "timestamp", problem)
        usable = [times[rows] for rows in sequences if len(rows) > 1]
        if usable and (lone := len(sequences) - len(usable)):
            announce([f"Sequences with a single arrival have no gap, and were left out: {lone:,}."])
        return Trace.from_timestamps(usable, self._options.resolution or None, unit=self._unit)

    def counts(self, width: float | None) -> Counts:
        numbers, sequences = self._numbers["counts"], self._sequences()
        is_bad = self._is_kept & ((numbers < 0) | (numbers % 1 != 0))
        self._refuse(is_bad, "counts", "which is no number of arrivals. Mend it.")
        problem = f"above the limit of {MOST_IN_AN_INTERVAL:,}. Count in shorter intervals."
        self._refuse(numbers > MOST_IN_AN_INTERVAL, "counts", problem)
        if self._options.resolution:
            raise InputError("--resolution is for gaps or timestamps. Counts need only a --width.")
        notes: tuple[str, ...] = ()
        if "timestamp" in self._numbers:
            times = self._numbers["timestamp"]
            kept = [rows[self._is_kept[rows]] for rows in sequences]
            sequences = [rows[np.argsort(times[rows], kind="stable")] for rows in kept]
            if not all(map(np.array_equal, kept, sequences)):
                notes = ("The intervals were sorted by their timestamps.",)
            width, pieces = self._evenly_spaced(sequences, width)
        else:
            width = self._common_width() if width is None else width
            pieces = [piece for rows in sequences for piece in self._unbroken(rows)]
        return Counts([numbers[rows] for rows in pieces], width, unit=self._unit)._with(notes=notes)

    def _read(self, role: str) -> np.ndarray:
        column, options = self._roles[role], self._options
        if role == "timestamp":
            read = read_offsets(column, role, options, self._faults)
        else:
            notation = notation_of({role: column}, options)
            read = read_quantities(column, role, notation, self._faults)
        self._check_exact(read, role, column)
        if read.unit != NANOSECONDS:
            asked, named = options.unit_name, names.unit_in(column.name)
            if role != "counts" and asked is not None and named not in (None, asked):
                raise column.table.refusal(
                    f"{column.label} holds plain numbers, which --unit {asked} would name but not "
                    f"convert, and its heading says {named}. Leave --unit out, or rename it."
                )
            return read.lower
        self._unit = self._unit or "seconds"
        return read.lower / nanoseconds_in(self._unit)

    def _check_exact(self, read: Quantities, role: str, column: SourceColumn) -> None:
        if read.unit not in ((NO_UNIT,) if role == "counts" else (NO_UNIT, NANOSECONDS)):
            raise column.table.refusal(f"{column.label} has a unit that {role} cannot have.")
        is_inexact = np.isinf(read.lower) | (read.forms is not None and read.forms != Form.EXACT)
        self._faults.add(is_inexact, role, column, "which is not one exact number. Mend it.")

    def _refuse(self, rows: np.ndarray, role: str, problem: str) -> None:
        self._faults.add(rows, role, self._roles[role], problem)
        self._faults.raise_first()

    def _sequences(self) -> list[np.ndarray]:
        """The rows of each sequence, in the file's order."""
        if "sequence" not in self._roles:
            return [np.arange(len(self._is_kept))]
        members: dict[str, list[int]] = {}
        for row, label in enumerate(self._roles["sequence"].texts):
            members.setdefault(label, []).append(row)
        return list(map(np.array, members.values()))

    def _unbroken(self, rows: np.ndarray) -> list[np.ndarray]:
        """The runs of these rows that lie between those with a missing value."""
        runs = np.split(rows, np.flatnonzero(~self._is_kept[rows]))
        return [run[self._is_kept[run]] for run in runs if self._is_kept[run].any()]

    def _common_width(self) -> float:
        widths = self._numbers["width"]
        width = float(np.nanmedian(widths))
        is_other = abs(widths - width) > _SAME_WIDTH * width
        self._refuse(is_other, "width", f"but most are {width:g}. The intervals must be equal.")
        return width

    def _evenly_spaced(
        self, sequences: list[np.ndarray], width: float | None
    ) -> tuple[float, list[np.ndarray]]:
        """The width of the intervals, and the runs of rows that are that far apart."""
        steps = np.full(len(self._is_kept), np.nan)
        for rows in sequences:
            steps[rows[1:]] = np.diff(self._numbers["timestamp"][rows])
        if width is None:
            if np.isnan(steps).all():
                raise InputError("One timestamp does not give the intervals' length: give --width.")
            width = float(np.nanmedian(steps))
        problem = (
            f"less than the width, {width:g}, after the one before. Mend it, or give --width. If "
            "each row is one arrival, say --counts none."
        )
        self._refuse((steps < (1 - _SAME_WIDTH) * width) | (steps == 0), "timestamp", problem)
        follows_hole = steps > (1 + _SAME_WIDTH) * width
        if not self._options.drop_missing:
            problem = (
                f"more than the width, {width:g}, after the one before. If the intervals between "
                "had no arrivals, add them with 0. If they are unknown, say --drop-missing."
            )
            self._refuse(follows_hole, "timestamp", problem)
        elif count := np.count_nonzero(follows_hole):
            announce([f"The counts were cut where intervals are missing, in {count:,} places."])
        runs = (np.split(rows, np.flatnonzero(follows_hole[rows])) for rows in sequences)
        return width, [run for each in runs for run in each if len(run)]
