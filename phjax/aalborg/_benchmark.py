"""Our fits beside those that Lang (1994) printed."""

from __future__ import annotations

import csv
import functools
import importlib.resources
from collections.abc import Iterable

from phjax import losses
from phjax._analysis.measures import goodness_of_fit
from phjax._durations.family import DURATIONS
from phjax._durations.representations.mixtures import HyperErlang
from phjax._durations.representations.named import CF1
from phjax._durations.targets.base import AbstractTarget
from phjax._engine.objectives.losses import AbstractLoss
from phjax._engine.results.result import Result
from phjax._engine.results.table import TableRow, omissions_of
from phjax._engine.search.request import Request
from phjax._engine.sweep import run_sweep
from phjax._errors import InputError
from phjax._jobs.deadline import Deadline
from phjax._jobs.progress import progress_bar
from phjax.aalborg._cases import NAMES, density, sample

_MEASURES = {"pdf_area": losses.pdf_area, "relative_cdf_area": losses.cdf_area}
# Above this order, areas are minimised over Erlang mixtures, whose closed forms stay cheap.
_LONGEST_CHAIN = 16
_EXPONENTIAL_ORDERS = (2, 4, 8, 16)


def published() -> list[TableRow]:
    """The figures of Lang's Tables 5.2, 5.5, 5.9, 5.13, 5.20 and 5.22.

    Returns:
        For each fit, its `case`, `program`, `order`, `pdf_area`, `relative_cdf_area` and `loglik`;
        None where he gives none.

    Examples:
        >>> len(ph.aalborg.published())
        153
    """
    text = importlib.resources.files(__package__).joinpath("lang1994.csv").read_text()
    return [
        row
        | {"order": int(row["order"])}
        | {key: float(row[key]) if row[key] else None for key in (*_MEASURES, "loglik")}
        for row in csv.DictReader(text.splitlines())
    ]


def benchmark(
    names: Iterable[str] = NAMES,
    *,
    max_order: int | None = None,
    effort: str = "normal",
    seed: int = 0,
    progress: bool | None = None,
) -> list[TableRow]:
    """The `published` records, each with our figures for no more phases than it used.

    Keys that start with `likelihood_` are for `CF1` fitted by likelihood to the sample. Those that
    start with `direct_` are for a fit to the true density by that very measure. The exponential,
    which Lang did not fit, gets records with no program.

    Args:
        names: The cases to run. All of them take about 20 minutes.
        max_order: Skip the published fits of higher order.
        effort: "quick", "normal" or "thorough".
        seed: The same seed gives the same fits.
        progress: Whether to show a progress bar; by default, on a terminal.

    Returns:
        One record for each published fit.

    Raises:
        InputError: If a name is not among `NAMES`.

    Examples:
        >>> records = ph.aalborg.benchmark(["W1"], max_order=2)
        >>> all(record["direct_pdf_area"] < record["pdf_area"] for record in records)
        True
    """
    names, records = list(names), []
    with progress_bar(progress, len(names), "case") as show:
        for done, name in enumerate(names, 1):
            truth = density(name)
            blank = dict.fromkeys(("program", *_MEASURES, "loglik")) | {"case": name}
            rows = [row for row in published() if row["case"] == name]
            rows = rows or [blank | {"order": order} for order in _EXPONENTIAL_ORDERS]
            rows = [row for row in rows if max_order is None or row["order"] <= max_order]
            orders = sorted({row["order"] for row in rows})
            fits = functools.partial(_best_by_order, orders, effort, seed)

            # The first fits are by likelihood to Lang's sample.
            for row, result in _paired(rows, fits(sample(name), None)):
                measures = goodness_of_fit(result, truth)
                row |= {f"likelihood_{key}": getattr(measures, key) for key in _MEASURES}
                row["likelihood_loglik"] = result.loglik

            # The others minimise each measure directly, against the true density.
            for key, loss in _MEASURES.items():
                for row, result in _paired(rows, fits(truth, loss(truth))):
                    row[f"direct_{key}"] = getattr(goodness_of_fit(result, truth), key)
            records += rows
            show(done)
    return records


def _best_by_order(
    orders: list[int], effort: str, seed: int, target: AbstractTarget, loss: AbstractLoss | None
) -> list[Result]:
    """Returns a fit for each order, by this loss or else by likelihood."""
    request = Request.checked(DURATIONS, target, loss, (), None, effort, seed)
    long = [order for order in orders if loss is not None and order > _LONGEST_CHAIN]
    results: list[Result] = []
    short = [order for order in orders if order not in long]
    for model, chosen in ((CF1, short), (HyperErlang, long)):
        if chosen:
            table = run_sweep(request, chosen, [model], Deadline())
            if table.unfinished:
                # There is no deadline, so a sweep is unfinished only if the user interrupted it.
                raise KeyboardInterrupt
            if table.failures:
                raise InputError(omissions_of(table)[0])
            results += table
    return results


def _paired(rows: list[TableRow], results: list[Result]) -> list[tuple[TableRow, Result]]:
    """Pairs each published row with the best of our fits that has no more phases."""
    return [
        (row, min((r for r in results if r.order <= row["order"]), key=lambda r: r.loss))
        for row in rows
    ]
