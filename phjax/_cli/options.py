"""The flags that several commands share, and what they stand for."""

from __future__ import annotations

import ast
import dataclasses
import functools
import operator
import os
import re
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar, cast

import click

import phjax as ph
from phjax._checks import checked_order
from phjax._cli.output import warn
from phjax._durations.automatic.extensions import Extensions
from phjax._durations.representations.wrappers import wrapped
from phjax._durations.targets.base import AbstractTarget
from phjax._durations.targets.coerce import as_target
from phjax._durations.targets.weights import WEIGHTINGS
from phjax._engine.models.structure import Model, ModelLike
from phjax._engine.search.effort import EFFORTS
from phjax._engine.solvers.choice import SolverLike
from phjax._errors import InputError
from phjax._reading.cells.durations import CLOCKS
from phjax._reading.formats.empht import LAYOUTS
from phjax._reading.options import Options
from phjax.transforms import BY_NAME

Target = TypeVar("Target", bound=AbstractTarget)
Command = Callable[..., None]
Decorator = Callable[[Command], Command]

MODELS: dict[str, type[Model]] = {
    "cf1": ph.CF1,
    "coxian": ph.Coxian,
    "generalized-coxian": ph.GeneralizedCoxian,
    "hyper-exponential": ph.HyperExponential,
    "hypo-exponential": ph.HypoExponential,
    "erlang": ph.Erlang,
    "hyper-erlang": ph.HyperErlang,
    "acyclic": ph.Acyclic,
    "unicyclic": ph.Unicyclic,
    "general": ph.General,
}
_DISCRETE_MODELS: dict[str, type[Model]] = {"cf1": ph.DiscreteCF1, "general": ph.DiscreteGeneral}
_LOSSES: dict[str, Callable[[AbstractTarget], ph.AbstractLoss]] = {
    "nll": ph.losses.nll,
    "moments": ph.losses.moments,
    "pdf-area": ph.losses.pdf_area,
    "cdf-area": ph.losses.cdf_area,
    "kolmogorov": ph.losses.kolmogorov,
    "tail": ph.losses.tail,
    "orthogonal": ph.losses.orthogonal,
}
_SOLVERS: dict[str, type[ph.AbstractSolver]] = {
    "bfgs": ph.solvers.BFGS,
    "lbfgs": ph.solvers.LBFGS,
    "em": ph.solvers.EM,
    "lm": ph.solvers.LevenbergMarquardt,
}


def _delay(context: click.Context, option: click.Parameter, text: str | None) -> float | bool:
    """Parses --delay: False if it is absent, True if it has no value, and otherwise the number."""
    if text is None:
        return False
    if text == "estimated":
        return True
    try:
        return float(text)
    except ValueError:
        raise click.BadParameter(
            f"give a number or nothing, not '{text}'. Put FILE before it."
        ) from None


def _group(*options: Decorator) -> Decorator:
    """Returns one decorator that adds all these options, in this order."""

    def apply(command: Command) -> Command:
        for option in reversed(options):
            command = option(command)
        return command

    return apply


def _column(name: str, meaning: str) -> Decorator:
    return click.option(f"--{name}", metavar="COLUMN", help=meaning)


reading_cells = _group(
    click.option("--unit", help="Count lengths of time in minutes, hours, days...; else seconds."),
    click.option("--resolution", type=float, help="The tick that times were rounded to."),
    click.option(
        "--drop-missing", is_flag=True, help="Leave out rows with missing values, and say so."
    ),
    click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark."),
    click.option("--clock", type=click.Choice(CLOCKS), help="What a reading such as 12:30 is."),
    click.option("--date-format", metavar="FORMAT", help="Such as %d/%m/%Y."),
    click.option(
        "--timezone", metavar="ZONE", help="Of timestamps with none: Europe/Paris, UTC..."
    ),
    click.option("--delimiter", metavar="MARK", help="One character, tab or space."),
    click.option("--widths", metavar="6,10,4", help="The widths of fixed-width columns."),
    click.option("--encoding", help="The file's text encoding."),
    click.option("--sheet", help="The workbook's sheet, or the file in a zip archive."),
)
reading = _group(
    _column("time", "The durations: a column's name, or its position from 1."),
    _column("event", "1 where the end was seen and 0 where censored; or none."),
    _column("cause", "How each row ended, for competing outcomes."),
    _column("weights", "How many observations each row stands for; or none."),
    _column("entry", "The age at which each row came under observation; or none."),
    _column("cutoff", "The longest that each row could have lasted and been seen; or until."),
    click.option("--weighting", type=click.Choice(WEIGHTINGS), help="What the weights are."),
    _column("lower", "The intervals' lower bounds."),
    _column("upper", "The intervals' upper bounds; empty, NA or Inf if open."),
    _column("start", "The date or timestamp at which each duration began; an age is an --entry."),
    _column("end", "When it ended; empty if it has not."),
    click.option("--until", metavar="DATE", help="Rows with no end are censored at this time."),
    click.option(
        "--event-value", metavar="VALUE", help="The event code that means the end was seen."
    ),
    reading_cells,
    click.option("--empht", type=click.Choice(LAYOUTS), help="The layout of an EMpht sample file."),
)
# The flags that say where arrivals are, beside those for their gaps and for their cells.
reading_arrivals = _group(
    _column("timestamp", "When each arrival came, or each interval of counts began."),
    _column("counts", "The number of arrivals in each interval."),
    click.option("--width", type=float, help="The length of an interval of counts."),
    _column("sequence", "Divides the arrivals into separate sequences."),
)
caching = click.option(
    "--no-cache", is_flag=True, envvar="PHJAX_NO_CACHE", help="Keep no compiled code on disk."
)
searching = _group(
    click.option(
        "--effort",
        type=click.Choice(list(EFFORTS)),
        default="normal",
        show_default=True,
    ),
    click.option("--seed", type=click.IntRange(0), default=0, show_default=True),
    caching,
)
solving = click.option(
    "--solver", type=click.Choice([*_SOLVERS, "adam"]), help="For the last descent."
)
objective = _group(
    click.option(
        "--loss", metavar="NAME", help=f"{', '.join(_LOSSES)}; or a sum such as nll+10*moments."
    ),
    solving,
)
grouping = click.option(
    "--by", metavar="COLUMN", help="Fit each group of rows that share this column's value."
)
order = click.option(
    "--order", "-n", type=int, help="The number of phases; by default, chosen by BIC."
)
plotting = click.option(
    "--plot", metavar="FILE", help="Write a diagnostic sheet (.png, .pdf or .svg)."
)
extending = _group(
    click.option(
        "--transform",
        "transforms",
        type=click.Choice([*BY_NAME, "all"], case_sensitive=False),
        multiple=True,
        help="Change time, for another kind of tail. auto and sweep take several, or all.",
    ),
    click.option(
        "--delay",
        is_flag=False,
        flag_value="estimated",
        metavar="[DELAY]",
        callback=_delay,
        help="Start after this delay, or after an estimated one.",
    ),
    click.option("--cure", is_flag=True, help="Let a share of the durations never end."),
)
fitting = _group(
    click.option(
        "--match-moments",
        type=click.IntRange(1, 20),
        is_flag=False,
        flag_value=3,
        metavar="[K]",
        help="Hold the first K moments (3 if not given) to a relative 1e-6.",
    ),
    extending,
    click.option("--discrete", is_flag=True, help="Fit a discrete distribution."),
    click.option(
        "--step", metavar="STEP", help="Discretise with this step, or auto; implies --discrete."
    ),
    click.option("--tail", type=float, help="With --step, the probability to cut from the tail."),
    click.option(
        "--time-limit", type=float, metavar="SECONDS", help="Stop, and report what has finished."
    ),
    plotting,
    searching,
)
writing = _group(
    click.option("--json", "as_json", is_flag=True, help="Print JSON instead of a summary."),
    click.option("--output", "-o", metavar="FILE", help="Also write the JSON to this file."),
)


def reading_options(flags: dict[str, Any]) -> Options:
    return Options(
        **{
            field.name: flags.get(field.name, field.default)
            for field in dataclasses.fields(Options)
        }
    )


def given_reading_flags(flags: dict[str, Any]) -> dict[str, Any]:
    """Returns only those flags for reading that the user gave."""
    given = dataclasses.asdict(reading_options(flags))
    return {
        name: value for name, value in given.items() if value is not None and value is not False
    }


@contextmanager
def reader_warnings() -> Iterator[None]:
    """Prints the reader's warnings as soon as the reading ends.

    They then come before a long fit starts, and before any error that they may explain.
    """
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            yield
        finally:
            for warning in caught:
                warn(str(warning.message))


def read_sample(source: str, flags: dict[str, Any]) -> ph.Sample:
    with reader_warnings():
        return ph.read(source, **dataclasses.asdict(reading_options(flags)))


def load_target(source: str, flags: dict[str, Any]) -> AbstractTarget:
    """Returns the sample in a file, or a scipy distribution that is written as a call."""
    if os.path.exists(source) or not re.fullmatch(r"\w+\(.*\)", source.strip()):
        return read_sample(source, flags)
    from scipy import stats

    # The text is parsed and never run: only a name in scipy.stats and plain numbers are taken.
    try:
        call: Any = ast.parse(source.strip(), mode="eval").body
        family = getattr(stats, call.func.id)
        if not isinstance(family, stats.rv_continuous | stats.rv_discrete):
            raise AttributeError
        named = {word.arg: float(ast.literal_eval(word.value)) for word in call.keywords}
        frozen = family(*(float(ast.literal_eval(value)) for value in call.args), **named)
    except (AttributeError, SyntaxError, TypeError, ValueError):
        raise InputError(
            f"{source} is neither a file nor a scipy.stats distribution with its parameters, "
            'such as "weibull_min(1.5, scale=2)".'
        ) from None
    return as_target(frozen)


def parse_model(text: str | None, discrete: bool) -> ModelLike | None:
    """Returns the model's class, or an instance for a text such as hyper-erlang:2,3,10."""
    if text is None:
        return None
    name, _, shapes = text.lower().partition(":")
    models = _DISCRETE_MODELS if discrete else MODELS
    model = next(
        (m for key, m in models.items() if key.replace("-", "") == re.sub("[-_]", "", name)), None
    )
    if model is None or (shapes and model is not ph.HyperErlang):
        kind = " for a discrete fit" if discrete else ""
        raise InputError(f"--model must be one of {', '.join(models)}{kind}, not '{text}'.")
    return ph.HyperErlang(parse_orders(shapes, "hyper-erlang:")) if shapes else model


def extensions(flags: dict[str, Any]) -> Extensions:
    names, delay = flags["transforms"], flags["delay"]
    return Extensions(list(BY_NAME) if "all" in names else names, delay, flags["cure"])


def wrapped_models(model: ModelLike, flags: dict[str, Any]) -> list[ModelLike]:
    """Returns the model with any delay and cure, once for each --transform."""
    names, delay, cure = extensions(flags)
    if model is ph.HyperErlang and (names or delay is not False or cure):
        raise InputError(
            "With a transform, a delay or a cure, name the branches: hyper-erlang:2,3."
        )
    each: Sequence[str | None] = cast(Sequence[str], names)
    return [wrapped(model, name, delay, cure) for name in each or [None]]


def one_wrapped_model(model: ModelLike, flags: dict[str, Any]) -> ModelLike:
    first, *others = wrapped_models(model, flags)
    if others:
        raise InputError("This takes one --transform. To compare several, use auto or sweep.")
    return first


def parse_orders(text: str, flag: str) -> list[int]:
    orders: list[int] = []
    for part in text.split(","):
        match = re.fullmatch(r"\s*(\d{1,9})(?:(?:-|\.\.|:)(\d{1,9}))?\s*", part)
        if match is None or int(match[1]) > int(match[2] or match[1]):
            raise InputError(f"{flag} takes orders such as 1-8 or 2,4,8, not '{text}'.")
        orders += range(checked_order(int(match[1])), checked_order(int(match[2] or match[1])) + 1)
    return orders


def parse_loss(
    text: str | None, losses: Mapping[str, Callable[[Any], ph.AbstractLoss]] = _LOSSES
) -> Callable[[Any], ph.AbstractLoss] | None:
    """Returns a function from a target to the loss that a text such as nll+10*moments names."""
    if text is None:
        return None
    terms = []
    # The plus in a number such as 1e+3 does not separate terms.
    for part in re.split(r"(?<!\de)\+", text.lower().replace("_", "-").replace(" ", "")):
        match = re.fullmatch(r"(?:(\d*\.?\d+(?:e[-+]?\d+)?)\*)?([a-z-]+)", part)
        if match is None or match[2] not in losses:
            raise InputError(
                f"--loss takes {', '.join(losses)}, or a sum such as nll+10*moments; not '{text}'."
            )
        terms.append((float(match[1] or 1), losses[match[2]]))
    return lambda target: functools.reduce(operator.add, (w * loss(target) for w, loss in terms))


def parse_solver(name: str | None) -> SolverLike | None:
    if name != "adam":
        return None if name is None else _SOLVERS[name]
    import optax

    return optax.adam(optax.cosine_decay_schedule(0.05, 2500, alpha=0.01))


def moment_constraints(
    count: int | None,
) -> Callable[[AbstractTarget], ph.AbstractConstraint] | None:
    if count is None:
        return None
    return lambda target: ph.constraints.moments(target, count, rtol=1e-6)


def is_discrete(flags: dict[str, Any], target: AbstractTarget | None = None) -> bool:
    return (
        flags["discrete"] or flags["step"] is not None or getattr(target, "step", None) is not None
    )


def discretized(target: Target, flags: dict[str, Any], order: int | None) -> Target | ph.Sample:
    """Returns the target, discretised if --step asks for that."""
    step = flags["step"]
    if step is None:
        if flags["tail"] is not None:
            raise InputError("--tail needs --step.")
        return target
    if step == "auto":
        if order is None:
            raise InputError("--step auto needs one --order; without that, give the step itself.")
        step = ph.suggest_step(target, order)
    return ph.discretize(target, click.FLOAT(step), tail=flags["tail"])
