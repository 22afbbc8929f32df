"""What `phjax show` does with a saved arrival process."""

from __future__ import annotations

from pathlib import Path
from typing import Any, cast

import numpy as np

import phjax as ph
from phjax._arrivals.family import describe
from phjax._arrivals.process import MAP
from phjax._cli import answers as answering
from phjax._cli import options
from phjax._cli.arrivals import read_file, reading_again, reading_flags
from phjax._cli.cache import use_disk_cache
from phjax._cli.output import write_plot
from phjax._cli.saved import NO_COVARIATES, shown
from phjax._engine.results.text import aligned
from phjax._errors import InputError
from phjax._files.saved_results import result_from


def show_process(
    process: MAP, record: dict[str, Any], source: str, path: str | None, flags: dict[str, Any]
) -> None:
    """Describes the process, and answers for its rate, its lag-1 correlation and its gap.

    With the `path` of the data that was fitted, each answer gets a bootstrap interval.
    """
    if flags["at"] is not None:
        raise InputError(NO_COVARIATES)
    questions = answering.questions(flags["times"], flags["quantiles"], ())
    figures = [
        ("rate", None),
        ("correlation", 1),
        *((f"gap's {q.figure}", q.at) for q in questions),
    ]

    def values(each: MAP) -> np.ndarray:
        own = [float(each.rate()), float(each.autocorrelation(1))]
        return np.array(own + [question.answer(each.gap()) for question in questions])

    answers: list[dict[str, Any]] = [
        {"figure": figure, "at": at, "value": value, "extrapolated": False}
        for (figure, at), value in zip(figures, values(process).tolist(), strict=True)
    ]
    data = None
    estimate = None
    if path is not None:
        use_disk_cache(not flags["no_cache"])
        data = read_file(path, _reading(record, flags)).data
        fit = cast(ph.Result, result_from(process, record, source))
        settings = {name: flags[name] for name in ("replicates", "level", "seed")}
        estimate = ph.bootstrap(values, fit, data, **settings)
        answering.add_intervals(answers, estimate)

    lines = [f"Markovian arrival process of order {process.order}"]
    lines += aligned(answering.saved_figures(record) | describe(process))
    lines += ["D0", shown(process.D0), "D1", shown(process.D1)]
    answering.deliver_answers(lines, answers, record, estimate, flags)
    if flags["plot"] is not None:
        write_plot(flags["plot"], process, data, Path(source).name)


def _reading(record: dict[str, Any], flags: dict[str, Any]) -> dict[str, Any]:
    if unused := options.given_reading_flags(flags).keys() - reading_flags(flags).keys() - {"time"}:
        raise InputError(f"--{min(unused).replace('_', '-')} is for durations, not for arrivals.")
    return reading_again(record, flags | {"gaps": flags["time"]})
