"""What the name of a column suggests."""

from __future__ import annotations

import re

from phjax._reading.cells.durations import CALENDAR_UNITS, UNITS


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


# A column with one of these names takes its role unasked.
ROLE_NAMES = {
    "time": ("time", "times", "duration", "durations"),
    "lower": ("lower", "left"),
    "upper": ("upper", "right"),
    "event": ("event", "events", "status", "observed"),
    "weights": ("count", "counts", "freq", "frequency", "weight", "weights"),
    "entry": ("entry",),
}
KNOWN_NAMES = {name for names in ROLE_NAMES.values() for name in names}
# In a wider table these may be a body weight or a date of entry.
DOUBTFUL_NAMES = ("weight", "weights", "entry")
CENSORING_NAMES = ("censored", "censor", "cens", "censoring")

# In the singular, "day" or "year" is more often a place in the calendar than a length.
_UNIT_WORDS = {word for word in (*UNITS, *CALENDAR_UNITS) if len(word) > 1} - _words(
    "second minute hour day week month year mon mo yr wk us min"
)
_DURATION_WORDS = _UNIT_WORDS | _words(
    "time times duration durations dur elapsed wait waiting waited latency stay los delay lifetime "
    "life survival tenure runtime downtime uptime futime ttf ttr tbf gap interarrival cycles "
    "cycle"
)
_MOMENT_WORDS = _words("age start end arrival date stamp timestamp created opened closed at")
_LABEL_WORDS = _words(
    "id no nr num number code key index idx serial ref uuid zip phone rownames rowid mrn"
)
_COUNTER_WORDS = _words("i n obs observation row run case patient subject unit item trial sample")
_COUNT_WORDS = _words(
    "n num number count counts cnt freq frequency qty quantity total units cases patients items "
    "occurrences weight weights wt wgt multiplicity share proportion percent probability prob "
    "calls tickets claims visits requests hits jobs orders customers policies deaths failures"
)
_GAP_WORDS = _words("gap gaps iat iats headway headways since between")
_INSTANT_WORDS = _words("ts epoch datetime arrived opened created")
_ARRIVAL_COUNT_NAMES = _words("n counts arrivals calls requests events packets orders visits hits")
ARRIVAL_NAMES = _GAP_WORDS | _INSTANT_WORDS | _ARRIVAL_COUNT_NAMES | {"timestamp"}
_ATTRIBUTE_WORDS = _words("age year month day week score rating")
_EVENT_STEMS = tuple(
    _words(
        "cens event status state outcome result dead death died fail surviv alive relaps recur "
        "churn observ suspen complet finish resolv closed open ongoing active running abandon "
        "cause delta disposition discharg timeout lost withdr transfer pending"
    )
)


def normalised(name: str) -> str:
    """Returns the name in lower case with only its letters and digits, for comparing names."""
    return re.sub(r"[\W_]", "", name.casefold())


def words_of(name: str) -> list[str]:
    """Splits a name such as waitTime or wait_time into its words, in lower case."""
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold())


def suggests_duration(name: str) -> bool:
    words = set(words_of(name))
    return bool(words & _DURATION_WORDS) and not words & _MOMENT_WORDS


def suggests_label(name: str) -> bool:
    """Whether the name is that of an identifier, such as ticket_id."""
    words = words_of(name)
    if not words or suggests_duration(name) or _is_count_of(name):
        return False
    return words[-1] in _LABEL_WORDS or words[0] in ("id", "unnamed")


def suggests_counter(name: str) -> bool:
    """Whether the name could be that of a row number."""
    return not normalised(name) or suggests_label(name) or normalised(name) in _COUNTER_WORDS


def suggests_count(name: str) -> bool:
    words = words_of(name)
    # "Number at risk" counts, where "policy number" does not.
    counting = set(words[:1]) | (set(words) - _LABEL_WORDS)
    return _is_count_of(name) or (bool(counting & _COUNT_WORDS) and not suggests_duration(name))


def _is_count_of(name: str) -> bool:
    return (
        re.match(r"(#|n|no\.?|num|number|count)[ _]+of[ _]|# ?\w+s$", name.casefold()) is not None
    )


def suggests_attribute(name: str) -> bool:
    return bool(set(words_of(name)) & _ATTRIBUTE_WORDS)


def suggests_event(text: str) -> bool:
    """Whether a column's name, or a code in the column, speaks of how a row ended."""
    return any(word.startswith(_EVENT_STEMS) for word in words_of(text))


def suggests_unit(name: str) -> bool:
    return bool(set(words_of(name)) & {"unit", "units", "uom"})


def suggests_currency(name: str) -> bool:
    return bool(set(words_of(name)) & {"currency", "ccy", "curr"})


def unit_in(name: str) -> str | None:
    """Returns the unit of time that a name such as stay_days states, or else None."""
    stated = [UNITS.get(word, word) for word in words_of(name) if word in _UNIT_WORDS]
    return stated[0] if len(stated) == 1 else None


def form_of_arrivals(name: str) -> str | None:
    """Returns "gaps", "timestamp" or "counts" if the name says so much, and otherwise None."""
    words = words_of(name)
    if set(words) & _GAP_WORDS or "interarrival" in normalised(name):
        return "gaps"
    if "timestamp" in normalised(name) or set(words) & _INSTANT_WORDS:
        return "timestamp"
    is_count = normalised(name) in _ARRIVAL_COUNT_NAMES or "count" in words or _is_count_of(name)
    return "counts" if is_count else None
