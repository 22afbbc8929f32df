"""The arrivals and the service that `phjax queue` is given, each as a file, a fit or a number."""

from __future__ import annotations

import inspect
import os
from typing import Any, NamedTuple

import numpy as np

import phjax as ph
from phjax._arrivals.process import MAP
from phjax._arrivals.queues.station import LEAST_ATOM, checked_kernel
from phjax._cli import options
from phjax._cli.answers import saved_texts
from phjax._cli.arrivals import read_file, reading_again, reading_flags
from phjax._cli.queue_units import (
    common_unit,
    conversion,
    parse_rate,
    parse_time,
    unit_of_data,
    unit_of_flag,
)
from phjax._durations.distributions.phase_type import as_phase_type
from phjax._durations.targets.sample import describe_rows
from phjax._engine.results.result import model_label
from phjax._errors import InputError
from phjax._files.saved import is_saved_fit, load_record
from phjax._jobs.warnings import WarningKind
from phjax._text import printable
from phjax.queues._replay import is_drawable

# A service of a higher order could seldom be solved with more than a few servers.
_MOST_SERVICE_ORDER = 8
_SERVICE_FLAGS = ("time", "start", "end", "until", "event", "event_value", "weights")


class Source(NamedTuple):
    """The arrivals or the service, as a model, as data, or as both.

    Attributes:
        unit: Its unit of time, or None if nothing says.
        about: Its lines in the summary.
        columns: For data that was read, the heading of the column in each role.
    """

    model: Any
    data: Any
    unit: str | None
    about: list[str]
    columns: dict[str, str]
    warnings: tuple[str, ...] = ()
    converged: bool = True


def inputs_of(sources: tuple[str, str], flags: dict[str, Any]) -> tuple[Source, Source]:
    """The arrivals and the service, each with a model, in one unit."""
    # Everything is read and checked before the fits, which take long.
    arrivals, service = _arrivals_from(sources[0], flags), _service_from(sources[1], flags)
    is_one_file = os.path.realpath(flags["trace"] or sources[0]) == os.path.realpath(sources[1])
    if is_one_file and (title := service.columns.get("time")) in arrivals.columns.values():
        raise InputError(
            f"Column '{printable(title)}' holds the arrivals, so it cannot be the service too. "
            "Name that with --service, or with --start and --end."
        )

    # --unit is the unit of the answers, and of any input that has none of its own.
    asked = unit_of_flag(flags["unit"], "--unit")
    said = unit_of_flag(flags["service_unit"], "--service-unit")
    if len({said, service.unit} - {None}) > 1:
        raise InputError(f"The service is in {service.unit} by itself. Leave --service-unit out.")
    of_arrivals, of_service = arrivals.unit or asked, service.unit or said or asked
    unit = common_unit(of_arrivals, of_service, asked)
    # This is called only for its checks.
    within_in(flags, unit)

    service = _fitted(service, _MOST_SERVICE_ORDER, flags)
    if flags["waiting_room"] is not None and service.model.atom > LEAST_ATOM:
        raise InputError(
            "Some services take no time, which a model with --waiting-room cannot have. If they "
            "were rounded down, fit them with phjax auto --resolution --output, and pass that file."
        )
    arrivals = _fitted(arrivals, flags["max_order"], flags)
    return _arrivals_in(arrivals, of_arrivals, unit), _service_in(service, of_service, unit)


def within_in(flags: dict[str, Any], unit: str | None) -> float | None:
    """The value of --within, in the unit of the answers."""
    if (text := flags["within"]) is None:
        return None
    if (amount := parse_time(text, flags["clock"])) is None or amount[0] < 0:
        raise InputError(f"--within takes a time such as 30 or 30s, not '{printable(text)}'.")
    if amount[1] is not None and unit is None:
        raise InputError(
            "The data has no unit of time. Say the arrivals' with --unit and the service's with "
            "--service-unit, or give --within a plain number."
        )
    return amount[0] * conversion(amount[1], unit)


def _arrivals_from(source: str, flags: dict[str, Any]) -> Source:
    if is_saved_fit(source):
        return _saved_arrivals(source, flags)
    if flags["trace"] is not None:
        raise InputError("--trace goes with a saved fit. A data file is replayed by itself.")
    if not os.path.exists(source) and (rate := parse_rate(source)) is not None:
        return Source(MAP.poisson(rate[0]), None, rate[1], ["Poisson"], {})
    return _read_arrivals(source, reading_flags(flags))


def _read_arrivals(source: str, reading: dict[str, Any]) -> Source:
    data, columns = read_file(source, reading)
    if len({data.unit, heading := unit_of_data(None, columns)} - {None}) > 1:
        raise InputError(
            f"The arrivals were read in {data.unit}, but their heading says {heading}. Say --unit "
            f"{heading}, or rename the column."
        )
    about = [f"{printable(source, 200)}: {data._description()}; {_used(columns)}"]
    return Source(None, data, unit_of_data(data.unit, columns), about, columns)


def _saved_arrivals(source: str, flags: dict[str, Any]) -> Source:
    saved, record = _saved(source)
    if not isinstance(saved.model, MAP):
        about = [f"{saved.about[0]}, taken as independent gaps"]
        saved, record = saved._replace(model=MAP.renewal(saved.model), about=about), {}
    if flags["trace"] is None:
        return saved
    # The trace is read in the fit's own unit, if that has one.
    reading = reading_again(record, flags | {"unit": saved.unit or flags["unit"]})
    trace = _read_arrivals(flags["trace"], reading)
    if isinstance(trace.data, ph.arrivals.Counts):
        raise InputError("Counts cannot be replayed. Leave --trace out.")
    return trace._replace(
        model=saved.model, about=saved.about + trace.about, warnings=saved.warnings
    )


def _service_from(source: str, flags: dict[str, Any]) -> Source:
    if is_saved_fit(source):
        saved, _ = _saved(source)
        if isinstance(saved.model, MAP):
            raise InputError(f"{printable(source, 200)} holds arrivals, which must come first.")
        checked_kernel(saved.model, "service")
        return saved
    if not os.path.exists(source) and (mean := parse_time(source, flags["clock"])) is not None:
        if not mean[0] > 0:
            raise InputError("The mean service time must be positive.")
        return Source(ph.PH(np.ones(1), -np.eye(1) / mean[0]), None, mean[1], ["exponential"], {})

    # The flags about cells hold for both files, but the unit and the tick are the arrivals' alone.
    shared = inspect.signature(ph.read).parameters.keys() - {"unit", "resolution"}
    settings = {name: value for name, value in reading_flags(flags).items() if name in shared}
    try:
        with options.reader_warnings():
            sample = ph.read(source, **settings, **{name: flags[name] for name in _SERVICE_FLAGS})
    except InputError as error:
        raise InputError(f"In reading the service: {error}") from None
    about = [f"{printable(source, 200)}: {describe_rows(sample)}; {_used(sample.columns)}"]
    doubts = tuple(
        f"Column '{printable(sample.columns[role])}' was taken as the {role} of the services. If "
        f"it is something else, say --{role} none."
        for role in ("event", "weights")
        if role in sample.columns and flags[role] is None
    )
    unit = unit_of_data(sample.unit, sample.columns)
    return Source(None, sample, unit, about, sample.columns, doubts)


def _saved(source: str) -> tuple[Source, dict[str, Any]]:
    dist, record = load_record(source, None)
    if "regression" in record:
        raise InputError(
            f"{printable(source, 200)} holds a regression, which has a distribution for each row. "
            "Draw one row's times with phjax sample --at, and pass those."
        )
    unit = unit_of_data(record.get("unit"), record.get("columns"))
    about = [f"{printable(source, 200)}: a saved fit of order {dist.order}"]
    return Source(dist, None, unit, about, {}, tuple(saved_texts(record, "warnings"))), record


def _fitted(source: Source, max_order: int, flags: dict[str, Any]) -> Source:
    """The source with a model, which is the automatic fit to its data unless it has one."""
    if source.model is not None:
        return source
    result = ph.auto_fit(source.data, max_order, effort=flags["effort"], seed=flags["seed"])
    # A queue depends little on the fine shape of its service, so the test of fit is left out.
    doubts = [str(w) for w in result._warnings_with_kinds if w.kind is not WarningKind.REJECTED]
    return source._replace(
        model=result.dist,
        about=[*source.about, f"fitted by {model_label(result.model)}, of order {result.order}"],
        warnings=(*source.warnings, *doubts),
        converged=result.converged,
    )


def _arrivals_in(arrivals: Source, own: str | None, unit: str | None) -> Source:
    """The arrivals in the unit of the answers. Their data stays only if it can be replayed."""
    factor, trace = conversion(own, unit), None
    if isinstance(arrivals.data, ph.arrivals.Trace):
        trace = arrivals.data._with(gaps=arrivals.data.gaps * factor, unit=None)
    return arrivals._replace(model=arrivals.model.scaled(factor), data=trace, unit=unit)


def _service_in(service: Source, own: str | None, unit: str | None) -> Source:
    """The service in the unit of the answers. Its data stays only if it can be drawn from."""
    factor, sample = conversion(own, unit), None
    if service.data is not None and is_drawable(service.data):
        sample = ph.Sample(np.asarray(service.data.times) * factor, weights=service.data.weights)
    dist = as_phase_type(checked_kernel(service.model, "service").scaled(factor))
    about = service.about + ([] if own == unit else [f"converted from {own}"])
    return service._replace(model=dist, data=sample, unit=unit, about=about)


def _used(columns: dict[str, str]) -> str:
    return ", ".join(f"{role} from '{printable(title)}'" for role, title in columns.items())
