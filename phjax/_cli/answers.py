"""The figures that `phjax show` is asked for, and the lines in which it gives them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

import phjax as ph
from phjax._cli.output import deliver
from phjax._durations.kernels.competing import Cause
from phjax._durations.targets.sample import describe_columns
from phjax._engine.results.table import text_table
from phjax._engine.results.text import remark_lines
from phjax._errors import InputError
from phjax._text import printable


class Question(NamedTuple):
    """One figure that the user asks of a distribution, such as its survival at a time.

    `figure` is its name in the table. The answer comes from calling the distribution's `method`
    with `at`, which is a time or a level unless it is None, and then with the `others`.
    """

    figure: str
    method: str
    at: float | None
    others: tuple[Cause, ...] = ()

    def answer(self, dist: ph.AbstractDistribution) -> float:
        arguments = [] if self.at is None else [self.at]
        return float(getattr(dist, self.method)(*arguments, *self.others))

    def is_extrapolated(self, dist: ph.AbstractDistribution, horizon: float | None) -> bool:
        """Whether the answer depends on times beyond the horizon, as the mean always does."""
        time = self.answer(dist) if self.method == "ppf" else self.at
        return horizon is not None and (time is None or time > horizon)


def questions(times: str | None, quantiles: str | None, causes: Sequence[Cause]) -> list[Question]:
    def numbers(text: str | None, flag: str) -> list[float]:
        try:
            return [float(part) for part in text.split(",")] if text else []
        except ValueError:
            raise InputError(
                f"{flag} takes plain numbers with commas between, not '{printable(text)}'."
            ) from None

    at = numbers(times, "--times")
    return [
        Question("mean", "mean", None),
        *(Question("survival", "sf", time) for time in at),
        *(
            Question(f"ended by {cause}", "incidence", time, (cause,))
            for cause in causes
            for time in at
        ),
        *(Question("restricted mean", "restricted_mean", time) for time in at),
        *(Question("quantile", "ppf", level) for level in numbers(quantiles, "--quantiles")),
    ]


def saved_figures(record: dict[str, Any]) -> dict[str, str]:
    keys = (key for key in ("model", "status", "loglik") if record.get(key) is not None)
    figures = {key: printable(record[key]) for key in keys}
    if isinstance(columns := record.get("columns"), dict):
        used = {printable(role): printable(name) for role, name in list(columns.items())[:10]}
        figures["read with"] = "".join(describe_columns(used, ()))
    return figures


def saved_texts(record: dict[str, Any], key: str) -> list[str]:
    """Returns the record's notes or warnings, limited in number and length and safe to print."""
    texts = record[key] if isinstance(record.get(key), list) else []
    return [printable(text, 500) for text in texts[:20]]


def _table(answers: list[dict[str, Any]], level: float | None) -> list[str]:
    def cells(answer: dict[str, Any]) -> dict[str, str]:
        row = {
            "figure": answer["figure"],
            "at": "" if answer["at"] is None else f"{answer['at']:g}",
            "value": f"{answer['value']:.6g}{'*' if answer['extrapolated'] else ''}",
        }
        if level is None:
            return row
        error, interval = "", ""
        if "stderr" in answer:
            error = f"{answer['stderr']:.3g}"
            interval = f"{answer['lower']:.6g} to {answer['upper']:.6g}"
        return row | {"error": error, f"{100 * level:g}% interval": interval}

    lines = text_table(list(map(cells, answers)))
    if np.any([answer["extrapolated"] for answer in answers]):
        lines.append("* extrapolated beyond the data, which no interval allows for")
    return lines


def add_intervals(answers: list[dict[str, Any]], estimate: ph.Estimate) -> None:
    """Adds to each answer its error and its interval, from an estimate of them all."""
    for place, answer in enumerate(answers):
        answer |= {
            name: float(getattr(estimate, name)[place]) for name in ("stderr", "lower", "upper")
        }


def deliver_answers(
    description: Sequence[str],
    answers: list[dict[str, Any]],
    record: dict[str, Any],
    estimate: ph.Estimate | None,
    flags: dict[str, Any],
) -> None:
    """Prints a saved fit's description, the answers that were asked for, and its remarks."""
    level, doubts = (None, ()) if estimate is None else (flags["level"], estimate.warnings)
    is_asked = flags["times"] or flags["quantiles"] or estimate is not None
    lines = [*description, *(_table(answers, level) if is_asked else [])]
    notes, warnings = (saved_texts(record, key) for key in ("notes", "warnings"))
    lines += remark_lines(notes, [*warnings, *doubts])
    output = {"answers": answers, "level": level, "warnings": doubts}
    deliver(output, "\n".join(lines), flags["as_json"], None, doubts)
