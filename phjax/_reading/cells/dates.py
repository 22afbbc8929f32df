"""The layout of a date or timestamp, as a format for `strptime`."""

from __future__ import annotations

import re
from typing import NamedTuple

from phjax._reading.cells.numbers import LONGEST_VALUE

# The orders of day, month and year that a file may use.
ORDERS = ("dmy", "mdy", "ymd")

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_STAMP = re.compile(
    rf"""
    (?P<weekday>(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,?\s+)?
    (?P<date>
        \d{{4}}(?P<first>[-/.])\d\d?(?P=first)\d\d?
      | \d\d?(?P<last>[-/.])\d\d?(?P=last)(?:\d{{4}}|\d\d)
      | \d\d?[-/.\s]*{_MONTH}[-/.,\s]*(?:\d{{4}}|\d\d)
      | {_MONTH}[-/.\s]+\d\d?[-/.,\s]+(?:\d{{4}}|\d\d)
      | \d{{4}}[-/.\s]{_MONTH}[-/.\s]\d\d?
      | \d{{8}}
    )
    (?:
        (?P<gap>t|\sat\s|[\s,:_]+|(?<=\d{{8}}))
        (?P<clock>\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)?|\d{{6}}|(?<=\d{{8}})\d{{4}})
        (?P<half>\s*[ap]m)?
    )?
    (?P<zone>\s*(?:z|(?:utc|gmt)?[-+]\d\d?(?::?\d\d)?|(?-i:[A-Z]{{2,5}})|[a-z]+/[-\w/]+)
        (?:\s?\[[-\w/+]+\]|\s\(?(?-i:[A-Z]{{2,5}})\)?)?
    )?
    """,
    re.IGNORECASE | re.VERBOSE,
)
# These look like dates to a person, but `layout` can give no format for them.
_OTHER_DATE = re.compile(r".*\d:\d\d.*\b\d{4}\b.*|\d\d?\S{0,2} [^\W\d]+\.? \d{4}\b.*")
_PLAIN_OFFSET = re.compile(r"(\s?)(?:Z|[-+]\d\d:?\d\d)")
_OFFSET = re.compile(r"(?:utc|gmt)?([-+])(\d\d?):?(\d\d)?\b.*|z\b.*|utc|gmt", re.IGNORECASE)


class DateLayout(NamedTuple):
    """The way in which a date or timestamp is written.

    `format` is for `strptime`, and covers the first `length` characters. The rest of the text is a
    time zone that `strptime` cannot read.
    """

    format: str
    length: int


def is_date(text: str) -> bool:
    """Whether the text is a date in a known layout.

    Digits alone do not count, since they may be a number, though `layout` does accept them.
    """
    text = text.strip()
    return len(text) < LONGEST_VALUE and not text.isdigit() and bool(_STAMP.fullmatch(text))


def resembles_date(text: str) -> bool:
    """Whether the text looks like a date, even in a layout that is not known."""
    return is_date(text) or (len(text) < LONGEST_VALUE and bool(_OTHER_DATE.fullmatch(text)))


def layout(text: str, order: str) -> DateLayout | None:
    """Returns the layout of a date, or None if the text is not one.

    `order`, such as "dmy", settles only what the text leaves open. The values of the digits are not
    looked at, so all texts of one shape get the same layout.
    """
    match = _STAMP.fullmatch(text) if len(text) < LONGEST_VALUE else None
    if match is None:
        return None
    weekday = re.sub(
        r"[^\W\d]+", lambda word: _name_directive(word[0], "%a"), match["weekday"] or ""
    )
    pattern = weekday + _date_format(match["date"], order)
    if match["clock"]:
        pattern += match["gap"] + _clock_format(match["clock"], match["half"])
    zone = match["zone"] or ""
    if offset := _PLAIN_OFFSET.fullmatch(zone):
        return DateLayout(f"{pattern}{offset[1]}%z", len(text))
    return DateLayout(pattern, len(text) - len(zone))


def order_of(date_format: str) -> str:
    """Returns the order of the fields, such as "dmy", in a format like %d/%m/%Y or dd/mm/yyyy."""
    if "%" in date_format:
        letters = "".join(re.findall(r"%-?([dmbByY])", date_format)).lower().replace("b", "m")
    else:
        letters = "".join(re.findall("[dmy]", date_format.lower()))
    return "".join(dict.fromkeys(letters))


def digit_count(date_format: str | None) -> int:
    """Returns the length of a date in an all-digit format such as %d%m%Y, and otherwise 0."""
    if not re.fullmatch(r"(%[dmyYHMS])+", date_format or ""):
        return 0
    return len(str(date_format)) + 2 * str(date_format).count("%Y")


def offset_seconds(zone: str) -> int | None:
    """Returns the zone's offset in seconds east of Greenwich, or None if it is only a name."""
    match = _OFFSET.fullmatch(zone)
    if match is None:
        return None
    seconds = 3600 * int(match[2] or 0) + 60 * int(match[3] or 0)
    return -seconds if match[1] == "-" else seconds


def _date_format(date: str, order: str) -> str:
    if date.isdigit():
        return "%Y%m%d"
    fields = re.findall(r"\d+|[^\W\d]+", date)
    # A year of four digits, or a month's name, shows the order by its place.
    if len(fields[0]) == 4 and fields[0].isdigit():
        order = "ymd"
    elif fields[0].isalpha():
        order = "mdy"
    elif fields[1].isalpha() or (len(fields[2]) == 4 and order == "ymd"):
        order = "dmy"
    letters = iter(order)

    def directive(field: re.Match[str]) -> str:
        letter = next(letters)
        if field[0].isalpha():
            return _name_directive(field[0], "%b")
        return "%Y" if len(field[0]) == 4 else f"%{letter}"

    return re.sub(r"\d+|[^\W\d]+", directive, date)


def _clock_format(clock: str, half: str | None) -> str:
    if clock.isdigit():
        return "%H%M%S"[: len(clock)]
    directives = iter(["%I" if half else "%H", "%M", "%S", "%f"])
    return re.sub(r"\d+", lambda _: next(directives), clock) + (f"{half[:-2]}%p" if half else "")


def _name_directive(word: str, short: str) -> str:
    """Returns `short` (%a or %b) for a name of three letters, and %A or %B for a full name."""
    return short if len(word) == 3 else short.upper()
