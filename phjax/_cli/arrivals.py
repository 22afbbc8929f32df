"""`phjax arrivals`."""

from __future__ import annotations

import inspect
from typing import Any

import click

import phjax as ph
from phjax._cli import delivery, options
from phjax._cli.cache import use_disk_cache
from phjax._cli.output import check_outputs
from phjax._engine.models.structure import ModelLike
from phjax._errors import InputError
from phjax._files.saved import as_record
from phjax._reading.arrivals import Reading, read, read_arrivals
from phjax._text import printable

_MODELS: dict[str, Any] = {
    "general": ph.arrivals.General,
    "mmpp": ph.arrivals.MMPP,
    "erlang-hmm": ph.arrivals.ErlangHMM,
}
_LOSSES: dict[str, Any] = {
    "nll": ph.losses.nll,
    "moments": ph.losses.moments,
    "autocorrelation": ph.losses.autocorrelation,
    "dispersion": ph.losses.dispersion,
    "queueing": ph.losses.queueing,
}


@click.command()
@click.argument("source", metavar="FILE")
@click.option("--gaps", "--time", metavar="COLUMN", help="The times between arrivals.")
@options.reading_arrivals
@options.order
@click.option("--model", help=f"{', '.join(_MODELS)}; or erlang-hmm:1,3. By default general.")
@click.option("--loss", metavar="NAME", help=f"{', '.join(_LOSSES)}; or a sum of them.")
@click.option("--auto", is_flag=True, help="Choose the model and the order, for the queue too.")
@click.option("--max-order", type=int, help="With --auto, the most phases.")
@options.solving
@options.plotting
@options.searching
@options.writing
@options.reading_cells
def arrivals(source: str, order: int | None, model: str | None, **flags: Any) -> None:
    """Fit a Markovian arrival process, to gaps, timestamps or counts.

    FILE is a data file, or - for standard input.
    """
    check_outputs(source, flags["output"], plot=flags["plot"])
    if flags["auto"] and any(
        each is not None for each in (order, model, flags["loss"], flags["solver"])
    ):
        raise InputError(
            "--auto chooses the model, so it takes no --order, --model, --loss or --solver."
        )
    if flags["max_order"] is not None and not flags["auto"]:
        raise InputError("--max-order is for --auto. For one order, say --order.")
    use_disk_cache(not flags["no_cache"])
    make_loss, family = options.parse_loss(flags["loss"], _LOSSES), _parse_model(model)
    reading = reading_flags(flags)
    data, columns = read_file(source, reading)
    search = {name: flags[name] for name in ("effort", "seed")}
    if flags["auto"]:
        limit = {} if flags["max_order"] is None else {"max_order": flags["max_order"]}
        result = ph.auto_fit(data, **limit, **search)
    else:
        loss, solver = make_loss and make_loss(data), options.parse_solver(flags["solver"])
        result = ph.fit(
            data, family, order=order, loss=loss, solver=solver, progress=None, **search
        )
    table = "" if result.trade_off is None else f"\nTrade-off\n{result.trade_off}"
    used = ", ".join(f"{role} from '{title}'" for role, title in columns.items())
    delivery.finish(
        as_record(result) | {"columns": columns, "unit": data.unit, "reading": reading},
        f"{printable(source, 200)}: {data._description()}\n  {used}\n{result}{table}",
        result.warnings,
        result.converged,
        flags,
        (result, data, source),
    )


def reading_flags(flags: dict[str, Any]) -> dict[str, Any]:
    """Returns those flags for reading arrivals that the user gave."""
    names = inspect.signature(read).parameters.keys() - {"path"}
    given = {name: flags.get(name) for name in sorted(names)}
    return {
        name: value for name, value in given.items() if value is not None and value is not False
    }


def reading_again(record: dict[str, Any], flags: dict[str, Any]) -> dict[str, Any]:
    """How to read a fit's data again: as its record says, unless the flags say otherwise."""
    saved = record.get("reading", {})
    is_plain = isinstance(saved, dict) and all(
        isinstance(v, str | float | int) for v in saved.values()
    )
    if not is_plain or reading_flags(saved) != saved:
        raise InputError("The fit's record of how its data was read is damaged.")
    given = reading_flags(flags)
    # Gaps cannot go with the other two forms, so a flag for one form replaces the saved others.
    if given.keys() & {"gaps", "timestamp", "counts"} and ("gaps" in given or "gaps" in saved):
        saved = {
            k: v for k, v in saved.items() if k not in ("gaps", "timestamp", "counts", "width")
        }
    return saved | given


def read_file(source: str, reading: dict[str, Any]) -> Reading:
    with options.reader_warnings():
        return read_arrivals(source, **reading)


def _parse_model(text: str | None) -> ModelLike:
    """Returns the model's class, or an instance for a text such as erlang-hmm:1,3."""
    name, _, shapes = (text or "general").lower().replace("_", "-").partition(":")
    model = _MODELS.get(name.replace("erlanghmm", "erlang-hmm"))
    if model is None or (shapes and model is not ph.arrivals.ErlangHMM):
        raise InputError(f"--model must be one of {', '.join(_MODELS)}, not '{text}'.")
    return model(options.parse_orders(shapes, "erlang-hmm:")) if shapes else model
