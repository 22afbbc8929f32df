"""JAX's disk cache of compiled programs, in the user's cache folder."""

from __future__ import annotations

import contextlib
import os
import warnings
from pathlib import Path

import jax
import platformdirs


def use_disk_cache(wanted: bool) -> None:
    """A cache that cannot be written or read only costs a compilation."""
    if not wanted:
        jax.config.update("jax_enable_compilation_cache", False)
        return
    folder = (
        Path(os.environ.get("PHJAX_CACHE_DIR") or platformdirs.user_cache_dir("phjax")) / "compiled"
    )
    try:
        # Compiled programs are code, so no one else may plant one.
        folder.mkdir(0o700, parents=True, exist_ok=True)
    except OSError:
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
