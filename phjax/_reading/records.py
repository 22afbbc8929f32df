"""A table's chosen columns as numbers in one unit, from which any of its rows make a sample."""

from __future__ import annotations

from typing import Any

import numpy as np

from phjax._checks import EntryError
from phjax._durations.targets.sample import Covariates, Origin, Sample, with_origin
from phjax._errors import InputError
from phjax._jobs.warnings import announce
from phjax._reading import names
from phjax._reading.bands import closed_bands, gap_warning
from phjax._reading.cells.durations import nanoseconds_in
from phjax._reading.cells.measures import NANOSECONDS, NO_UNIT, Form
from phjax._reading.covariates import covariate_names, read_covariate
from phjax._reading.episodes import check_episodes
from phjax._reading.events import read_events
from phjax._reading.faults import Faults, subject
from phjax._reading.labels import Labelled, ends_among
from phjax._reading.options import Options, is_covariate
from phjax._reading.quantities import Quantities, in_own_units, notation_of, read_quantities
from phjax._reading.roles import Roles, unused
from phjax._reading.spans import read_spans
from phjax._reading.table import SourceTable
from phjax._reading.totals import refuse_totals

_QUANTITIES = ("time", "lower", "upper", "entry", "cutoff", "weights")
_ROLE_ORDER = (
    "time",
    "start",
    "end",
    "lower",
    "upper",
    "unit",
    "event",
    "cause",
    "weights",
    "entry",
    "cutoff",
    "by",
)


class Records:
    """A table's chosen columns as numbers in one unit, from which samples are made.

    What the whole table must agree on, such as the decimal mark and the unit, is settled once,
    here. `sample` can then be called for each group of rows. The numbers are kept by role, with NaN
    for a missing value.
    """

    def __init__(self, table: SourceTable, roles: Roles, options: Options) -> None:
        self._table, self._roles, self._options = table, roles, options
        self._faults, self._resolution = Faults(), options.resolution

        # The lengths of time and the weights are read first, and the lengths brought to one unit.
        read = self._read_quantities()
        refuse_totals(table, [read[role].lower for role in _QUANTITIES if role in read])
        self._unit = self._settle_unit(read)
        is_plain = "time" in read and read["time"].unit == NO_UNIT
        read = {role: self._in_unit(quantities) for role, quantities in read.items()}
        self._numbers = {role: quantities.lower for role, quantities in read.items()}
        if "cutoff" in read:
            # A row whose cutoff is empty is not truncated.
            self._numbers["cutoff"] = np.nan_to_num(read["cutoff"].lower, nan=np.inf, posinf=np.inf)

        # Then come the columns that describe each row.
        if "event" in roles:
            self._numbers["event"] = read_events(roles["event"], options)
        self._labelled: dict[str, Labelled] = {}
        if "cause" in roles:
            self._take_causes()
        self._take_covariates()
        if "start" in roles and is_plain and "entry" not in roles and options.entry is None:
            events = self._numbers.get("event")
            check_episodes(roles["start"], roles["end"], self._numbers["time"], events)

        # Bands and censoring marks become events or intervals, which is what a sample takes.
        if "time" not in read:
            self._take_intervals()
        elif read["time"].forms is not None:
            self._take_bounds(read["time"])

        # Each sample records which columns it came from.
        used = tuple((role, roles[role].title) for role in _ROLE_ORDER if role in roles)
        if titles := [column.title for role, column in roles.items() if is_covariate(role)]:
            used += (("covariates", "', '".join(titles)),)
        self._origin = Origin(used, tuple(column.title for column in unused(table, roles)))

    def sample(self, rows: np.ndarray | None = None) -> Sample:
        """Returns the sample of the rows with these indices, or of all rows."""
        self._faults.raise_first(rows)
        rows = self._complete(rows)
        numbers = {
            role: column if rows is None else column[rows] for role, column in self._numbers.items()
        }
        numbers |= {role: column.at(numbers[role]) for role, column in self._labelled.items()}
        weights, entry = numbers.get("weights"), numbers.get("entry")
        rest: dict[str, Any] = {
            "cause": numbers.get("cause"),
            "cutoff": numbers.get("cutoff"),
            "weighting": self._options.weighting,
        }
        try:
            if "time" in numbers:
                event = numbers.get("event")
                sample = Sample(numbers["time"], weights, event, entry, self._resolution, **rest)
            else:
                sample = Sample.intervals(
                    numbers["lower"], numbers["upper"], weights, entry=entry, **rest
                )
        except EntryError as error:
            # The sample names an index, but the user needs the line of the file.
            place = self._table.place(error.index[0] if rows is None else rows[error.index[0]])
            raise InputError(f"{place}: {subject(error.name)} {error.problem}") from None
        named = {name: numbers[role] for role, name in covariate_names(self._roles).items()}
        origin = self._origin._replace(covariates=Covariates(named) if named else None)
        return with_origin(sample, origin, self._unit)

    def _take_causes(self) -> None:
        """Reads the causes, and the events that they imply if there is no event column."""
        numbers, column = self._numbers, self._roles["cause"]
        self._labelled["cause"] = causes = Labelled.of(column)
        if "event" not in numbers:
            numbers["event"] = ends_among(causes, column, self._options)
        # A censored row needs no cause, so it gets the code of None and does not count as missing.
        numbers["cause"] = np.where(
            np.isnan(causes.codes) & (numbers["event"] == 0), -1, causes.codes
        )

    def _take_covariates(self) -> None:
        for role, column in self._roles.items():
            if is_covariate(role):
                read = read_covariate(column, role, self._options, self._faults)
                if isinstance(read, Labelled):
                    self._labelled[role], read = read, read.codes
                self._numbers[role] = read

    def _read_quantities(self) -> dict[str, Quantities]:
        roles, faults = self._roles, self._faults
        read = read_spans(roles, self._options, faults) if "start" in roles else {}
        columns = {role: roles[role] for role in _QUANTITIES if role in roles and role not in read}
        notation = notation_of(columns, self._options)
        for role, column in columns.items():
            read[role] = quantities = read_quantities(column, role, notation, faults)
            if role != "time" and quantities.forms is not None:
                problem = "but only the --time may be a band or carry a mark. Mend it."
                faults.add(quantities.forms != Form.EXACT, role, column, problem)
        if "weights" in read and read["weights"].unit != NO_UNIT:
            raise self._table.refusal(
                f"the weights in {roles['weights'].label} have a unit. Name a column of plain "
                "numbers with --weights, or say --weights none."
            )
        if "unit" in roles:
            for role in read.keys() - {"weights"}:
                if read[role].unit == NO_UNIT:
                    read[role] = in_own_units(read[role], roles["unit"], faults)
        return read

    def _settle_unit(self, read: dict[str, Quantities]) -> str | None:
        """Returns the sample's unit, or None if it has none, and refuses units that conflict.

        Plain numbers are never converted: `--unit` only says what they count.
        """
        asked = self._options.unit_name
        lengths = {role: quantities for role, quantities in read.items() if role != "weights"}
        stated = {quantities.unit for quantities in lengths.values()} - {NO_UNIT}
        plain = [
            self._roles.get(role) or self._roles["end"]
            for role, quantities in lengths.items()
            if quantities.unit == NO_UNIT and np.any(quantities.lower > 0)
        ]
        if len(stated) > 1:
            raise self._table.refusal("the columns are in different kinds of unit. Convert them.")
        if stated - {NANOSECONDS}:
            if asked is not None:
                raise InputError("--unit is for lengths of time, and these are amounts of money.")
            return stated.pop()
        if stated and plain and asked is None:
            raise self._table.refusal(
                f"{plain[0].label} holds plain numbers, beside durations. Say what they count, "
                "with --unit."
            )
        for column in plain if asked else ():
            if (named := names.unit_in(column.name)) not in (None, asked):
                raise self._table.refusal(
                    f"{column.label} holds plain numbers, which --unit {asked} would name but not "
                    f"convert, and its heading says {named}. Leave --unit out, or rename it."
                )
        return asked or ("seconds" if stated else None)

    def _in_unit(self, quantities: Quantities) -> Quantities:
        if quantities.unit != NANOSECONDS:
            return quantities
        size = nanoseconds_in(str(self._unit))
        return quantities._replace(lower=quantities.lower / size, upper=quantities.upper / size)

    def _take_intervals(self) -> None:
        """Prepares intervals that come as two columns. An empty upper bound is an open one."""
        numbers, resolution = self._numbers, self._resolution
        lower = numbers["lower"]
        upper = numbers["upper"] = np.where(np.isnan(numbers["upper"]), np.inf, numbers["upper"])
        bands = Quantities(lower, upper, np.where(upper == np.inf, Form.AT_LEAST, Form.BAND))
        if resolution is not None:
            self._widen(bands, closed_bands(bands, self._roles["lower"], resolution))
        elif "weights" in numbers:
            announce(gap_warning(bands))
        self._censor_intervals()

    def _take_bounds(self, times: Quantities) -> None:
        """Turns times with marks, bands or open ends into events if it can, or else intervals."""
        numbers, resolution = self._numbers, self._resolution
        forms = np.asarray(times.forms)
        is_open = times.upper == np.inf
        if "event" in numbers:
            role = "time" if "time" in self._roles else "end"
            problem = "though its event says that the end was seen. Mend one, or say --event none."
            self._faults.add(is_open & (numbers["event"] == 1), role, self._roles[role], problem)
            numbers["event"] = np.where(is_open, 0.0, numbers["event"])
        if np.isin(forms, [Form.EXACT, Form.ABOVE, Form.AT_LEAST]).all():
            # An exact infinity stays uncensored, to be refused as such.
            ended = numbers.get("event", 1.0)
            numbers["event"] = np.where(forms == Form.EXACT, ended, 0.0)
            return

        # Some rows have an upper bound, so every row becomes an interval.
        widened = times
        if Form.BAND in forms:
            widened = closed_bands(times, self._roles["time"], resolution)
        elif resolution is not None:
            half = np.where(forms == Form.EXACT, resolution / 2, 0)
            widened = times._replace(lower=times.lower - half, upper=times.upper + half)
        # As in a `Sample`, a time of censoring is taken as written.
        censored = (forms == Form.EXACT) & (numbers.get("event", 1) == 0)
        widened = widened._replace(
            lower=np.where(censored, times.lower, widened.lower),
            upper=np.where(censored, times.upper, widened.upper),
        )
        self._widen(times, widened)
        del numbers["time"]
        self._censor_intervals()

    def _widen(self, written: Quantities, widened: Quantities) -> None:
        """Keeps the widened bounds, without hiding a negative time or reaching before the entry."""
        earliest = np.minimum(self._numbers.get("entry", 0.0), written.lower)
        lower = np.where(written.lower < 0, written.lower, np.maximum(widened.lower, earliest))
        self._numbers |= {"lower": lower, "upper": widened.upper}
        if "cutoff" in self._numbers:
            self._numbers["cutoff"] = self._numbers["cutoff"] + (self._resolution or 0) / 2

    def _censor_intervals(self) -> None:
        """Opens the upper end of each censored row. One that already has two ends is a fault."""
        numbers = self._numbers
        if "event" in numbers:
            censored, upper = numbers["event"] == 0, numbers["upper"]
            role = "event" if "event" in self._roles else "cause"
            problem = {
                "event": "but the row is an interval with two ends. If these are an entry and a "
                "time, say so with --entry and --time; to ignore the event, say --event none.",
                "cause": "which marks censoring, but the row is an interval with two ends. Give "
                "its cause, or leave its upper end open.",
            }[role]
            closed = (numbers["lower"] < upper) & (upper < np.inf)
            self._faults.add(censored & closed, role, self._roles[role], problem)
            numbers["upper"] = np.where(censored, np.inf, upper)

    def _complete(self, rows: np.ndarray | None) -> np.ndarray | None:
        """Returns the rows with no missing value.

        Others are refused, unless they may be dropped.
        """
        missing = {
            role: np.isnan(column if rows is None else column[rows])
            for role, column in self._numbers.items()
        }
        incomplete = np.logical_or.reduce(list(missing.values()))
        if not incomplete.any():
            return rows
        rows = np.arange(len(incomplete)) if rows is None else rows
        place = self._table.place(rows[incomplete.argmax()])
        if self._options.drop_missing:
            count, first = np.count_nonzero(incomplete), place.lower()
            announce([f"Rows with missing values were left out: {count:,}, the first on {first}."])
            return rows[~incomplete]
        role = next(role for role, mask in missing.items() if mask[incomplete.argmax()])
        if role not in self._roles:
            role = "time" if "time" in self._roles else "start"
        hints = {
            "lower": " (with 0, if it is left-censored)",
            "event": " (or, if blanks are a code, give the --event-value)",
        }
        column = self._roles[role]
        where = "" if column.key in (role, "") else f" ({column.label})"
        raise InputError(
            f"{place}: {subject(role)} is missing{where}: it is empty, or a mark such as NA. "
            f"Fill it in{hints.get(role, '')}, or use --drop-missing."
        )
