"""The `phjax` command."""

from __future__ import annotations

import gc
import os
import sys
import traceback
import warnings

import click

from phjax._cli import arrivals, fitting, queue, regression, saved, show, tools
from phjax._cli.output import warn
from phjax._durations.distributions.phase_type import NoMatrix
from phjax._errors import InputError
from phjax._jobs.blame import package_of
from phjax._jobs.warnings import FitWarning
from phjax._text import escaped, for_terminal
from phjax._version import __version__


class _MainGroup(click.Group):
    """The group of all the commands, which shows an error as one message without a traceback."""

    def invoke(self, ctx: click.Context) -> object:
        try:
            with warnings.catch_warnings():
                # Results carry their own warnings, and are printed with them.
                warnings.simplefilter("ignore", FitWarning)
                warnings.showwarning = lambda message, *_, **__: warn(str(message))
                return super().invoke(ctx)
        except (BrokenPipeError, click.Abort, click.exceptions.Exit):
            raise
        except OSError as error:
            name = f"{escaped(os.fsdecode(error.filename))}: " if error.filename else ""
            raise click.ClickException(f"{name}{error.strerror or error}") from None
        except (InputError, ImportError, NoMatrix) as error:
            raise click.ClickException(for_terminal(str(error), sys.stderr)) from None
        except (ValueError, RuntimeError) as error:
            raise click.ClickException(for_terminal(_as_fault(error), sys.stderr)) from None
        except MemoryError:
            raise click.ClickException(
                "Out of memory: lower the order, or use fewer rows."
            ) from None


def _as_fault(error: Exception) -> str:
    """Returns the message for an unexpected error, with the place in phjax where it arose.

    Such an error must not pass for advice on the input.
    """
    places = traceback.walk_tb(error.__traceback__)
    frame, line = [place for place in places if package_of(place[0]) == "phjax"][-1]
    return (
        f"This may be a fault in phjax, so please report it. In {frame.f_globals['__name__']}, "
        f"line {line}: {type(error).__name__}: {error}"
    )


@click.group(cls=_MainGroup, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="phjax")
def main() -> None:
    """Fit phase-type distributions and arrival processes, and size their queues."""


for command in (
    fitting.auto,
    fitting.fit,
    fitting.sweep,
    regression.regress,
    arrivals.arrivals,
    queue.queue,
    tools.moments,
    tools.benchmark,
    show.show,
    saved.sample,
    saved.export,
):
    main.add_command(command)

# What JAX has imported lives until the exit, where collecting it would take a quarter of a second.
gc.freeze()
