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
_OTHER_DATE = re.compile(r".*\d:\d\d.*\b\d{4}\b.*|\d\d?\S{0,2} [^\W\d]+\.? \d{4}\b.*")
_PLAIN_OFFSET = re.compile(r"(\s?)(?:Z|[-+]\d\d:?\d\d)")
_OFFSET = re.compile(r"(?:utc|gmt)?([-+])(\d\d?):?(\d\d)?\b.*|z\b.*|utc|gmt", re.IGNORECASE)


class DateLayout(NamedTuple):
    """`format` covers the first `length` characters, and any time zone that it lacks follows."""

    format: str
    length: int


def is_date(text: str) -> bool:
    """Eight digits alone are not, though `layout` takes them."""
    text = text.strip()
    return len(text) < LONGEST_VALUE and not text.isdigit() and bool(_STAMP.fullmatch(text))


def resembles_date(text: str) -> bool:
    return is_date(text) or (len(text) < LONGEST_VALUE and bool(_OTHER_DATE.fullmatch(text)))


def layout(text: str, order: str) -> DateLayout | None:
    """`order` settles only what the text leaves open. The digits themselves are not looked at."""
    match = _STAMP.fullmatch(text) if len(text) < LONGEST_VALUE else None
    if match is None:
        return None
    weekday = re.sub(r"[^\W\d]+", lambda word: _name(word[0], "%a"), match["weekday"] or "")
    pattern = weekday + _date_format(match["date"], order)
    if match["clock"]:
        pattern += match["gap"] + _clock_format(match["clock"], match["half"])
    zone = match["zone"] or ""
    if offset := _PLAIN_OFFSET.fullmatch(zone):
        return DateLayout(f"{pattern}{offset[1]}%z", len(text))
    return DateLayout(pattern, len(text) - len(zone))


def order_of(date_format: str) -> str:
    """From a format such as %d/%m/%Y or dd/mm/yyyy."""
    if "%" in date_format:
        letters = "".join(re.findall(r"%-?([dmbByY])", date_format)).lower().replace("b", "m")
    else:
        letters = "".join(re.findall("[dmy]", date_format.lower()))
    return "".join(dict.fromkeys(letters))


def digit_count(date_format: str | None) -> int:
    """Of a date in a format such as %d%m%Y, which is all digits. Else 0."""
    if not re.fullmatch(r"(%[dmyYHMS])+", date_format or ""):
        return 0
    return len(str(date_format)) + 2 * str(date_format).count("%Y")


def offset_seconds(zone: str) -> int | None:
    """East of Greenwich. None for a zone that is named."""
    match = _OFFSET.fullmatch(zone)
    if match is None:
        return None
    seconds = 3600 * int(match[2] or 0) + 60 * int(match[3] or 0)
    return -seconds if match[1] == "-" else seconds


def _date_format(date: str, order: str) -> str:
    if date.isdigit():
        return "%Y%m%d"
    fields = re.findall(r"\d+|[^\W\d]+", date)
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
            return _name(field[0], "%b")
        return "%Y" if len(field[0]) == 4 else f"%{letter}"

    return re.sub(r"\d+|[^\W\d]+", directive, date)


def _clock_format(clock: str, half: str | None) -> str:
    if clock.isdigit():
        return "%H%M%S"[: len(clock)]
    directives = iter(["%I" if half else "%H", "%M", "%S", "%f"])
    return re.sub(r"\d+", lambda _: next(directives), clock) + (f"{half[:-2]}%p" if half else "")


def _name(word: str, short: str) -> str:
    return short if len(word) == 3 else short.upper()
