"""The command's say over the store of compiled programs."""

from __future__ import annotations

import contextlib
import os

import click

from phjax._cli.output import warn
from phjax._engine.programs.private_folders import open_to_others
from phjax._engine.programs.store import wanted_folder

_SWITCH = "PHJAX_NO_CACHE"


def use_disk_cache(wanted: bool) -> None:
    """Turns the store off for this command, or else warns if its folder cannot be trusted."""
    if not wanted:
        before, os.environ[_SWITCH] = os.environ.get(_SWITCH), "1"
        click.get_current_context().call_on_close(lambda: _restore_switch(before))
    with contextlib.suppress(OSError):
        if (folder := wanted_folder()) and (shared := open_to_others(folder)):
            warn(
                f"No compiled programs are kept, because other users may write to {shared}. Make "
                "it private, or set PHJAX_CACHE_DIR to a folder of your own."
            )


def _restore_switch(value: str | None) -> None:
    if value is None:
        del os.environ[_SWITCH]
    else:
        os.environ[_SWITCH] = value
