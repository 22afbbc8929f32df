"""The names under which the store keeps its entries.

A key must differ whenever anything that could change a compiled program does. A key that differs
needlessly costs only a compilation, so in doubt more goes into it, or none is made.
"""

from __future__ import annotations

import enum
import functools
import hashlib
import os
import platform
import sys
import types
from pathlib import Path

import equinox as eqx
import jax
import jaxlib
import numpy as np
from jax.tree_util import PyTreeDef

from phjax._jobs.threads import core_count
from phjax._version import IMPORTED_AT

_PACKAGE = Path(__file__).parents[2]
_PLAIN = (type(None), bool, int, float, str, bytes, np.generic, np.dtype)
# The lines of /proc/cpuinfo that say which instructions the processor has, on x86 and on Arm.
_PROCESSOR_LINES = ("model name", "flags", "CPU implementer", "CPU part", "Features")


class _NoKey(Exception):
    """Something has no text that would mean the same in another process."""


def key_of(description: object) -> str | None:
    """The key of whatever these plain values and phjax's own types describe, if it can have one."""
    try:
        text = f"{_installation()} {_settings()} {_text(description)}"
    except (_NoKey, OSError):
        return None
    return hashlib.sha256(text.encode()).hexdigest()


def _text(value: object) -> str:
    """Text that tells the value from every other. Unlike a repr, it never holds an address."""
    if isinstance(value, (*_PLAIN, enum.Enum)):
        return repr(value)
    if isinstance(value, PyTreeDef):
        return _text((value.node_data(), value.children()))
    if isinstance(value, tuple | list):
        return f"{_text(type(value))}({', '.join(map(_text, value))})"
    if isinstance(value, type | types.FunctionType):
        # A local class or function may close over anything, and another package's may change.
        is_known = value.__module__.partition(".")[0] in ("phjax", "builtins")
        if is_known and "<" not in value.__qualname__:
            return f"{value.__module__}.{value.__qualname__}"
    # Equinox puts an empty marker of its own into the structure of each module.
    if type(value).__module__.startswith("equinox.") and not jax.tree.leaves(value):
        return type(value).__qualname__
    raise _NoKey


@functools.cache
def _installation() -> str:
    """What stays the same for the life of a process: the code, the libraries and the processor."""
    versions = [sys.version, *(each.__version__ for each in (jax, jaxlib, np, eqx))]
    return f"{_source_digest()} {versions} {_processor()}"


def is_source_as_imported() -> bool:
    """Whether the source is there, and is the code that runs: no file is newer than the import."""
    times = list(map(os.path.getmtime, _source_files()))
    return bool(times) and max(times) <= IMPORTED_AT


def _source_digest() -> str:
    if not is_source_as_imported():
        raise _NoKey
    digest = hashlib.sha256()
    for path in _source_files():
        with open(path, "rb") as file:
            digest.update(file.read() + b"\0")
    return digest.hexdigest()


def _source_files() -> list[str]:
    # This is on the path of every first call, and pathlib would take several times as long.
    found = os.walk(_PACKAGE)
    return sorted(
        os.path.join(folder, n) for folder, _, names in found for n in names if n.endswith(".py")
    )


def _processor() -> str:
    try:
        with open("/proc/cpuinfo") as file:
            lines = {line for line in file if line.startswith(_PROCESSOR_LINES)}
    except OSError:
        lines = set()
    # Where the system does not list the instructions, programs are kept for this one machine.
    return f"{platform.machine()} {sorted(lines) or (platform.processor(), platform.node())}"


def _settings() -> str:
    """What a user may change between two compilations."""
    if jax.default_backend() != "cpu":
        raise _NoKey
    values = sorted(jax.config.values.items())
    return f"{values} {os.environ.get('XLA_FLAGS')} {core_count()} {jax.device_count()}"
