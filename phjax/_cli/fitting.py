"""`phjax fit` and `phjax sweep`."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import click

import phjax as ph
from phjax._cli import options
from phjax._cli.cache import use_disk_cache
from phjax._cli.output import check_outputs, deliver, warn, write_plot
from phjax._files.disk import printable
from phjax._files.saved import FORMAT_VERSION, as_record
from phjax._reading.read import read_groups
from phjax._results.diagnostics import unit_note
from phjax._results.groups import problems_of_groups
from phjax._results.result import figures, remarks
from phjax._results.table import judged_by, problems_of, text_table
from phjax._targets.base import AbstractTarget
from phjax._targets.sample import describe_columns, describe_rows, is_observed

# The results were written, but some are missing or did not converge.
_INCOMPLETE = 3


@click.command()
@click.argument("source", metavar="FILE")
@click.option("--order", "-n", type=int, help="The number of phases; by default, chosen by BIC.")
@click.option(
    "--model", default="cf1", help=f"{', '.join(options.MODELS)}; or hyper-erlang:2,3,10."
)
@click.option(
    "--by", metavar="COLUMN", help="Fit each group of rows that share this column's value."
)
@options.fitting
@options.writing
@options.reading
def fit(source: str, order: int | None, model: str, by: str | None, **flags: Any) -> None:
    """Fit a phase-type distribution.

    FILE is a data file, - for standard input, or a scipy distribution such as "weibull_min(1.5)".
    """
    _prepare(source, flags)
    if by is not None:
        _fit_groups(source, by, order, model, flags)
        return
    if flags["time_limit"] is not None:
        raise ValueError(
            "--time-limit is for --by and for phjax sweep; one fit has nothing to report early."
        )
    original = options.load_target(source, flags)
    target = options.discretized(original, flags, order)
    family = options.parse_model(model, options.is_discrete(flags, target))
    result = ph.fit(target, family, order=order, progress=None, **_settings(flags, target))
    measures = ph.goodness_of_fit(result, target)
    summary = [*_about(source, original), *figures(result), str(measures)]
    summary += remarks(result.notes, result.warnings)
    record = (
        as_record(result) | {"measures": dataclasses.asdict(measures)} | _origin(original, flags)
    )
    _finish(
        record,
        "\n".join(summary),
        result.warnings,
        result.converged,
        flags,
        (result, target, source),
    )


@click.command()
@click.argument("source", metavar="FILE")
@click.option("--orders", default="1-16", show_default=True, help="Such as 1-8 or 2,4,8.")
@click.option(
    "--model", "models", multiple=True, default=["cf1"], help="As for fit; repeat it for several."
)
@click.option(
    "--criterion",
    type=click.Choice(["bic", "aic", "loss", "heldout"]),
    help="How to pick the best.",
)
@click.option(
    "--holdout", type=float, metavar="SHARE", help="Set this share of the rows aside to score on."
)
@click.option("--steps", help="Compare these steps, such as 0.1,0.2, or auto, at one order.")
@options.fitting
@options.writing
@options.reading
def sweep(
    source: str,
    orders: str,
    models: tuple[str, ...],
    criterion: str | None,
    holdout: float | None,
    steps: str | None,
    **flags: Any,
) -> None:
    """Fit many orders and models, and pick one.

    The JSON is the best fit, which the other commands can load, with the table under "table".
    """
    _prepare(source, flags)
    chosen = options.parse_orders(orders, "--orders")
    target = original = options.load_target(source, flags)
    if criterion == "heldout" and holdout is None:
        raise ValueError("--criterion heldout needs --holdout.")
    if steps is None:
        target = options.discretized(target, flags, chosen[0] if len(chosen) == 1 else None)
        families = [
            options.parse_model(name, options.is_discrete(flags, target)) for name in models
        ]
        settings = _settings(flags, target)
        table = ph.sweep(
            target, chosen, families, holdout=holdout, time_limit=flags["time_limit"], **settings
        )
    else:
        others = [flags[name] for name in ("loss", "solver", "match_moments", "step")]
        if len(chosen) != 1 or models != ("cf1",) or any((*others, criterion, holdout)):
            raise ValueError(
                "--steps takes one order in --orders, and no model, loss, solver or criterion."
            )
        lengths = None if steps == "auto" else [click.FLOAT(step) for step in steps.split(",")]
        settings = {name: flags[name] for name in ("tail", "effort", "seed", "time_limit")}
        table = ph.sweep_steps(target, chosen[0], lengths, **settings)
    table = judged_by(table, criterion)
    best = table.best()
    record = (
        as_record(best)
        | _origin(original, flags)
        | {
            "table": table.records(),
            "failures": table.failures,
            "unfinished": table.unfinished,
        }
    )
    if steps is not None:
        record["discretized"] = isinstance(best.dist, ph.DPH)
    complete = best.converged and not (table.failures or table.unfinished)
    _finish(
        record,
        "\n".join([*_about(source, original), str(table)]),
        [*best.warnings, *problems_of(table)],
        complete,
        flags,
        (table, target, source),
    )


def _fit_groups(source: str, by: str, order: int | None, model: str, flags: dict[str, Any]) -> None:
    if flags["plot"] is not None:
        raise ValueError("--plot draws one fit, so it cannot go with --by.")
    with options.reader_warnings():
        groups, failures = read_groups(source, by, options.reading_options(flags))
    first = next(iter(groups.values()), None)
    for name in list(groups):
        try:
            groups[name] = options.discretized(groups[name], flags, order)
        except ValueError as error:
            failures[name] = str(error)
            del groups[name]
    family = options.parse_model(model, options.is_discrete(flags))
    fits = ph.fit_many(
        groups, family, order=order, time_limit=flags["time_limit"], **_settings(flags, None)
    )
    fits.failures.update(failures.items())
    rows = [
        {"group": printable(name), "rows": len(groups[str(name)]), "order": result.order}
        | {"mean": float(result.dist.mean()), "loglik": result.loglik, "status": str(result.status)}
        for name, result in fits.items()
    ]
    problems = [
        f"Group {name!r}: {warning}" for name, result in fits.items() for warning in result.warnings
    ]
    problems += problems_of_groups(fits)
    record = {
        "format_version": FORMAT_VERSION,
        "results": {
            name: as_record(r) | _origin(first, flags) | {"by": by} for name, r in fits.items()
        },
    }
    record |= {"failures": fits.failures, "unfinished": fits.unfinished} | _origin(first, flags)
    about = [] if first is None else _columns(first)
    complete = all(result.converged for result in fits.values()) and not problems_of_groups(fits)
    chosen = order is None and isinstance(family, type)
    notes = ["Each group's order was chosen by BIC."] if chosen else []
    if first is not None and first.unit is not None:
        notes.append(unit_note(first.unit))
    _finish(
        record,
        "\n".join(about + text_table(rows) + remarks(notes, problems)),
        problems,
        complete,
        flags,
        None,
    )


def _prepare(source: str, flags: dict[str, Any]) -> None:
    check_outputs(source, flags["output"], plot=flags["plot"])
    use_disk_cache(not flags["no_cache"])


def _settings(flags: dict[str, Any], target: AbstractTarget | None) -> dict[str, Any]:
    """With no target, the loss and constraints stay functions of one, as `fit_many` takes them."""
    loss, constraints = (
        options.parse_loss(flags["loss"]),
        options.moment_constraints(flags["match_moments"]),
    )
    return {
        "loss": loss if target is None or loss is None else loss(target),
        "constraints": constraints
        if target is None or constraints is None
        else constraints(target),
        "solver": options.parse_solver(flags["solver"]),
        "effort": flags["effort"],
        "seed": flags["seed"],
    }


def _about(source: str, target: AbstractTarget) -> list[str]:
    if isinstance(target, ph.Sample) and is_observed(target):
        return [f"{printable(source, 200)}: {describe_rows(target)}", *_columns(target)]
    return [f"{printable(source, 200)}: a known distribution"]


def _columns(sample: ph.Sample) -> list[str]:
    return [f"  {part}" for part in describe_columns(sample.columns, sample.unused_columns)]


def _origin(target: AbstractTarget | None, flags: dict[str, Any]) -> dict[str, object]:
    if not isinstance(target, ph.Sample) or not target.columns:
        return {}
    return {
        "columns": target.columns,
        "unused_columns": target.unused_columns,
        "unit": target.unit,
        "reading": options.given_reading_flags(flags),
        "discretized": flags["step"] is not None,
    }


def _finish(
    record: object,
    summary: str,
    problems: Iterable[str],
    complete: bool,
    flags: dict[str, Any],
    plotted: tuple[ph.Result | ph.Table, AbstractTarget, str] | None,
) -> None:
    deliver(record, summary, flags["as_json"], flags["output"])
    for problem in problems if flags["as_json"] else ():
        warn(problem)
    if flags["plot"] is not None and plotted is not None:
        write_plot(flags["plot"], plotted[0], plotted[1], Path(plotted[2]).name)
    if not complete:
        raise click.exceptions.Exit(_INCOMPLETE)
