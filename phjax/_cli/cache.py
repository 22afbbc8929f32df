"""JAX's disk cache of compiled programs, in the user's cache folder."""

from __future__ import annotations

import contextlib
import os
import warnings
from pathlib import Path

import jax
import platformdirs

from phjax._cli.output import warn
from phjax._files.private_folders import make_private_folder, open_to_others


def use_disk_cache(wanted: bool) -> None:
    """A cache that cannot be written or read only costs a compilation."""
    if not wanted:
        jax.config.update("jax_enable_compilation_cache", False)
        return
    home = Path(os.environ.get("PHJAX_CACHE_DIR") or platformdirs.user_cache_dir("phjax"))
    try:
        make_private_folder(folder := Path(os.path.realpath(home / "compiled")))
        shared = open_to_others(folder)
    except OSError:
        return
    if shared is not None:
        # Compiled programs are code, so no one else may be able to plant one.
        warn(
            f"No compiled programs are kept, because other users may write to {shared}. Make it "
            "private, or set PHJAX_CACHE_DIR to a folder of your own."
        )
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
    show = warnings.showwarning

    def mend_or_show(message: object, *details: object, **named: object) -> None:
        if "persistent compilation cache" not in str(message):
            show(message, *details, **named)  # type: ignore[arg-type]
        elif "reading" in str(message):
            # JAX never overwrites an entry, so a damaged one would stay for good.
            with contextlib.suppress(OSError):
                for entry in folder.glob("*-cache"):
                    entry.unlink()

    warnings.showwarning = mend_or_show
