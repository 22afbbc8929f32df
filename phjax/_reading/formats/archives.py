"""Compressed files and zip archives."""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable
from pathlib import PurePosixPath
from typing import IO

from phjax._errors import InputError
from phjax._text import printable

ZIP_MAGIC = b"PK\x03\x04"

_OPENERS: dict[bytes, Callable[..., IO[bytes] | io.BufferedIOBase]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
# As in a .csv.gz inside a zip.
_MOST_LAYERS = 3
_CHUNK_BYTES = 2**24
_DAMAGE = (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)


def unpacked(content: bytes, member: str | None, limit: int) -> tuple[bytes, str | None]:
    """Returns the file's content with any compression undone, and what is left of `member`.

    `member` is the --sheet. It comes back as None if it picked a file of an archive, and otherwise
    may still name a sheet. A workbook is a zip archive too, but stays packed.
    """
    try:
        for _ in range(_MOST_LAYERS):
            opener = next((f for magic, f in _OPENERS.items() if re.match(magic, content)), None)
            if opener is not None:
                content = _bounded(opener(io.BytesIO(content)), limit)
            elif content.startswith(ZIP_MAGIC):
                archive = zipfile.ZipFile(io.BytesIO(content))
                if "[Content_Types].xml" in archive.namelist():
                    break
                name = _chosen(archive, member)
                content = _bounded(archive.open(name), limit)
                member = None if member in (name, PurePosixPath(name).name) else member
    except _DAMAGE as error:
        raise InputError(
            "The file is not text, and cannot be unpacked as an archive or a workbook "
            f"({printable(error)}). Is it cut short, or locked by a password?"
        ) from None
    return content, member


def _chosen(archive: zipfile.ZipFile, member: str | None) -> str:
    """Returns the name of the archive's file that `member` picks, or of its only visible file."""
    if "META-INF/manifest.xml" in archive.namelist():
        raise InputError("phjax does not read OpenDocument files. Save it as .xlsx or CSV.")
    names = [
        entry.filename
        for entry in archive.infolist()
        if not entry.is_dir() and not re.search(r"(^|/)(\.[^./]|__MACOSX/)", entry.filename)
    ]
    named = [name for name in names if member in (name, PurePosixPath(name).name)]
    if len(named or names) != 1:
        listed = ", ".join(map(printable, names[:20])) or "it has none"
        raise InputError(f"Pick one of the archive's files with --sheet: {listed}.")
    return (named or names)[0]


def _bounded(stream: IO[bytes] | io.BufferedIOBase, limit: int) -> bytes:
    """Reads the whole stream, up to `limit` bytes.

    An archive can misstate its size, so the bytes are counted as they come.
    """
    chunks, size = [], 0
    with stream:
        while chunk := stream.read(_CHUNK_BYTES):
            size += len(chunk)
            if size > limit:
                raise InputError(f"The file unpacks to more than the limit of {limit >> 20:,} MiB.")
            chunks.append(chunk)
    return b"".join(chunks)
