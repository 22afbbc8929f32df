"""`phjax queue`."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from typing import Any

import click

import phjax as ph
from phjax._cli import delivery, options
from phjax._cli.cache import use_disk_cache
from phjax._cli.output import check_outputs
from phjax._cli.queue_inputs import Source, arrivals_from, in_unit, service_from, time_in
from phjax._cli.queue_rows import Goal, Replayed, Solved, fewest_for, least_servers
from phjax._engine.results.table import text_table
from phjax._engine.results.text import remark_lines
from phjax._errors import InputError
from phjax._text import printable
from phjax.queues._sizing import check_goal

# The table has this many rows unless the user names the servers, and never more than the second.
_USUAL_ROWS, _MOST_ROWS = 6, 100
# The model's mean wait is doubted if it is this many times the replay's, and so many errors away.
_NOTABLE_FACTOR, _BEYOND_ERROR = 2.0, 3.0
# It is not doubted if both waits are under this share of a service.
_NEGLIGIBLE_WAIT = 0.05


@click.command()
@click.argument("arrivals_source", metavar="ARRIVALS")
@click.argument("service_source", metavar="SERVICE")
@click.option("--within", metavar="TIME", help="The goal's longest wait, such as 30 or 30s.")
@click.option("--share", default="95%", show_default=True, help="Who must wait no longer.")
@click.option("--servers", metavar="4-8", help="The numbers of servers to show.")
@click.option(
    "--waiting-room", type=click.IntRange(0), help="Places to wait in; any more are lost."
)
@click.option("--trace", metavar="FILE", help="With saved arrivals, the data to replay.")
@click.option("--service", metavar="COLUMN", help="The service times.")
@click.option("--start", metavar="COLUMN", help="When each service began.")
@click.option("--end", metavar="COLUMN", help="When each service ended.")
@click.option("--gaps", metavar="COLUMN", help="The times between arrivals.")
@options.reading_arrivals
@click.option("--max-order", type=int, default=16, show_default=True, help="Of the arrivals' fit.")
@options.searching
@options.writing
@options.reading_cells
def queue(arrivals_source: str, service_source: str, **flags: Any) -> None:
    """Give the waits for each number of servers, and the fewest that meet a goal.

    ARRIVALS is a data file, a saved fit, or a Poisson rate. SERVICE is a data file, a saved fit, or
    the mean of an exponential service, such as 90s. The two may be the same file.
    """
    for source in (arrivals_source, service_source, flags["trace"]):
        check_outputs(source, flags["output"])
    if arrivals_source == service_source == "-":
        raise InputError("Standard input can be read only once. Save it to a file first.")
    use_disk_cache(not flags["no_cache"])
    share, shown, room = (
        _parse_share(flags["share"]),
        _parse_servers(flags["servers"]),
        flags["waiting_room"],
    )
    # A mistake in the goal or the service is found before the long fit of the arrivals.
    check_goal(time_in(flags["within"] or "0", "seconds"), share)
    given = service_from(service_source, flags)
    arrivals = arrivals_from(arrivals_source, flags)
    service = in_unit(given, arrivals.unit)
    unit = service.unit or options.reading_options(flags).unit_name
    goal = Goal(None if flags["within"] is None else time_in(flags["within"], unit), share)

    # The model, the trace, and Poisson arrivals at the same rate each get their own answer.
    model, replayed = Solved(arrivals.model, service.model, room), None
    queues: dict[str, Solved | Replayed] = {"model": model}
    if arrivals.data is not None:
        drawn = service.model if service.data is None else service.data
        replayed = queues["replay"] = Replayed(arrivals.data, drawn, room, flags["seed"])
    if arrivals.model.order > 1:
        poisson = ph.arrivals.MAP.poisson(arrivals.model.rate())
        queues["poisson"] = Solved(poisson, service.model, room)
    fewest = {}
    if goal.within is not None:
        fewest = {name: fewest_for(each, goal.within, share) for name, each in queues.items()}

    if shown is None:
        first = fewest["model"] + 2 - _USUAL_ROWS if fewest else int(model.busy_servers)
        first = max(first, least_servers(model))
        shown = sorted({*range(first, first + _USUAL_ROWS), fewest.get("replay", first)})
    rows = [
        {
            "servers": servers,
            "load": model.busy_servers / servers,
            "model": model.figures(servers, goal) if servers >= least_servers(model) else None,
            "replay": None if replayed is None else replayed.figures(servers, goal),
        }
        for servers in shown
    ]

    notes = []
    if None in (arrivals.unit, given.unit):
        notes.append("The arrivals and the service were taken to be in one unit of time.")
    warnings = [f"Arrivals: {each}" for each in arrivals.warnings]
    warnings += [f"Service: {each}" for each in service.warnings]
    used = {*shown, fewest.get("model")}
    warnings += _stand_ins({c: k for c, k in model.orders.items() if c in used}, service.model)
    warnings += _disagreement(rows, float(service.model.mean()))
    lines = [
        *_about(arrivals, service, unit),
        *text_table([_cells(row, goal, room) for row in rows]),
    ]
    lines += [*_verdict(fewest, goal, unit), *remark_lines(notes, warnings)]
    record = {"unit": unit, **goal._asdict(), "waiting_room": room, "fewest_servers": fewest}
    record |= {"rows": rows, "notes": notes, "warnings": warnings}
    is_complete = arrivals.converged and service.converged
    delivery.finish(record, "\n".join(lines), warnings, is_complete, flags | {"plot": None}, None)


def _parse_share(text: str) -> float:
    try:
        return float(text[:-1]) / 100 if text.endswith("%") else float(text)
    except ValueError:
        raise InputError(
            f"--share takes one such as 0.95 or 95%, not '{printable(text)}'."
        ) from None


def _parse_servers(text: str | None) -> list[int] | None:
    if text is None:
        return None
    numbers: set[int] = set()
    for part in text.split(","):
        match = re.fullmatch(r"\s*([1-9]\d{0,5})(?:-(\d{1,6}))?\s*", part)
        if match is None or int(match[1]) > int(match[2] or match[1]):
            raise InputError(
                f"--servers takes numbers such as 4-8 or 2,4, not '{printable(text)}'."
            )
        numbers.update(range(int(match[1]), int(match[2] or match[1]) + 1))
        if len(numbers) > _MOST_ROWS:
            raise InputError(f"--servers takes at most {_MOST_ROWS} numbers.")
    return sorted(numbers)


def _about(arrivals: Source, service: Source, unit: str | None) -> list[str]:
    rate, mean = float(arrivals.model.rate()), float(service.model.mean())
    figures = f"{rate:.4g} arrivals in a unit of time, each with a mean service of {mean:.4g}"
    return [
        "Arrivals: " + "\n  ".join(arrivals.about),
        "Service: " + "\n  ".join(service.about),
        (f"Times are in {unit}. " if unit else "") + f"There are {figures}.",
    ]


def _cells(row: dict[str, Any], goal: Goal, room: int | None) -> dict[str, Any]:
    """One line of the table. A figure that does not apply is None, which hides its column."""
    model, replay = row["model"], row["replay"]

    def solved(name: str, form: str) -> str:
        return "unstable" if model is None else form.format(model[name])

    def replayed(name: str, form: str, error_form: str) -> str | None:
        if replay is None:
            return None
        return f"{form.format(replay[name])} +- {error_form.format(replay['stderr'][name])}"

    cells = {
        "servers": row["servers"],
        "load": f"{row['load']:.3f}",
        "must wait": solved("waiting_share", "{:.1%}"),
        f"{100 * goal.share:g}% quantile": solved("quantile", "{:.4g}"),
        "mean wait": solved("mean_wait", "{:.4g}"),
        "replay's mean wait": replayed("mean_wait", "{:.4g}", "{:.2g}"),
    }
    if goal.within is not None:
        cells["in time"] = solved("within", "{:.2%}")
        cells["replay's in time"] = replayed("within", "{:.2%}", "{:.2%}")
    if room is not None:
        cells["lost"] = solved("lost_share", "{:.3%}")
        cells["replay's lost"] = replayed("lost_share", "{:.3%}", "{:.3%}")
    return cells


def _verdict(fewest: dict[str, int], goal: Goal, unit: str | None) -> Iterator[str]:
    if not fewest:
        return
    wait = f"{goal.within:g} {unit or ''}".strip()
    yield f"The fewest servers that start {100 * goal.share:g}% within {wait}: {fewest['model']}"
    if "replay" in fewest:
        yield f"  by the replay of the trace: {fewest['replay']}"
    if "poisson" in fewest:
        yield f"  if the arrivals were Poisson: {fewest['poisson']}"


def _stand_ins(orders: dict[int, int], service: ph.PH) -> Iterator[str]:
    """Warns of the rows whose service lost its variance to the limit on the states."""
    cv2 = float(service.var() / service.mean() ** 2)
    rough = [c for c, k in orders.items() if k < service.order and (k == 1 or cv2 < 1 / k)]
    if rough and (order := min(orders[c] for c in rough)) and abs(cv2 * order - 1) > 0.1:
        effect = "long" if cv2 < 1 / order else "short"
        yield (
            f"From {min(rough)} servers on, the service has too many states to solve. A simpler "
            f"one with the same mean stood in. Its cv^2 is {1 / order:.2g} in place of {cv2:.2g}, "
            f"so the model's waits may be too {effect}. A replay uses the real service."
        )


def _disagreement(rows: Sequence[dict[str, Any]], mean_service: float) -> Iterator[str]:
    def is_far(model: dict[str, Any], replay: dict[str, Any]) -> bool:
        low, high = sorted((model["mean_wait"], replay["mean_wait"]))
        is_beyond_error = high - low > _BEYOND_ERROR * replay["stderr"]["mean_wait"]
        return is_beyond_error and high > max(
            _NOTABLE_FACTOR * low, _NEGLIGIBLE_WAIT * mean_service
        )

    both = [row for row in rows if row["model"] and row["replay"]]
    far = [str(row["servers"]) for row in both if is_far(row["model"], row["replay"])]
    if far:
        yield (
            f"The model and the replay disagree at {', '.join(far)} servers. The replay shows what "
            "this trace did, from an empty start, and the model what a steady state would. To "
            "bring them closer, fit with ph.losses.queueing(trace, service, servers)."
        )
