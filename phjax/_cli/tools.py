"""`phjax moments` and `phjax benchmark`."""

from __future__ import annotations

from typing import Any

import click

import phjax as ph
from phjax._cli import options
from phjax._cli.cache import use_disk_cache
from phjax._cli.output import check_outputs, deliver
from phjax._cli.saved import summary
from phjax._engine.results.table import text_table
from phjax._errors import InputError
from phjax._files.saved import as_record

# These are the table's headings. A trailing space keeps two equal headings apart as keys.
_COLUMNS = {
    "case": "case",
    "program": "program",
    "order": "order",
    "pdf_area": "pdf area",
    "likelihood_pdf_area": "ours (sample)",
    "direct_pdf_area": "ours (direct)",
    "relative_cdf_area": "cdf area",
    "likelihood_relative_cdf_area": "ours (sample) ",
    "direct_relative_cdf_area": "ours (direct) ",
}


@click.command(context_settings={"ignore_unknown_options": True})
@click.argument("values", nargs=-1, required=True, type=float, metavar="M1 [M2 [M3 ...]]")
@click.option("--order", "-n", type=int, help="The number of phases; by default, the least.")
@click.option(
    "--form", type=click.Choice(["acyclic", "erlang-mixture"]), default="acyclic", show_default=True
)
@click.option(
    "--standardized", is_flag=True, help="The values are the mean, the cv and the skewness."
)
@options.writing
def moments(
    values: tuple[float, ...],
    order: int | None,
    form: str,
    standardized: bool,
    as_json: bool,
    output: str | None,
) -> None:
    """Find a distribution with these raw moments."""
    check_outputs(None, output)
    if standardized and len(values) > 3:
        raise InputError("--standardized takes at most a mean, a cv and a skewness.")
    dist = ph.match_moments(
        ph.Moments.standardized(*values) if standardized else values, order, form=form
    )
    deliver(as_record(dist), summary(dist, {}), as_json, output)


@click.command()
@click.argument(
    "cases",
    nargs=-1,
    type=click.Choice(ph.aalborg.NAMES, case_sensitive=False),
    metavar="[CASE]...",
)
@click.option(
    "--max-order", type=click.IntRange(1), help="Skip the published fits of higher order."
)
@options.searching
@options.writing
def benchmark(
    cases: tuple[str, ...],
    max_order: int | None,
    no_cache: bool,
    as_json: bool,
    output: str | None,
    **search: Any,
) -> None:
    """Run the Aalborg benchmark, beside the figures of Lang (1994).

    The cases are W1, W2, L1, L2, L3, U1, U2, ME, SE and EX. All of them take about 20 minutes.
    """
    check_outputs(None, output)
    use_disk_cache(not no_cache)
    records = ph.aalborg.benchmark(cases or ph.aalborg.NAMES, max_order=max_order, **search)
    rows = [{title: record[key] for key, title in _COLUMNS.items()} for record in records]
    legend = "sample: by likelihood, to Lang's sample; direct: to the density, by that measure"
    deliver({"records": records}, "\n".join([*text_table(rows), legend]), as_json, output)
