"""The `phjax` command."""

from __future__ import annotations

import gc
import os
import warnings

import click

from phjax._cli import fitting, regression, saved, show, tools
from phjax._cli.output import warn
from phjax._distributions.phase_type import NoMatrix
from phjax._results.warnings import FitWarning
from phjax._version import __version__


class _Command(click.Group):
    """Turns errors of the user's making into one message, without a traceback."""

    def invoke(self, ctx: click.Context) -> object:
        try:
            with warnings.catch_warnings():
                # Results carry their own warnings, and are printed with them.
                warnings.simplefilter("ignore", FitWarning)
                warnings.showwarning = lambda message, *_, **__: warn(str(message))
                return super().invoke(ctx)
        except BrokenPipeError:
            raise
        except OSError as error:
            name = f"{os.fsdecode(error.filename)}: " if error.filename else ""
            raise click.ClickException(f"{name}{error.strerror or error}") from None
        except (ValueError, ImportError, NoMatrix) as error:
            raise click.ClickException(str(error)) from None
        except MemoryError:
            raise click.ClickException(
                "Out of memory: lower the order, or use fewer rows."
            ) from None


@click.group(cls=_Command, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="phjax")
def main() -> None:
    """Fit phase-type distributions."""


for command in (
    fitting.auto,
    fitting.fit,
    fitting.sweep,
    regression.regress,
    tools.moments,
    tools.benchmark,
    show.show,
    saved.sample,
    saved.export,
):
    main.add_command(command)

# What JAX has imported lives until the exit, where collecting it would take a quarter of a second.
gc.freeze()
