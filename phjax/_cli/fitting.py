"""`phjax auto`, `phjax fit` and `phjax sweep`."""

from __future__ import annotations

import functools
from typing import Any

import click

import phjax as ph
from phjax._cli import delivery, options
from phjax._cli.cache import use_disk_cache
from phjax._cli.output import check_outputs
from phjax._durations.family import DURATIONS, default_structure
from phjax._durations.targets.base import AbstractTarget
from phjax._engine.models.representation import needs_order
from phjax._engine.models.structure import ModelLike
from phjax._engine.results.table import judged_by, omissions_of
from phjax._engine.search.request import Request
from phjax._errors import InputError
from phjax._files.saved import as_record
from phjax._fitting.auto import Scope, auto_fit_many, run_auto
from phjax._jobs.deadline import Deadline
from phjax._reading.options import is_none


@click.command()
@click.argument("source", metavar="FILE")
@click.option("--max-order", type=int, default=1024, show_default=True, help="The most phases.")
@options.grouping
@options.fitting
@options.writing
@options.reading
def auto(source: str, max_order: int, by: str | None, **flags: Any) -> None:
    """Find a good model, choosing its structure and its order.

    FILE is as for fit. The JSON is the chosen fit, with the best at each size under "table".
    """
    _prepare(source, flags)
    held, time_limit = options.moment_constraints(flags["match_moments"]), flags["time_limit"]
    effort, seed = flags["effort"], flags["seed"]
    scope = Scope(max_order, options.is_discrete(flags), options.extensions(flags))
    if by is not None:
        settings = scope, held, effort, seed, time_limit
        delivery.deliver_groups(
            source, by, None, flags, lambda groups: auto_fit_many(groups, *settings), ()
        )
        return
    original = options.load_target(source, flags)
    target = options.discretized(original, flags, None)
    request = Request.for_target(DURATIONS, target, None, held, None, effort, seed)
    result = run_auto(request, scope, Deadline.after(time_limit))
    delivery.deliver_fit(source, original, target, result, flags)


@click.command()
@click.argument("source", metavar="FILE")
@options.order
@click.option(
    "--model",
    help=f"{', '.join(options.MODELS)}; or hyper-erlang:2,3,10. "
    "By default cf1, or with --cause coxian.",
)
@options.grouping
@options.objective
@options.fitting
@options.writing
@options.reading
def fit(source: str, order: int | None, model: str | None, by: str | None, **flags: Any) -> None:
    """Fit a phase-type distribution.

    FILE is a data file, - for standard input, or a scipy distribution such as "weibull_min(1.5)".
    """
    _prepare(source, flags)
    if by is not None:
        family = options.one_wrapped_model(_model(model, flags, None), flags)
        chosen = order is None and needs_order(family)
        notes = ["Each group's order was chosen by BIC."] if chosen else []
        fit_groups = functools.partial(
            ph.fit_many,
            model=family,
            order=order,
            time_limit=flags["time_limit"],
            **_settings(flags, None),
        )
        delivery.deliver_groups(source, by, order, flags, fit_groups, notes)
        return
    if flags["time_limit"] is not None:
        raise InputError(
            "--time-limit is for --by, phjax sweep and phjax auto; one fit has nothing to report "
            "early."
        )
    original = options.load_target(source, flags)
    target = options.discretized(original, flags, order)
    family = options.one_wrapped_model(_model(model, flags, target), flags)
    result = ph.fit(target, family, order=order, progress=None, **_settings(flags, target))
    delivery.deliver_fit(source, original, target, result, flags)


@click.command()
@click.argument("source", metavar="FILE")
@click.option("--orders", default="1-16", show_default=True, help="Such as 1-8 or 2,4,8.")
@click.option("--model", "models", multiple=True, help="As for fit; repeat it for several.")
@click.option(
    "--criterion",
    type=click.Choice(["bic", "aic", "loss", "heldout"]),
    help="How to pick the best.",
)
@click.option(
    "--holdout", type=float, metavar="SHARE", help="Set this share of the rows aside to score on."
)
@click.option("--steps", help="Compare these steps, such as 0.1,0.2, or auto, at one order.")
@options.objective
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
        raise InputError("--criterion heldout needs --holdout.")
    if steps is None:
        target = options.discretized(target, flags, chosen[0] if len(chosen) == 1 else None)
        families = [
            each
            for name in models or (None,)
            for each in options.wrapped_models(_model(name, flags, target), flags)
        ]
        settings = _settings(flags, target)
        table = ph.sweep(
            target, chosen, families, holdout=holdout, time_limit=flags["time_limit"], **settings
        )
    else:
        others = [
            flags[name]
            for name in ("loss", "solver", "match_moments", "step", "transforms", "delay", "cure")
        ]
        if len(chosen) != 1 or models not in ((), ("cf1",)) or any((*others, criterion, holdout)):
            raise InputError(
                "--steps takes one order in --orders, and no model, loss, solver or criterion."
            )
        lengths = None if steps == "auto" else [click.FLOAT(step) for step in steps.split(",")]
        settings = {name: flags[name] for name in ("tail", "effort", "seed", "time_limit")}
        table = ph.sweep_steps(target, chosen[0], lengths, **settings)
    table = judged_by(table, criterion)
    best = table.best()
    record = (
        as_record(best)
        | delivery.origin(original, flags)
        | {
            "table": table.records(),
            "failures": table.failures,
            "unfinished": table.unfinished,
        }
    )
    if steps is not None:
        record["discretized"] = isinstance(best.dist, ph.DPH)
    complete = best.converged and not omissions_of(table)
    delivery.finish(
        record,
        "\n".join([*delivery.about(source, original), str(table)]),
        [*best.warnings, *omissions_of(table)],
        complete,
        flags,
        (table, target, source),
    )


def _model(name: str | None, flags: dict[str, Any], target: AbstractTarget | None) -> ModelLike:
    """Returns the model that --model names, or the default one.

    The default is chosen here, from the flags, because it is wrapped before any group is read.
    """
    discrete = options.is_discrete(flags, target)
    causes = flags["cause"] is not None and not is_none(flags["cause"])
    return options.parse_model(name, discrete) or default_structure(discrete, causes)


def _prepare(source: str, flags: dict[str, Any]) -> None:
    check_outputs(source, flags["output"], plot=flags["plot"])
    use_disk_cache(not flags["no_cache"])


def _settings(flags: dict[str, Any], target: AbstractTarget | None) -> dict[str, Any]:
    """Returns the keyword arguments for a fit.

    With no target, the loss and the constraints stay functions of a target, as `fit_many` takes
    them.
    """
    loss: Any = options.parse_loss(flags["loss"])
    constraints: Any = options.moment_constraints(flags["match_moments"])
    if target is not None:
        loss = None if loss is None else loss(target)
        constraints = None if constraints is None else constraints(target)
    return {
        "loss": loss,
        "constraints": constraints,
        "solver": options.parse_solver(flags["solver"]),
        "effort": flags["effort"],
        "seed": flags["seed"],
    }
