"""A folder of compiled programs, which spares later processes their tracing and compilation.

An entry is machine code in a pickle, so the folder must be one that only this user can write to.
Nothing that goes wrong here is an error: the caller then makes its value afresh.
"""

from __future__ import annotations

import contextlib
import hashlib
import os
import pickle
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import platformdirs

from phjax._engine.programs.keys import is_source_as_imported, key_of
from phjax._engine.programs.private_folders import make_private_folder, open_to_others

Value = TypeVar("Value")

# A program takes about half a megabyte. Beyond this, those that were used longest ago are deleted.
MOST_BYTES = 256 * 2**20
_ENTRY, _UNFINISHED = ".entry", ".unfinished"
# An unfinished file of this age has lost its writer.
_ABANDONED_SECONDS = 600
_CHECKSUM_BYTES = 32
_FALSE = ("", "0", "f", "false", "n", "no", "off")


def wanted_folder() -> Path | None:
    """The folder that the environment asks for, made if need be; None if there is to be none."""
    if os.environ.get("PHJAX_NO_CACHE", "").strip().lower() not in _FALSE:
        return None
    try:
        home = os.environ.get("PHJAX_CACHE_DIR") or platformdirs.user_cache_dir("phjax")
        folder = Path(os.path.realpath(Path(home).expanduser() / "compiled"))
        make_private_folder(folder)
    except (OSError, RuntimeError):
        return None
    return folder


def stored(
    description: object,
    make: Callable[[], Value],
    pack: Callable[[Value], Any] = lambda value: value,
    unpack: Callable[[Any], Value] = lambda packed: packed,
) -> Value:
    """The value that this description stands for: from the store, or else made and put there.

    `pack` turns the value into something that pickles, or raises if it must not be kept.
    `unpack` turns that back.
    """
    path = _path_for(description)
    if path is None:
        return make()
    with contextlib.suppress(Exception):
        return unpack(_read(path))
    value = make()
    with contextlib.suppress(Exception):
        # Modules are imported as they are needed, so this value may come from a later source.
        if is_source_as_imported():
            _write(path, pack(value))
    return value


def _path_for(description: object) -> Path | None:
    with contextlib.suppress(OSError):
        folder = wanted_folder()
        if folder and open_to_others(folder) is None and (key := key_of(description)):
            return folder / (key + _ENTRY)
    return None


def _read(path: Path) -> Any:
    """The entry's value. A missing, damaged or foreign one raises an exception."""
    with open(path, "rb") as file:
        # The folder may have been open to others when this entry was put there.
        if os.name == "posix" and os.fstat(file.fileno()).st_uid != os.geteuid():
            raise PermissionError(path)
        checksum, payload = file.read(_CHECKSUM_BYTES), file.read()
    if checksum != _checksum(path, payload):
        raise pickle.UnpicklingError(path)
    # The time of the last use decides which entries are deleted first.
    with contextlib.suppress(OSError):
        os.utime(path)
    return pickle.loads(payload)


def _write(path: Path, value: Any) -> None:
    """Writes under another name and then renames, so that no reader sees half an entry."""
    payload = pickle.dumps(value)
    _make_room(path.parent, len(payload))
    descriptor, unfinished = tempfile.mkstemp(_UNFINISHED, dir=path.parent)
    try:
        with open(descriptor, "wb") as file:
            file.write(_checksum(path, payload) + payload)
        os.replace(unfinished, path)
    finally:
        Path(unfinished).unlink(missing_ok=True)


def _checksum(path: Path, payload: bytes) -> bytes:
    """The checksum covers the key too, so that an entry is of no use under another name."""
    return hashlib.sha256(path.name.encode() + payload).digest()


def _make_room(folder: Path, needed: int) -> None:
    """Deletes abandoned files, and then the entries used longest ago, until this much more fits."""
    entries = []
    for file in os.scandir(folder):
        # Another process may be tidying too, and have deleted the file already.
        with contextlib.suppress(OSError):
            status = file.stat()
            is_old = time.time() - status.st_mtime > _ABANDONED_SECONDS
            if file.name.endswith(_ENTRY):
                entries.append((status.st_mtime, status.st_size, file.path))
            elif file.name.endswith(_UNFINISHED) and is_old:
                os.unlink(file.path)

    total = needed
    for _, size, path in sorted(entries, reverse=True):
        total += size + _CHECKSUM_BYTES
        if total > MOST_BYTES:
            Path(path).unlink(missing_ok=True)
