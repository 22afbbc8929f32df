"""Columns of dates and timestamps as points in time. pandas does the parsing and the zones."""

from __future__ import annotations

import collections
import datetime
import itertools
import re
import zoneinfo
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from phjax._errors import InputError
from phjax._reading.cells import dates
from phjax._reading.cells.measures import UNSAVED, is_formula
from phjax._reading.cells.numbers import is_missing
from phjax._reading.cells.shapes import Shapes
from phjax._reading.faults import Faults, cell_error
from phjax._reading.options import Options
from phjax._reading.table import SourceColumn
from phjax._text import printable

# Unix times from 1980 to 2096, in seconds or in their thousandths, millionths or billionths.
_UNIX_SECONDS, _UNIX_TICKS = (3.2e8, 4e9), (1, 10**3, 10**6, 10**9)
# The year 9999, which databases write for "not yet".
FOREVER = float(np.datetime64("9999-01-01", "s").astype(int))
# The year 1 is what some programs write for a date that was never set.
_YEAR_TWO = float(np.datetime64("0002-01-01", "s").astype(int))
# A count of nanoseconds reaches only from 1677 to 2262.
_FAR_YEAR = re.compile(r"(0\d|1[0-6]|2[2-9]|[3-9]\d)\d\d")
_DAY = 86400
# The orders of day and month are first tried on at most this many rows.
_TRIAL_ROWS = 1000
_ORDER_NAMES = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}


class Instants(NamedTuple):
    """A column of points in time, as seconds since 1970, with NaN where one is unknown.

    Whole `seconds` and their `fractions` are kept apart so that nanoseconds survive. Where `zoned`
    holds, the time is in UTC. Elsewhere it is the reading of some local clock.
    """

    seconds: np.ndarray
    fractions: np.ndarray
    zoned: np.ndarray

    def nanoseconds_since(self, earlier: Instants) -> np.ndarray:
        whole, part = self.seconds - earlier.seconds, self.fractions - earlier.fractions
        return whole * 1e9 + np.round(part * 1e9)


def unix_ticks(numbers: np.ndarray) -> int | None:
    """Returns the ticks in a second if these numbers are all Unix times, and otherwise None."""
    known = numbers[~np.isnan(numbers)]
    low, high = (known.min(), known.max()) if len(known) else (0, 0)
    earliest, latest = _UNIX_SECONDS
    for ticks in _UNIX_TICKS:
        if earliest < low / ticks <= high / ticks < latest:
            return ticks
    return None


def read_instants(
    columns: Mapping[str, SourceColumn], options: Options, faults: Faults
) -> tuple[dict[str, Instants], str | None]:
    """Returns the columns as instants, and the order of day, month and year if that mattered."""
    _check_zone(options.timezone)
    digits = dates.digit_count(options.date_format)
    texts = {
        role: _DateTexts(c, digits) for role, c in columns.items() if c.values.dtype.kind != "M"
    }
    order, parsed = _settle_order(texts, options)
    instants = {}
    for role, column in columns.items():
        if role in texts:
            instants[role] = texts[role].in_zones(parsed[role], role, order, options, faults)
        else:
            zoned = column.position in column.table.zoned
            instants[role] = _from_datetimes(column.values, zoned)
        problem = "which stands for a date that was never set. Fill it in, or leave it empty."
        faults.add(instants[role].seconds < _YEAR_TWO, role, column, problem)
        if options.timezone is not None:
            _localise(instants[role], ~instants[role].zoned, options.timezone, role, column, faults)
    matters = any(t.layouts("dmy") != t.layouts("mdy") for t in texts.values())
    return instants, order if matters else None


class _DateTexts:
    """A column of dates that are still text.

    Rows of one shape share one format, so each format is worked out once. `codes` gives each row's
    place among the `shapes`, and `filled` marks the rows that are not missing.
    """

    def __init__(self, column: SourceColumn, digits: int) -> None:
        self.column = column
        texts, shapes = column.texts, column.shapes
        if column.is_numeric or digits:
            # Held as a number, a date of so many digits has lost any leading zero.
            texts = [text.removesuffix(".0") for text in texts]
            texts = [text.zfill(digits) if text.isdigit() else text for text in texts]
            shapes = Shapes.of(texts)
        self.texts, (self.shapes, self.codes) = np.fromiter(texts, object, len(texts)), shapes
        self.filled = np.array([not is_missing(shape) for shape in self.shapes])[self.codes]
        # pandas would read "now" and "today" as this moment, whatever the format.
        self._numbered = np.array(["1" in shape for shape in self.shapes])[self.codes]

    def layouts(self, order: str) -> list[dates.DateLayout | None]:
        return [dates.layout(shape, order) for shape in self.shapes]

    def parse(self, order: str, date_format: str | None, rows: np.ndarray) -> _ParsedDates:
        """Parses the `rows` of a mask, by the user's format if it fits and else by their shapes."""
        size = len(self.texts)
        instants = Instants(np.full(size, np.nan), np.zeros(size), np.zeros(size, bool))
        zones: dict[str, list[int]] = collections.defaultdict(list)

        def fill(chosen: np.ndarray, texts: np.ndarray, pattern: str) -> None:
            for whole, part in zip(instants, _strptime(texts, pattern), strict=True):
                whole[chosen] = part

        rows = rows & self._numbered
        if date_format and "%" in date_format:
            fill(rows, self.texts[rows], date_format)
            rows = rows & np.isnan(instants.seconds)
        layouts = self.layouts(order)
        for layout in set(layouts) - {None}:
            assert layout is not None
            alike = np.array([each == layout for each in layouts])
            chosen = rows & alike[self.codes]
            texts = self.texts if chosen.all() else self.texts[chosen]
            # A zone that the format does not cover is cut off, for `in_zones` to apply.
            if any(len(shape) > layout.length for shape in itertools.compress(self.shapes, alike)):
                for row, text in zip(np.flatnonzero(chosen).tolist(), texts, strict=True):
                    zones[text[layout.length :].strip()].append(row)
                texts = np.array([text[: layout.length] for text in texts], object)
            fill(chosen, texts, layout.format)
        return _ParsedDates(instants, zones)

    def in_zones(
        self, parsed: _ParsedDates, role: str, order: str, options: Options, faults: Faults
    ) -> Instants:
        """Returns the instants with each row's written zone applied, and records the faults."""
        instants, column = parsed.instants, self.column
        unread = self.filled & np.isnan(instants.seconds)
        faults.add(unread, role, column, lambda row: _why_unread(self.texts[row], order))
        for zone, members in parsed.zones.items():
            rows = np.zeros(len(self.texts), bool)
            rows[members] = True
            offset = dates.offset_seconds(zone)
            if offset is not None:
                instants.seconds[rows] -= offset
                instants.zoned[rows] = True
            elif "/" in zone and zone in zoneinfo.available_timezones():
                _localise(instants, rows, zone, role, column, faults)
            elif zone:
                # An abbreviation such as CST means several zones, so only --timezone can settle it.
                if options.timezone is not None:
                    rows &= ~np.isnan(instants.seconds)
                    offsets = _offsets_in(options.timezone, zone, instants.seconds[rows])
                    instants.seconds[rows] -= np.nan_to_num(offsets)
                    instants.zoned[rows] = True
                    rows[rows.copy()] = np.isnan(offsets)
                problem = (
                    "whose time zone phjax cannot be sure of. Name the one that uses this "
                    "abbreviation with --timezone, such as America/Chicago, or write its offset."
                )
                faults.add(rows, role, column, problem)
        return instants


class _ParsedDates(NamedTuple):
    """A column of dates as parsed, before the zones that follow them are applied.

    `zones` lists the rows that carry each such zone.
    """

    instants: Instants
    zones: dict[str, list[int]]


def _settle_order(
    columns: Mapping[str, _DateTexts], options: Options
) -> tuple[str, dict[str, _ParsedDates]]:
    """Returns the order of day, month and year, and the columns as parsed in that order.

    Unless --date-format gives the order, it is the one in which most rows are valid dates. Orders
    that tie must give the same dates, or the file is refused.
    """

    def parse(order: str, most: int | None = None) -> dict[str, _ParsedDates]:
        return {
            role: texts.parse(order, options.date_format, _evenly_spaced(len(texts.texts), most))
            for role, texts in columns.items()
        }

    def readable(parsed: dict[str, _ParsedDates]) -> int:
        return sum(int(np.isfinite(each.instants.seconds).sum()) for each in parsed.values())

    if options.date_format is not None:
        order = dates.order_of(options.date_format)
        if len(order) < 3 and "%" not in options.date_format:
            raise InputError(
                "--date-format takes a format such as %d/%m/%Y, "
                f"not '{printable(options.date_format)}'."
            )
        order = order if len(order) == 3 else dates.ORDERS[0]
        return order, parse(order)
    distinct: dict[tuple[object, ...], str] = {}
    for order in dates.ORDERS:
        distinct.setdefault(tuple(x for t in columns.values() for x in t.layouts(order)), order)
    orders = list(distinct.values())
    # A few rows rule out most orders, and spare reading all rows by each.
    for most in (_TRIAL_ROWS, None) if len(orders) > 1 else (None,):
        readings = {order: parse(order, most) for order in orders}
        best = max(map(readable, readings.values()))
        orders = [order for order in orders if readable(readings[order]) == best]
    for rival in orders[1:]:
        _require_agreement(
            columns, {order: readings[order] for order in (orders[0], rival)}, orders
        )
    return orders[0], readings[orders[0]]


def _evenly_spaced(size: int, most: int | None) -> np.ndarray:
    """Returns a mask of at most `most` evenly spaced rows, or of all rows if that is None."""
    return np.arange(size) % (1 if most is None else 1 + size // most) == 0


def _require_agreement(
    columns: Mapping[str, _DateTexts],
    readings: dict[str, dict[str, _ParsedDates]],
    orders: list[str],
) -> None:
    """Refuses the first row that two orders of day and month read as different dates."""
    one, other = readings.values()
    for role, texts in columns.items():
        a, b = one[role].instants.seconds, other[role].instants.seconds
        if len(rows := np.flatnonzero((a != b) & ~(np.isnan(a) & np.isnan(b)))):
            layouts = {order: dates.layout(texts.texts[rows[0]], order) for order in orders}
            flags = [
                f"--date-format '{layout.format}' for the {_ORDER_NAMES[order]}"
                for order, layout in layouts.items()
                if layout is not None
            ]
            problem = f"and no row tells the day from the month. Say {', or '.join(flags)}."
            raise cell_error(int(rows[0]), role, texts.column, problem)


def _strptime(texts: np.ndarray, pattern: str) -> Instants:
    """Parses texts that share one format, with NaN for each that does not fit it."""
    import pandas as pd

    try:
        parsed = pd.to_datetime(texts, format=pattern, errors="coerce", utc=True, cache=False)
    except (ValueError, re.error) as error:
        raise InputError(f"--date-format '{printable(pattern)}' is no format: {error}") from None
    instants = _from_datetimes(parsed.tz_localize(None).to_numpy(), "%z" in pattern.lower())
    # pandas 2 always counts nanoseconds, and pandas 3 does if a text has them. Python's own parser
    # reads the years that are then out of reach.
    unread = np.flatnonzero(np.isnan(instants.seconds))
    far = {
        text: _far_instant(text, pattern) for text in set(texts[unread]) if _FAR_YEAR.search(text)
    }
    if far:
        found = np.array([far.get(text, (np.nan, 0.0)) for text in texts[unread]])
        instants.seconds[unread], instants.fractions[unread] = found.T
    return instants


def _far_instant(text: str, pattern: str) -> tuple[float, float]:
    """Returns one text's seconds since 1970, whole and in part, or NaN if it is not a date.

    It handles years beyond pandas' reach, and keeps only microseconds.
    """
    try:
        moment = datetime.datetime.strptime(re.sub(r"(?<=[.,]\d{6})\d+", "", text), pattern)
    except (ValueError, re.error):
        return np.nan, 0.0
    since = moment - datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC if moment.tzinfo else None)
    return since.days * _DAY + since.seconds, since.microseconds / 1e6


def _from_datetimes(values: np.ndarray, zoned: bool) -> Instants:
    whole, second = values.astype("M8[s]"), np.timedelta64(1, "s")
    fractions = np.nan_to_num((values - whole) / second)
    return Instants(
        (whole - np.datetime64(0, "s")) / second, fractions, np.full(len(values), zoned)
    )


def _check_zone(name: str | None) -> None:
    if name is not None and name not in zoneinfo.available_timezones():
        raise InputError(
            f"--timezone takes a name such as Europe/Paris or UTC, not '{printable(name)}'."
        )


def _offsets_in(zone: str, abbreviation: str, seconds: np.ndarray) -> np.ndarray:
    """Returns the offset that `zone` meant by `abbreviation` at each reading, or NaN if unsure.

    A zone may change its offset and keep its name, as Moscow did in 2011 and 2014.
    """
    clock = zoneinfo.ZoneInfo(zone)

    def offset(reading: float) -> float:
        reading = min(max(reading, _YEAR_TWO), FOREVER)
        # Some write the name of winter time all year, so the seasons around are tried too.
        for days in (0, 122, -122, 244, -244):
            moment = datetime.datetime(1970, 1, 1, tzinfo=clock) + datetime.timedelta(days, reading)
            both = (moment, moment.replace(fold=1))
            if named := {each.utcoffset() for each in both if each.tzname() == abbreviation}:
                only = named.pop()
                return np.nan if named or only is None else only.total_seconds()
        return np.nan

    # Only on a day when the offset changes does each row need to be looked up by itself.
    days, places = np.unique(seconds // _DAY, return_inverse=True)
    first, last = (np.array([offset(day * _DAY) for day in ends]) for ends in (days, days + 1))
    offsets = first[places]
    changing = ~np.isclose(first, last, equal_nan=True)[places]
    offsets[changing] = [offset(reading) for reading in seconds[changing]]
    return offsets


def _localise(
    instants: Instants, rows: np.ndarray, zone: str, role: str, column: SourceColumn, faults: Faults
) -> None:
    """Turns these rows from the zone's clock to UTC, in place."""
    import pandas as pd

    rows = rows & (instants.seconds < FOREVER)
    local = pd.DatetimeIndex(instants.seconds[rows].astype(np.int64).astype("M8[s]"))
    utc = local.tz_localize(zone, ambiguous="NaT", nonexistent="NaT").tz_convert(None)
    instants.seconds[rows] = _from_datetimes(utc.to_numpy(), True).seconds
    instants.zoned[rows] = True
    problem = (
        f"which the clocks of {zone} showed twice or never, as they changed. Add its offset, "
        "such as +01:00."
    )
    faults.add(rows & np.isnan(instants.seconds), role, column, problem)


def _why_unread(text: str, order: str) -> str:
    if is_formula(text):
        return UNSAVED
    if (layout := dates.layout(text, order)) is not None:
        return f"which is no date as '{layout.format}'. Mend it, or give the --date-format."
    return "which is no date that phjax knows. Mend it, or give its --date-format."
