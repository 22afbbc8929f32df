"""Bounded reads and atomic writes."""

from __future__ import annotations

import os
import secrets
import shutil
import sys
from pathlib import Path
from typing import IO, cast

from phjax._errors import InputError

PathLike = str | os.PathLike[str]
Source = PathLike | IO[bytes] | IO[str]


def read_bytes(source: Source, limit: int) -> bytes:
    """From a path, an open file, or "-" for standard input."""
    if isinstance(source, str) and source == "-":
        source = getattr(sys.stdin, "buffer", sys.stdin)
    if not hasattr(source, "read"):
        with open(os.fspath(source), "rb") as file:
            _check_size(os.fstat(file.fileno()).st_size, limit)
            return read_bytes(file, limit)
    chunks, size = [], 0
    while chunk := cast(IO[bytes], source).read(2**24):
        chunks.append(chunk.encode() if isinstance(chunk, str) else chunk)
        _check_size(size := size + len(chunk), limit)
    return b"".join(chunks)


def _check_size(size: int, limit: int) -> None:
    if size > limit:
        raise InputError(f"The file is larger than the limit of {limit >> 20:,} MiB.")


def write_atomically(path: PathLike, content: str | bytes) -> None:
    """Readers see the old file or the whole new one, whatever happens on the way."""
    data = content.encode() if isinstance(content, str) else content
    if Path(path).exists() and not Path(path).is_file():
        # A device or a pipe must not be replaced.
        Path(path).write_bytes(data)
        return
    final = Path(path).resolve()
    draft = final.with_name(f".phjax-{secrets.token_hex(6)}.tmp")
    try:
        with open(draft, "xb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        if final.exists():
            shutil.copymode(final, draft)
        draft.replace(final)
    except OSError as error:
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None
    finally:
        if draft.exists():
            draft.unlink()
