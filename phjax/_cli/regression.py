"""`phjax regress`."""

from __future__ import annotations

from typing import Any

import click

import phjax as ph
from phjax._cli import delivery, options
from phjax._cli.cache import use_disk_cache
from phjax._cli.output import check_outputs
from phjax._errors import InputError
from phjax._files.saved import as_record
from phjax._reading.options import as_labels
from phjax._regression.formulas.formula import Formula
from phjax._regression.model import EFFECTS, default_model


@click.command()
@click.argument("source", metavar="FILE")
@click.option("--covariates", metavar="A,B,...", help="Their columns, by name or position.")
@click.option("--formula", help='In place of --covariates, such as "age + C(stage) * treated".')
@click.option(
    "--effect",
    type=click.Choice(EFFECTS),
    default="time",
    show_default=True,
    help="What they change.",
)
@click.option("--ridge", type=float, default=0.0, help="A penalty on the squared coefficients.")
@options.order
@click.option("--model", help="As for fit; by default, one that suits the effect.")
@options.extending
@options.plotting
@options.searching
@options.writing
@options.reading
def regress(source: str, formula: str | None, effect: str, model: str | None, **flags: Any) -> None:
    """Fit a distribution that depends on covariates.

    A positive coefficient lengthens durations. To answer for one row, give show, sample or export
    the saved fit and --at.
    """
    check_outputs(source, flags["output"], plot=flags["plot"])
    use_disk_cache(not flags["no_cache"])
    if (formula is None) == (flags["covariates"] is None):
        raise InputError("Name the covariates' columns with either --covariates or --formula.")
    if formula is not None:
        parsed = Formula.of(formula)
        labels = parsed.declared_labels()
        flags["covariates"] = [as_labels(v) if v in labels else v for v in parsed.variables()]
    sample = options.read_sample(source, flags)
    family = options.parse_model(model, False) or default_model(effect, sample.causes)
    fit = ph.regress(
        sample,
        sample.covariates,
        options.one_wrapped_model(family, flags),
        flags["order"],
        effect,
        formula,
        **{name: flags[name] for name in ("ridge", "effort", "seed")},
    )
    delivery.finish(
        as_record(fit) | delivery.origin(sample, flags),
        "\n".join([*delivery.about(source, sample), str(fit)]),
        fit.warnings,
        fit.converged,
        flags,
        (fit, sample, source),
    )
