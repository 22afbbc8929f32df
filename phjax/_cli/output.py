"""Where the command's results go."""

from __future__ import annotations

import io
import os
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import click

from phjax import plots
from phjax._arrivals.process import MAP
from phjax._engine.results.table import Table
from phjax._errors import InputError
from phjax._files.disk import write_atomically
from phjax._files.saved import to_json
from phjax._regression.result import Regression
from phjax._text import escaped, for_terminal
from phjax.plots._axes import pyplot
from phjax.plots._evidence import Fit

_PLOT_FORMATS = (".png", ".pdf", ".svg")


def say(text: str, err: bool = False) -> None:
    """Prints the text, with escapes for any letters that the terminal lacks."""
    click.echo(for_terminal(text, sys.stderr if err else sys.stdout), err=err)


def warn(text: str) -> None:
    say(f"Warning: {escaped(text)}", err=True)


def check_outputs(source: str | None, *outputs: str | Path | None, plot: str | None = None) -> None:
    """Refuses outputs that cannot be written, or that would overwrite the source.

    Commands call this first, so that no work is lost.
    """
    paths = [Path(path) for path in (*outputs, plot) if path is not None]
    for path in paths:
        if path.is_file() and _is_source(path, source):
            raise InputError(
                f"{path} is the input, which is never overwritten. Choose another name."
            )
        if path.is_dir() or not (
            path.parent.is_dir() and os.access(path if path.exists() else path.parent, os.W_OK)
        ):
            raise InputError(
                f"Cannot write {path}: it must be a file in a folder that exists and is writable."
            )
    if len({path.resolve() for path in paths}) < len(paths):
        raise InputError("Two outputs have the same name.")
    if plot is not None:
        if Path(plot).suffix.lower() not in _PLOT_FORMATS:
            raise InputError(f"--plot must end in one of {', '.join(_PLOT_FORMATS)}.")
        pyplot().switch_backend("agg")


def deliver(
    record: object, summary: str, as_json: bool, output: str | None, problems: Iterable[str] = ()
) -> None:
    """Prints the summary or the record's JSON, and writes the JSON to any `output`.

    The screen comes first, so that a failed write loses nothing. The summary already states the
    `problems`, so they are printed as warnings only beside JSON.
    """
    text = to_json(record)
    say(text.rstrip() if as_json else summary)
    if output is not None:
        write_atomically(output, text)
    if as_json:
        for problem in problems:
            warn(problem)


def write_plot(path: str, fit: Fit | Table | Regression | MAP, target: Any, title: str) -> None:
    figure, picture = plots.diagnostics(fit, target, title=title), io.BytesIO()
    figure.savefig(picture, format=Path(path).suffix[1:].lower(), dpi=100)
    pyplot().close(figure)
    write_atomically(path, picture.getvalue())


def _is_source(path: Path, source: str | None) -> bool:
    try:
        status = os.fstat(sys.stdin.fileno()) if source == "-" else os.stat(source or "")
    except (OSError, ValueError):
        return False
    return os.path.samestat(status, path.stat())
