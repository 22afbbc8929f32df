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

_CHUNK_BYTES = 2**24


def read_bytes(source: Source, limit: int) -> bytes:
    """Returns the content of a path, an open file, or "-" for standard input.

    Content of more than `limit` bytes is refused.
    """
    if isinstance(source, str) and source == "-":
        source = getattr(sys.stdin, "buffer", sys.stdin)
    if not hasattr(source, "read"):
        with open(os.fspath(source), "rb") as file:
            _check_size(os.fstat(file.fileno()).st_size, limit)
            return read_bytes(file, limit)
    chunks, size = [], 0
    while chunk := cast(IO[bytes], source).read(_CHUNK_BYTES):
        chunks.append(chunk.encode() if isinstance(chunk, str) else chunk)
        size += len(chunk)
        _check_size(size, limit)
    return b"".join(chunks)


def _check_size(size: int, limit: int) -> None:
    if size > limit:
        raise InputError(f"The file is larger than the limit of {limit >> 20:,} MiB.")


def write_atomically(path: PathLike, content: str | bytes) -> None:
    """Writes a file so that readers see the old one or the whole new one, whatever happens.

    The content goes to a draft in the same folder, which is then renamed.
    """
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
        # The error must name the user's path, and not the draft.
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None
    finally:
        if draft.exists():
            draft.unlink()
