"""The arrivals and the service that `phjax queue` is given, each as a file, a fit or a number."""

from __future__ import annotations

import dataclasses
import inspect
import math
import os
from typing import Any, NamedTuple, cast

import numpy as np

import phjax as ph
from phjax._arrivals.process import MAP
from phjax._arrivals.queues.station import checked_kernel
from phjax._cli import options
from phjax._cli.answers import saved_texts
from phjax._cli.arrivals import read_file, reading_again, reading_flags
from phjax._durations.distributions.phase_type import as_phase_type
from phjax._durations.targets.columns import SECONDS
from phjax._durations.targets.sample import describe_rows
from phjax._engine.results.result import model_label
from phjax._errors import InputError
from phjax._files.saved import is_saved_fit, load_record
from phjax._reading import names
from phjax._reading.cells.measures import NANOSECONDS, NO_UNIT, Form, Notation, parse_measure
from phjax._reading.cells.numbers import CellError
from phjax._reading.options import Options
from phjax._text import printable
from phjax.queues._replay import is_drawable

# A service of a higher order could seldom be solved with more than a few servers.
_MOST_SERVICE_ORDER = 8
_SERVICE_COLUMNS = {"service": "time", "start": "start", "end": "end"}


class Source(NamedTuple):
    """A model of the arrivals or of the service, with what is known of its origin.

    Attributes:
        data: The trace to replay, or the sample to draw services from, if there is one.
        unit: Its unit of time, or None if nothing says.
        about: Its lines in the summary.
    """

    model: Any
    data: Any
    unit: str | None
    about: list[str]
    warnings: tuple[str, ...] = ()
    converged: bool = True


def arrivals_from(source: str, flags: dict[str, Any]) -> Source:
    """The arrival process: a Poisson one for a number, a saved one, or the fit to a data file."""
    if is_saved_fit(source):
        return _saved_arrivals(source, flags)
    if flags["trace"] is not None:
        raise InputError("--trace goes with a saved fit. A data file is replayed by itself.")
    if (amount := _as_amount(source)) is not None:
        if amount[1] is not None:
            raise InputError("A Poisson rate is a plain number: the arrivals in one unit of time.")
        return Source(MAP.poisson(amount[0]), None, None, [f"Poisson, at the rate {amount[0]:g}"])

    data, columns = read_file(source, reading_flags(flags))
    result = ph.auto_fit(data, flags["max_order"], effort=flags["effort"], seed=flags["seed"])
    used = ", ".join(f"{role} from '{title}'" for role, title in columns.items())
    about = [f"{printable(source, 200)}: {data._description()}; {used}", _fitted(result)]
    trace = data if isinstance(data, ph.arrivals.Trace) else None
    unit = _unit(data.unit, columns)
    return Source(result.dist, trace, unit, about, result.warnings, result.converged)


def _saved_arrivals(source: str, flags: dict[str, Any]) -> Source:
    dist, record = _loaded(source)
    process = dist if isinstance(dist, MAP) else MAP.renewal(dist)
    kind = "a saved process" if isinstance(dist, MAP) else "saved independent gaps"
    about = [f"{printable(source, 200)}: {kind} of order {process.order}"]
    unit, trace = _unit(record.get("unit"), record.get("columns")), None
    if flags["trace"] is not None:
        reading = reading_again(record if isinstance(dist, MAP) else {}, flags)
        trace, columns = read_file(flags["trace"], reading)
        if len({unit, own := _unit(trace.unit, columns)} - {None}) > 1:
            raise InputError(f"The fit is in {unit}, but the trace in {own}. Say --unit {unit}.")
        unit = unit or own
        about.append(f"{printable(flags['trace'], 200)}: {trace._description()}")
    return Source(process, trace, unit, about, tuple(saved_texts(record, "warnings")))


def service_from(source: str, flags: dict[str, Any]) -> Source:
    """The service: an exponential one for a number, a saved one, or the fit to a data file."""
    if is_saved_fit(source):
        dist, record = _loaded(source)
        if isinstance(dist, MAP):
            raise InputError(f"{printable(source, 200)} holds arrivals, which must come first.")
        about = [f"{printable(source, 200)}: a saved fit of order {dist.order}"]
        unit = _unit(record.get("unit"), record.get("columns"))
        checked_kernel(dist, "service")
        return Source(dist, None, unit, about, tuple(saved_texts(record, "warnings")))
    if (amount := _as_amount(source)) is not None:
        if not amount[0] > 0:
            raise InputError("The mean service time must be positive.")
        return Source(ph.PH(np.ones(1), -np.eye(1) / amount[0]), None, amount[1], ["exponential"])

    # The flags about cells hold for both files, but the tick of the clock is the arrivals' alone.
    shared = inspect.signature(ph.read).parameters.keys() - {"resolution"}
    settings = {name: value for name, value in reading_flags(flags).items() if name in shared}
    settings |= {role: flags[flag] for flag, role in _SERVICE_COLUMNS.items()}
    try:
        with options.reader_warnings():
            sample = ph.read(source, **dataclasses.asdict(Options(**settings)))
    except InputError as error:
        raise InputError(
            f"{error} Here, name the service's column with --service, or with --start and --end. "
            "For any other flag, fit the services with phjax auto --output, and pass that file."
        ) from None
    result = ph.auto_fit(sample, _MOST_SERVICE_ORDER, effort=flags["effort"], seed=flags["seed"])
    used = ", ".join(f"{role} from '{title}'" for role, title in sample.columns.items())
    about = [f"{printable(source, 200)}: {describe_rows(sample)}; {used}", _fitted(result)]
    unit, drawn = _unit(sample.unit, sample.columns), sample if is_drawable(sample) else None
    # A queue depends little on the fine shape of its service, so the test of fit is left out.
    doubts = tuple(str(each) for each in result._warnings_with_kinds if each.kind != "rejected")
    return Source(result.dist, drawn, unit, about, doubts, result.converged)


def in_unit(service: Source, unit: str | None) -> Source:
    """The service with its times counted in this unit, if both units are known."""
    factor = 1.0 if service.unit is None or unit is None else SECONDS[service.unit] / SECONDS[unit]
    dist, sample = (
        as_phase_type(checked_kernel(service.model, "service").scaled(factor)),
        service.data,
    )
    if sample is not None:
        sample = ph.Sample(np.asarray(sample.times) * factor, weights=sample.weights)
    return service._replace(model=dist, data=sample, unit=unit or service.unit)


def time_in(text: str, unit: str | None) -> float:
    """The value of --within: a number, or a length of time such as 30s."""
    if (amount := _as_amount(text, may_be_file=False)) is None:
        raise InputError(f"--within takes a time such as 30 or 30s, not '{printable(text)}'.")
    value, own = amount
    if own is not None and unit is None:
        raise InputError(
            "The data has no unit of time. Say --unit, or give --within a plain number."
        )
    return value if own is None else value / SECONDS[cast(str, unit)]


def _as_amount(text: str, may_be_file: bool = True) -> tuple[float, str | None] | None:
    """A plain number, or a length of time in seconds; or None if the text is neither."""
    if may_be_file and os.path.exists(text):
        return None
    try:
        amount = parse_measure(text.strip(), Notation(decimal=".", clock=None))
    except CellError:
        return None
    if amount.form is not Form.EXACT or not math.isfinite(amount.lower):
        return None
    if amount.unit == NANOSECONDS:
        return amount.lower / 1e9, "seconds"
    return (amount.lower, None) if amount.unit == NO_UNIT else None


def _loaded(source: str) -> tuple[Any, dict[str, Any]]:
    dist, record = load_record(source, None)
    if "regression" in record:
        raise InputError(
            f"{printable(source, 200)} holds a regression, which has a distribution for each row. "
            "Draw one row's times with phjax sample --at, and pass those."
        )
    return dist, record


def _unit(stated: object, columns: object) -> str | None:
    """The unit of time that the data states or, failing that, that a column's heading does."""
    titles = columns.items() if isinstance(columns, dict) else ()
    named = [
        names.unit_in(str(title)) for role, title in titles if role not in ("counts", "sequence")
    ]
    return next(
        (each for each in (stated, *named) if isinstance(each, str) and each in SECONDS), None
    )


def _fitted(result: ph.Result) -> str:
    return f"fitted by {model_label(result.model)}, of order {result.order}"
