"""`phjax show`: a saved fit, and its answers for given times and quantiles."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Any, cast

import click
import numpy as np

import phjax as ph
from phjax._arrivals.process import MAP
from phjax._cli import answers as answering
from phjax._cli import options
from phjax._cli.cache import use_disk_cache
from phjax._cli.output import check_outputs, deliver, write_plot
from phjax._cli.rows import parse_row
from phjax._cli.saved import at_option, at_row, group_option, saved_fit, summary
from phjax._cli.show_process import show_process
from phjax._durations.kernels.competing import causes_of
from phjax._engine.kernels import kernel_of
from phjax._errors import InputError
from phjax._files.saved import Saved, load_record
from phjax._files.saved_results import result_from
from phjax._reading.options import Covariate, Options, as_labels
from phjax._reading.read import read_groups
from phjax._regression.result import horizon_of, without_horizons


@click.command()
@saved_fit
@group_option
@at_option
@click.option("--times", metavar="T,...", help="Give the survival and restricted mean at these.")
@click.option("--quantiles", metavar="Q,...", help="Give these quantiles, such as 0.5,0.95.")
@click.option("--data", metavar="FILE", help="The file that was fitted, for bootstrap intervals.")
@click.option("--level", type=float, default=0.95, show_default=True, help="Of the intervals.")
@click.option("--replicates", type=int, default=400, show_default=True)
@click.option("--seed", type=click.IntRange(0), default=0, show_default=True)
@click.option("--json", "as_json", is_flag=True, help="Print the answers as JSON.")
@options.plotting
@options.caching
@options.reading
@options.reading_arrivals
def show(source: str, group: str | None, data: str | None, plot: str | None, **flags: Any) -> None:
    """Describe a saved fit, and answer for given times and quantiles.

    The data is read as it was for the fit, unless flags say otherwise.
    """
    check_outputs(source, plot=plot)
    check_outputs(data, plot=plot)

    dist, record = load_record(source, group)
    if isinstance(dist, MAP):
        show_process(dist, record, source, data, flags | {"plot": plot})
        return
    for name in ("timestamp", "counts", "width", "sequence"):
        if flags[name] is not None:
            raise InputError(f"--{name} is for arrivals, and this is a fit to durations.")

    # A regression has a distribution only for a given row. Without one, its coefficients are shown.
    regression = None
    if "regression" in record:
        regression = cast(ph.Regression, result_from(dist, record, source))
        if not any((data, plot, *map(flags.get, ("at", "times", "quantiles")))):
            coefficients = {"coefficients": regression.coefficients.records()}
            deliver(coefficients, str(regression), flags["as_json"], None)
            return
        row = parse_row(flags["at"], regression)
        dist, horizon = cast(Saved, regression.predict(row)), horizon_of(regression, row)
    else:
        dist = at_row(dist, record, source, flags["at"])
        horizon = record["horizon"] if isinstance(record.get("horizon"), float) else None
    questions = answering.questions(flags["times"], flags["quantiles"], causes_of(kernel_of(dist)))
    answers: list[dict[str, Any]] = [
        {"figure": q.figure, "at": q.at, "value": q.answer(dist)}
        | {"extrapolated": q.is_extrapolated(dist, horizon)}
        for q in questions
    ]

    # With the data at hand, each finite answer gets a bootstrap interval.
    sample = None
    estimate = None
    if data is not None:
        use_disk_cache(not flags["no_cache"])
        sample = _sample(data, group, dist, record, flags, regression)
        finite = [i for i, answer in enumerate(answers) if np.isfinite(answer["value"])]
        if not finite:
            raise InputError(
                "The mean is infinite, and has no interval. Give --times or --quantiles."
            )
        estimate = _bootstrap(
            lambda each: np.array([questions[i].answer(each) for i in finite]),
            regression or result_from(dist, record, source),
            sample,
            flags,
        )
        answering.add_intervals([answers[i] for i in finite], estimate)

    lines = [summary(dist, answering.saved_figures(record), horizon)]
    answering.deliver_answers(lines, answers, record, estimate, flags)
    if plot is not None:
        write_plot(plot, dist, None if flags["at"] else sample, Path(source).name)


def _bootstrap(
    answers: Callable[[ph.AbstractDistribution], np.ndarray],
    fit: ph.Result | ph.Regression,
    sample: ph.Sample,
    flags: dict[str, Any],
) -> ph.Estimate:
    settings = {name: flags[name] for name in ("replicates", "level", "seed")}
    # The table marks each extrapolated answer by itself, so the bootstrap is given no horizon.
    if isinstance(fit, ph.Regression):
        row = parse_row(flags["at"], fit)
        return without_horizons(fit).bootstrap(
            sample, sample.covariates, lambda each: answers(each.predict(row)), **settings
        )
    return ph.bootstrap(answers, dataclasses.replace(fit, horizon=None), sample, **settings)


def _sample(
    path: str,
    group: str | None,
    dist: Saved,
    record: dict[str, Any],
    flags: dict[str, Any],
    regression: ph.Regression | None,
) -> ph.Sample:
    """Reads the fit's data again as the record says, except where the flags say otherwise."""
    try:
        settings = Options(**record.get("reading", {}) | options.given_reading_flags(flags))
    except TypeError:
        raise InputError("The fit's record of how its data was read is damaged.") from None
    if regression is not None and settings.covariates is not None:
        settings = dataclasses.replace(settings, covariates=_as_fitted(settings, regression))
    with options.reader_warnings():
        if group is None:
            sample = ph.read(path, **dataclasses.asdict(settings))
        elif "by" not in record:
            raise InputError("This file does not say how its data was grouped. Fit it again.")
        else:
            groups, failures = read_groups(path, str(record["by"]), settings)
            if group not in groups:
                raise InputError(failures.get(group, f"The data has no group {group!r}."))
            sample = groups[group]
    if record.get("discretized") and isinstance(dist, ph.DPH):
        return ph.discretize(sample, float(dist.step))
    return sample


def _as_fitted(settings: Options, fit: ph.Regression) -> list[Covariate]:
    """Returns the covariates to read.

    One that had labels in the fit is read as labels again, even if they look like 5%.
    """
    formula, chosen = fit._coding.formula, settings.listed_covariates()
    return [
        as_labels(name)
        if isinstance(name, str) and formula is not None and formula.known_labels(name)
        else name
        for name in chosen
    ]
