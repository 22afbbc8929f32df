"""The units of time of `phjax queue`, whose two inputs often differ in them."""

from __future__ import annotations

import math

from phjax._durations.targets.columns import SECONDS
from phjax._errors import InputError
from phjax._reading import names
from phjax._reading.cells.durations import UNITS
from phjax._reading.cells.measures import NANOSECONDS, NO_UNIT, Form, Notation, parse_measure
from phjax._reading.cells.numbers import CellError
from phjax._text import printable

# The roles of the columns whose numbers are times.
_TIMES = ("time", "start", "end", "gaps", "timestamp", "width")


def unit_of_flag(text: str | None, flag: str) -> str | None:
    if text is not None and text.lower() not in UNITS:
        raise InputError(f"{flag} takes a unit such as seconds or hours, not '{printable(text)}'.")
    return None if text is None else UNITS[text.lower()]


def unit_of_data(stated: object, columns: object) -> str | None:
    """The unit that some data states or, failing that, that the heading of its times does."""
    if isinstance(stated, str) and stated in SECONDS:
        return stated
    titles = columns.items() if isinstance(columns, dict) else ()
    found = (_unit_in_heading(str(title)) for role, title in titles if role in _TIMES)
    return next((unit for unit in found if unit in SECONDS), None)


def _unit_in_heading(title: str) -> str | None:
    """A column that is known to hold times may end in any short form, as in "Service (min)"."""
    words = names.words_of(title)
    # A whole word in the singular, as in "arrival hour", names a place in the day and no unit.
    is_short = len(words) > 1 and UNITS.get(words[-1]) not in (None, f"{words[-1]}s")
    return UNITS[words[-1]] if is_short else names.unit_in(title)


def common_unit(arrivals: str | None, service: str | None, asked: str | None) -> str | None:
    """The unit of the answers. It refuses to guess the unit of only one of the two inputs."""
    if arrivals is None and service is not None:
        raise InputError(
            f"The service is in {service}, but the arrivals have no unit of time. Say theirs with "
            "--unit, or write a Poisson rate as 200/h."
        )
    if service is None and arrivals is not None:
        raise InputError(
            f"The arrivals are in {arrivals}, but the service has no unit of time. Say its own "
            "with --service-unit, or write a mean as 90s."
        )
    return asked or arrivals


def conversion(unit: str | None, wanted: str | None) -> float:
    """The number of wanted units in one of these."""
    return 1.0 if unit is None or wanted is None else SECONDS[unit] / SECONDS[wanted]


def parse_time(text: str, clock: str | None) -> tuple[float, str | None] | None:
    """A plain number with no unit, or a length of time in seconds; None if the text is neither."""
    try:
        amount = parse_measure(text.strip(), Notation(decimal=".", clock=clock))
    except CellError:
        return None
    if amount.form is not Form.EXACT or not math.isfinite(amount.lower):
        return None
    if amount.unit == NANOSECONDS:
        return amount.lower / 1e9, "seconds"
    return (amount.lower, None) if amount.unit == NO_UNIT else None


def parse_rate(text: str) -> tuple[float, str | None] | None:
    """The rate in a text such as 2.5, 200/h or 100/30min, with its unit; None for other text."""
    count, slash, period = text.partition("/")
    amount = parse_time(count, None)
    length = parse_time(period if period[:1].isdigit() else f"1{period}", None)
    if amount is None or length is None:
        return None
    if amount[1] is not None or not length[0] > 0 or (slash and length[1] is None):
        raise InputError(
            f"Write a Poisson rate as 2.5, 200/h or 100/30min, not '{printable(text)}'."
        )
    return amount[0] / length[0], length[1]
