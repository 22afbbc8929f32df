"""`phjax queue`."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from typing import Any

import click

import phjax as ph
from phjax._arrivals.queues.station import MOST_LEVEL_STATES
from phjax._cli import delivery, options
from phjax._cli.cache import use_disk_cache
from phjax._cli.output import check_outputs
from phjax._cli.queue_inputs import Source, inputs_of, within_in
from phjax._cli.queue_rows import Goal, ModelQueues, TraceQueues, fewest_for, first_stable
from phjax._engine.results.table import text_table
from phjax._engine.results.text import remark_lines
from phjax._errors import InputError
from phjax._text import printable
from phjax.queues._sizing import check_goal

# The rows of the table by default, and the most that --servers may ask for.
_USUAL_ROWS, _MOST_ROWS = 6, 100
# The model's mean wait is doubted if it is this many times the replay's, and so many errors away.
_NOTABLE_FACTOR, _BEYOND_ERROR = 2.0, 3.0
# It is not doubted if both waits are under this share of a service.
_NEGLIGIBLE_WAIT = 0.05
# A simpler service is warned of if it changes the variance by more than this share.
_NOTABLE_VARIANCE = 0.1


@click.command()
@click.argument("arrivals_source", metavar="ARRIVALS")
@click.argument("service_source", metavar="SERVICE")
@click.option("--within", metavar="TIME", help="The goal's longest wait, such as 30 or 30s.")
@click.option("--share", default="95%", show_default=True, help="The share to serve in that time.")
@click.option("--servers", metavar="4-8", help="The numbers of servers to show.")
@click.option(
    "--waiting-room",
    type=click.IntRange(0, MOST_LEVEL_STATES),
    help="Places to wait in; any more are lost.",
)
@click.option("--trace", metavar="FILE", help="With saved arrivals, the data to replay.")
@click.option("--service", "--time", "time", metavar="COLUMN", help="The service times.")
@click.option("--service-unit", metavar="UNIT", help="Their unit, if they are plain numbers.")
@click.option("--start", metavar="COLUMN", help="When each service began.")
@click.option("--end", metavar="COLUMN", help="When each service ended.")
@click.option("--until", metavar="DATE", help="Services with no end were still running then.")
@click.option("--event", metavar="COLUMN", help="1 where a service was seen to end; or none.")
@click.option("--event-value", metavar="VALUE", help="The code that means that it was.")
@click.option("--weights", metavar="COLUMN", help="How many services each row is; or none.")
@click.option("--gaps", metavar="COLUMN", help="The times between arrivals.")
@options.reading_arrivals
@click.option("--max-order", type=int, default=16, show_default=True, help="Of the arrivals' fit.")
@options.searching
@options.writing
@options.reading_cells
def queue(arrivals_source: str, service_source: str, **flags: Any) -> None:
    """Give the waits for each number of servers, and the fewest that meet a goal.

    ARRIVALS is a data file, a saved fit, or a Poisson rate such as 200/h. SERVICE is a data file, a
    saved fit, or the mean of an exponential service, such as 90s. The two may be the same file.
    """
    for source in (arrivals_source, service_source, flags["trace"]):
        check_outputs(source, flags["output"])
    if arrivals_source == service_source == "-":
        raise InputError("Standard input can be read only once. Save it to a file first.")
    use_disk_cache(not flags["no_cache"])
    share, shown = _parse_share(flags["share"]), _parse_servers(flags["servers"])
    check_goal(0.0, share)
    arrivals, service = inputs_of((arrivals_source, service_source), flags)
    unit, room = arrivals.unit, flags["waiting_room"]
    goal = Goal(within_in(flags, unit), share)

    # The model, the trace, and Poisson arrivals at the same rate each get their own answer.
    model, replayed = ModelQueues(arrivals.model, service.model, room), None
    queues: dict[str, ModelQueues | TraceQueues] = {"model": model}
    if arrivals.data is not None:
        drawn = service.model if service.data is None else service.data
        replayed = queues["replay"] = TraceQueues(arrivals.data, drawn, room, flags["seed"])
    if arrivals.model.order > 1:
        poisson = ph.arrivals.MAP.poisson(arrivals.model.rate())
        queues["poisson"] = ModelQueues(poisson, service.model, room)
    fewest = {}
    if goal.within is not None:
        fewest = {name: fewest_for(each, goal.within, share) for name, each in queues.items()}

    if shown is None:
        first = fewest["model"] + 2 - _USUAL_ROWS if fewest else int(model.busy_servers)
        first = max(first, first_stable(model))
        shown = sorted({*range(first, first + _USUAL_ROWS), fewest.get("replay", first)})
    rows = [
        {
            "servers": servers,
            "load": model.busy_servers / servers,
            "model": model.figures(servers, goal) if servers >= first_stable(model) else None,
            "replay": None if replayed is None else replayed.figures(servers, goal),
        }
        for servers in shown
    ]

    notes = []
    if unit is None:
        notes.append("Neither input has a unit of time, so both were taken to be in the same one.")
    warnings = [f"Arrivals: {each}" for each in arrivals.warnings]
    warnings += [f"Service: {each}" for each in service.warnings]
    used = {*shown, fewest.get("model")}
    warnings += _stand_ins(
        {c: own for c, own in model.services.items() if c in used}, service.model
    )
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
    wait = f"{goal.within:.4g} {unit or ''}".strip()
    yield f"Servers needed for {100 * goal.share:g}% to wait at most {wait}: {fewest['model']}"
    if "replay" in fewest:
        yield f"  by the replay of the trace: {fewest['replay']}"
    if "poisson" in fewest:
        yield f"  if the arrivals were Poisson: {fewest['poisson']}"


def _stand_ins(used: dict[int, ph.PH], service: ph.PH) -> Iterator[str]:
    """Warns of the numbers of servers whose simpler service has another variance."""

    def cv2(dist: ph.PH) -> float:
        return float(dist.var() / dist.mean() ** 2)

    rough = [c for c, own in used.items() if abs(cv2(own) / cv2(service) - 1) > _NOTABLE_VARIANCE]
    if rough:
        theirs, own = cv2(used[max(rough)]), cv2(service)
        yield (
            f"From {min(rough)} servers on, the service would take too long to solve, and a "
            f"simpler one with the same mean stood in. At {max(rough)} servers its cv^2 is "
            f"{theirs:.2g} in place of {own:.2g}, so the model's waits may be too "
            f"{'long' if theirs > own else 'short'}. A replay uses the real service."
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
            "this trace did, from an empty start, and the model what a steady state would. The fit "
            "may miss the bursts, or a long tail of the services. For the bursts, fit with "
            "ph.losses.queueing(trace, service, servers)."
        )
