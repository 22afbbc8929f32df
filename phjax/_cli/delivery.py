"""What the commands that fit print and write."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Hashable, Iterable, Sequence
from pathlib import Path
from typing import Any

import click

import phjax as ph
from phjax._cli import options
from phjax._cli.output import deliver, write_plot
from phjax._durations.remarks.diagnostics import unit_note
from phjax._durations.targets.base import AbstractTarget
from phjax._durations.targets.coerce import TargetLike
from phjax._durations.targets.sample import describe_columns, describe_rows, is_observed
from phjax._engine.data import AbstractData
from phjax._engine.results.groups import warnings_of_groups
from phjax._engine.results.table import omissions_of, text_table
from phjax._engine.results.text import remark_lines
from phjax._errors import InputError
from phjax._files.saved import as_record
from phjax._reading.read import read_groups
from phjax._text import printable

# This exit status says that the results were written, but some are missing or did not converge.
_INCOMPLETE = 3


def deliver_fit(
    source: str,
    original: AbstractTarget,
    target: AbstractTarget,
    result: ph.Result,
    flags: dict[str, Any],
) -> None:
    """Prints and writes one fit, with its measures of goodness.

    `original` is the target as it was read, and `target` is the same after any discretising.
    """
    measures, table = ph.goodness_of_fit(result, target), result.trade_off
    summary = [*about(source, original), *result._figures(), str(measures)]
    summary += [] if table is None else ["Trade-off", str(table)]
    summary += remark_lines(result.notes, result.warnings)
    record = (
        as_record(result) | {"measures": dataclasses.asdict(measures)} | origin(original, flags)
    )
    finish(
        record,
        "\n".join(summary),
        result.warnings,
        _is_complete(result),
        flags,
        (result, target, source),
    )


def _is_complete(result: ph.Result) -> bool:
    return result.converged and not (result.trade_off and omissions_of(result.trade_off))


def deliver_groups(
    source: str,
    by: str,
    order: int | None,
    flags: dict[str, Any],
    fit: Callable[[dict[Hashable, TargetLike]], ph.Fits],
    notes: Sequence[str],
) -> None:
    """Reads the groups, fits them by calling `fit`, and prints and writes the results."""
    if flags["plot"] is not None:
        raise InputError("--plot draws one fit, so it cannot go with --by.")
    with options.reader_warnings():
        groups, failures = read_groups(source, by, options.reading_options(flags))
    first = next(iter(groups.values()), None)

    # A group that cannot be read or discretised fails alone, and the others are still fitted.
    for name in list(groups):
        try:
            groups[name] = options.discretized(groups[name], flags, order)
        except InputError as error:
            failures[name] = str(error)
            del groups[name]
    fits = fit(dict(groups.items()))
    fits.failures.update(failures.items())

    # The screen gets one line for each group, and the JSON holds each whole fit.
    rows = [
        {"group": printable(name), "rows": len(groups[str(name)]), "order": result.order}
        | {"mean": float(result.dist.mean()), "loglik": result.loglik, "status": str(result.status)}
        for name, result in fits.items()
    ]
    problems = [
        f"Group {name!r}: {warning}" for name, result in fits.items() for warning in result.warnings
    ]
    problems += warnings_of_groups(fits)
    results: dict[Hashable, dict[str, Any]] = {
        name: as_record(r) | origin(first, flags) | {"by": by} for name, r in fits.items()
    }
    version = max((each["format_version"] for each in results.values()), default=1)
    record: dict[str, object] = {"format_version": version, "results": results}
    record |= {"failures": fits.failures, "unfinished": fits.unfinished} | origin(first, flags)
    lines = [] if first is None else _columns(first)
    complete = all(map(_is_complete, fits.values())) and not warnings_of_groups(fits)
    if first is not None and first.unit is not None:
        notes = [*notes, unit_note(first.unit)]
    finish(
        record,
        "\n".join(lines + text_table(rows) + remark_lines(notes, problems)),
        problems,
        complete,
        flags,
        None,
    )


def about(source: str, target: AbstractTarget) -> list[str]:
    """Returns the opening lines of a summary, which say what was fitted."""
    if isinstance(target, ph.Sample) and is_observed(target):
        return [f"{printable(source, 200)}: {describe_rows(target)}", *_columns(target)]
    return [f"{printable(source, 200)}: a known distribution"]


def _columns(sample: ph.Sample) -> list[str]:
    return [f"  {part}" for part in describe_columns(sample.columns, sample.unused_columns)]


def origin(target: AbstractTarget | None, flags: dict[str, Any]) -> dict[str, object]:
    """Returns the part of a saved fit that says how its data was read, so it can be read again."""
    if not isinstance(target, ph.Sample) or not target.columns:
        return {}
    return {
        "columns": target.columns,
        "unused_columns": target.unused_columns,
        "unit": target.unit,
        "reading": options.given_reading_flags(flags),
        "discretized": flags.get("step") is not None,
    }


def finish(
    record: object,
    summary: str,
    problems: Iterable[str],
    complete: bool,
    flags: dict[str, Any],
    plotted: tuple[ph.Result | ph.Table | ph.Regression, AbstractData, str] | None,
) -> None:
    """Prints and writes a command's results, and exits with `_INCOMPLETE` unless `complete`.

    `plotted` holds the fit, the target and the name of the source for --plot.
    """
    deliver(record, summary, flags["as_json"], flags["output"], problems)
    if flags["plot"] is not None and plotted is not None:
        fit, target, source = plotted
        write_plot(flags["plot"], fit, target, Path(source).name)
    if not complete:
        raise click.exceptions.Exit(_INCOMPLETE)
