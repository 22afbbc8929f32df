"""`phjax sample` and `phjax export`, which work on a saved fit."""

from __future__ import annotations

import json
from typing import Any, TypeVar, cast

import click
import numpy as np

from phjax import export as exporters
from phjax._arrivals.process import MAP
from phjax._arrivals.resampling import simulated_gaps
from phjax._cli.output import check_outputs, say
from phjax._cli.rows import parse_row
from phjax._durations.distributions.extended import base_of
from phjax._durations.distributions.phase_type import matrix_kernel
from phjax._durations.remarks.summary import describe
from phjax._durations.representations.mixtures import branches_of
from phjax._engine.kernels import kernel_of
from phjax._engine.results.table import text_table
from phjax._engine.results.text import aligned
from phjax._errors import InputError
from phjax._files.disk import write_atomically
from phjax._files.saved import Saved, load_record
from phjax._files.saved_results import result_from
from phjax._files.tools import empht_text, listed, prism_paths
from phjax._numerics.backend import Tensor
from phjax._regression.result import Regression

Loaded = TypeVar("Loaded", bound=Saved | MAP)

_MOST_DRAWS = 10_000_000
# Above this order, an Erlang mixture is shown by its branches and not as a matrix.
_MOST_PRINTED = 20
NO_COVARIATES = "--at is for a fit from phjax regress, and this has no covariates."
saved_fit = click.argument("source", metavar="FIT")
_output = click.option(
    "--output", "-o", metavar="FILE", help="Write here instead of to the screen."
)
group_option = click.option(
    "--group", metavar="NAME", help="Which fit of a file written with --by."
)

at_option = click.option(
    "--at",
    metavar="NAME=VALUE,...",
    help="For a regression, the covariates of the row to answer for.",
)


def at_row(dist: Loaded, record: dict[str, Any], source: str, at: str | None) -> Loaded:
    """Returns the saved distribution, or for a regression that of the row given by --at."""
    if "regression" not in record:
        if at is not None:
            raise InputError(NO_COVARIATES)
        return dist
    fit = cast(Regression, result_from(dist, record, source))
    return cast(Loaded, fit.predict(parse_row(at, fit)))


@click.command()
@saved_fit
@group_option
@at_option
@click.option("--count", "-n", type=click.IntRange(1, _MOST_DRAWS), default=10, show_default=True)
@click.option("--seed", type=click.IntRange(0), default=0, show_default=True)
@_output
def sample(
    source: str, group: str | None, at: str | None, count: int, seed: int, output: str | None
) -> None:
    """Draw random durations from a saved fit, one to a line.

    From an arrival process, they are the gaps between arrivals, in order.
    """
    check_outputs(source, output)
    dist = at_row(*load_record(source, group), source, at)
    rng = np.random.default_rng(seed)
    if isinstance(dist, MAP):
        draws = simulated_gaps(kernel_of(dist), count, rng)
    else:
        draws = dist.ppf(rng.random(count))
    _emit("".join(f"{draw:.15g}\n" for draw in np.asarray(draws).tolist()), output)


@click.command()
@saved_fit
@group_option
@at_option
@click.option(
    "--to",
    "tool",
    type=click.Choice(["r", "line", "ciw", "prism", "empht"], case_sensitive=False),
    required=True,
)
@_output
def export(source: str, group: str | None, at: str | None, tool: str, output: str | None) -> None:
    """Write a saved fit for another tool.

    r gives R code; line, MATLAB code for the LINE solver; ciw, the arguments of ciw.dists.PhaseType
    as JSON; prism, three files named after --output; empht, a phases file.
    """
    dist = at_row(*load_record(source, group), source, at)
    if tool in ("r", "line"):
        check_outputs(source, output)
        _emit(exporters.to_r(dist) if tool == "r" else _line_code(dist), output)
        return
    if isinstance(dist, MAP):
        raise InputError(
            "An arrival process goes --to r or --to line. For a simulator, draw its gaps with "
            "phjax sample, or use ph.export.to_iterator."
        )
    if tool == "prism":
        if output is None:
            raise InputError("PRISM takes three files: give their common name with --output.")
        check_outputs(source, *prism_paths(output))
        say("\n".join(map(str, exporters.to_prism(dist, output))))
        return
    check_outputs(source, output)
    writers = {
        "ciw": lambda: json.dumps(exporters.to_ciw(dist)) + "\n",
        "empht": lambda: empht_text(matrix_kernel(dist, "An export")),
    }
    _emit(writers[tool](), output)


def _line_code(dist: Saved | MAP) -> str:
    matrices = (np.atleast_2d(each) for each in exporters.to_line(dist))
    written = ("[" + "; ".join(listed(row, ", ") for row in rows) + "]" for rows in matrices)
    return f"fit = {'MAP' if isinstance(dist, MAP) else 'PH'}({', '.join(written)});\n"


def summary(dist: Saved, figures: dict[str, str], horizon: float | None = None) -> str:
    """Returns the text that describes a distribution: a title, its figures, and its parameters."""
    kernel = matrix_kernel(base_of(dist), "A summary")
    kind = "Discrete phase-type" if kernel.discrete else "Phase-type"
    title = f"{kind} distribution of order {dist.order}"
    title += "" if base_of(dist) is dist else ", extended"
    atom = {"atom at zero": f"{float(dist.atom):.6g}"} if dist.atom > 0 else {}
    parameters = [
        "alpha",
        shown(kernel.alpha),
        "B" if kernel.discrete else "T",
        shown(kernel.matrix),
    ]
    if dist.order > _MOST_PRINTED and (branches := branches_of(kernel)):
        rows = zip(
            branches.weights.tolist(),
            branches.shapes.tolist(),
            branches.rates.tolist(),
            strict=True,
        )
        last = "chance to move on" if kernel.discrete else "rate"
        parameters = text_table([{"weight": w, "phases": k, last: rate} for w, k, rate in rows])
    return "\n".join([title, *aligned(figures | describe(dist, horizon) | atom), *parameters])


def shown(array: Tensor) -> str:
    return np.array2string(
        np.asarray(array), max_line_width=200, formatter={"float": "{:10.5g}".format}
    )


def _emit(text: str, output: str | None) -> None:
    if output is None:
        click.echo(text, nl=False)
    else:
        write_atomically(output, text)
