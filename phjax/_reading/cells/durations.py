"""Lengths of time as text: clock readings, numbers with units, and ISO 8601.

pandas' `to_timedelta` is not used here because it guesses: it takes "1,5 s" for 15 seconds and
"P1M" for a minute.
"""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable

from phjax._durations.targets.columns import SECONDS
from phjax._reading.cells.numbers import CellError, parse_number

CLOCKS = ("mm:ss", "hh:mm")

_SHORT_UNITS = {
    "nanoseconds": "ns nsec nsecs nanos",
    "microseconds": "us µs μs usec usecs micros",
    "milliseconds": "ms msec msecs millis",
    "seconds": "s sec secs",
    "minutes": "m min mins",
    "hours": "h hr hrs",
    "days": "d",
    "weeks": "w wk wks",
}
UNITS = {
    spelling: unit
    for unit, short in _SHORT_UNITS.items()
    for spelling in (unit, unit.removesuffix("s"), *short.split())
}
CALENDAR_UNITS = {"mo", "mos", "mon", "mons", "month", "months", "y", "yr", "yrs", "year", "years"}
_LONG_UNITS = {"days", "weeks"}

_DIGITS = r"(?:\d[\d.,'’]*(?:\s\d{3})*(?:[.,]\d+)?|[.,]\d+)(?:e[-+]?\d+)?"
_PART = re.compile(rf"((?>{_DIGITS}))\s*([^\W\d_]++)\.?(?:\s*,\s+|\s+and\s+|\s*)", re.IGNORECASE)
# The days are written as by pandas, Python, Slurm, .NET, Django or PostgreSQL.
_CLOCK = re.compile(
    r"(?:(?P<days>\d+)(?:\s*d(?:ays?)?,?\s*\+?|[-.:\s](?=\d+:\d\d:)))??"
    r"(?P<first>\d+):(?P<second>[0-5]\d)(?::(?P<third>[0-5]\d))?(?:[.,](?P<fraction>\d+))?",
    re.IGNORECASE,
)
_ISO_NUMBER = r"(\d+(?:[.,]\d+)?)"
_ISO = re.compile(
    rf"P(?=.*\d)(?:{_ISO_NUMBER}Y)?(?:{_ISO_NUMBER}M)?(?:{_ISO_NUMBER}W)?(?:{_ISO_NUMBER}D)?"
    rf"(?:T(?:{_ISO_NUMBER}H)?(?:{_ISO_NUMBER}M)?(?:{_ISO_NUMBER}S)?)?"
)
_ISO_UNITS = ("years", "months", "weeks", "days", "hours", "minutes", "seconds")


class ClockError(CellError):
    """The error for a clock reading such as 12:30, which could be mm:ss or hh:mm."""


def unit_word(text: str) -> str | None:
    """Returns the unit that a cell such as "Day(s)" names, even months or years; or else None."""
    word = text.lower().removesuffix("(s)").removesuffix(".")
    return word if word in CALENDAR_UNITS else UNITS.get(word)


def nanoseconds_in(unit: str) -> int:
    return round(SECONDS[unit] * 1e9)


def parse_duration(text: str, decimal: str, clock: str | None) -> float | None:
    """Returns the length of time in nanoseconds, or None if the text is not a duration.

    Nanoseconds are used because short times are then whole numbers, which floats hold exactly.
    """
    sign = -1 if text.startswith(("-", "−")) else 1
    text = text.lstrip("-−+")

    # The first form is a clock reading, such as 1:30:00 or "2 days, 01:30:00".
    if match := _CLOCK.fullmatch(text):
        days, *time = _clock_parts(match, clock)
        if sign < 0 and days[0]:
            between = text[match.end("days") : match.start("first")]
            if _sign_is_of_days(between):
                return _total(time) - _total([days])
        return sign * _total([days, *time])

    # The second form is ISO 8601, such as P1DT2H.
    if match := _ISO.fullmatch(text):
        numbers = (float((number or "0").replace(",", ".")) for number in match.groups())
        return sign * _total(part for part in zip(numbers, _ISO_UNITS, strict=True) if part[0])

    # The last form is numbers with units, such as "1h 30min".
    parts = _written_parts(text)
    if parts is None:
        return None
    units = [unit for _, unit in parts]
    if "M" in units and not {UNITS.get(unit.lower()) for unit in units} & {"hours", "seconds"}:
        raise CellError("whose M could be months, minutes or millions. Write it out.")
    # Units are written from the largest down, so an m before days or weeks is no minute.
    for place, unit in enumerate(units[:-1]):
        if unit in "mM" and {UNITS.get(later.lower()) for later in units[place:]} & _LONG_UNITS:
            raise CellError(
                f"whose {unit} seems to be months, which have no fixed length. Write plain "
                "numbers, or days; or min, if it is minutes."
            )
    return sign * _total((parse_number(number, decimal), unit.lower()) for number, unit in parts)


def is_rigid(text: str) -> bool:
    """Whether the text is a clock reading or an ISO 8601 duration.

    A point or a comma in those can only be a decimal mark, so it says nothing of the file's other
    numbers.
    """
    return ":" in text or _ISO.fullmatch(text) is not None


def may_count_months(words: Collection[str]) -> bool:
    """Whether a column's units hold an m, beside days or weeks and nothing shorter."""
    others = {unit_word(word) for word in words if word not in ("m", "M")} - {None}
    return bool({"m", "M"} & set(words) and others and others <= _LONG_UNITS | CALENDAR_UNITS)


def _sign_is_of_days(between: str) -> bool:
    """Whether a minus belongs to the days alone, judged by what stands before the clock.

    pandas writes minus five minutes as "-1 days +23:55:00", and Python as "-1 day, 23:55:00". In
    .NET's "-1.23:55:00" the minus belongs to the whole.
    """
    if "+" in between or "," in between:
        return True
    if between in ("-", ".", ":"):
        return False
    raise CellError(
        "whose minus could be that of the days or of the whole. Write it as a number with a "
        "unit, such as -26.5h."
    )


def _written_parts(text: str) -> list[tuple[str, str]] | None:
    """Splits a text such as "1h 30min" into pairs of number and unit, or returns None."""
    parts, position = [], 0
    while match := _PART.match(text, position):
        if match[2].lower() not in UNITS and match[2].lower() not in CALENDAR_UNITS:
            return None
        parts.append((match[1], match[2]))
        position = match.end()
    rest = text[position:]
    if parts and parts[-1][1] == "h" and re.fullmatch(r"[0-5]\d", rest):
        # As in 1h30.
        return [*parts, (rest, "minutes")]
    return parts if parts and not rest else None


def _clock_parts(match: re.Match[str], clock: str | None) -> list[tuple[float, str]]:
    """Returns a clock reading as pairs of number and unit, with the days first."""
    if match["third"] or match["days"]:
        units = ("hours", "minutes", "seconds")
    elif clock is None and not match["fraction"]:
        raise ClockError(
            "which could be minutes and seconds, or hours and minutes. "
            "Say --clock mm:ss or --clock hh:mm."
        )
    else:
        units = ("hours", "minutes", "") if clock == "hh:mm" else ("minutes", "seconds", "")
    numbers = [float(part) for part in match.group("first", "second", "third") if part]
    parts = list(zip(numbers, units, strict=False))
    fraction = float(f"0.{match['fraction'] or 0}")
    return [(float(match["days"] or 0), "days"), *parts, (fraction, parts[-1][1])]


def _total(parts: Iterable[tuple[float, str]]) -> float:
    """Returns the sum of the pairs of number and unit, in nanoseconds."""
    total = 0.0
    for number, unit in parts:
        if unit in CALENDAR_UNITS:
            raise CellError(
                "but months and years have no fixed length. Write plain numbers, or days."
            )
        total += number * nanoseconds_in(UNITS[unit])
    return total
