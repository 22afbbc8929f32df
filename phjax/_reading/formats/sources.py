"""Tells what kind of file or frame a source is, from its content."""

from __future__ import annotations

from collections.abc import Iterable
from typing import cast

import numpy as np

from phjax._errors import InputError
from phjax._files.disk import Source, read_bytes
from phjax._reading.formats import (
    archives,
    empht,
    frames,
    json_lines,
    npy,
    parquet,
    text,
    workbooks,
)
from phjax._reading.names import KNOWN_NAMES, normalised
from phjax._reading.options import Options, is_none
from phjax._reading.table import SourceTable

MAX_FILE_BYTES = 1 << 30
_OLD_WORKBOOK_MAGIC = b"\xd0\xcf\x11\xe0"


def open_table(
    source: Source | frames.Frame | np.ndarray, options: Options, choices: Iterable[str | int]
) -> SourceTable:
    """Returns the source as a table, whatever its format.

    `choices` are the columns that the user asked for, whose names help to find a header.
    """
    if (table := frames.frame_table(source)) is not None:
        return table
    if isinstance(source, np.ndarray):
        return npy.array_table(source)
    asked = [str(choice) for choice in choices if not is_none(choice)]
    known = KNOWN_NAMES | {normalised(choice) for choice in asked if not choice.isdecimal()} - {""}
    packed = read_bytes(cast(Source, source), MAX_FILE_BYTES)
    content, sheet = archives.unpacked(packed, options.sheet, MAX_FILE_BYTES)

    # Binary formats are known by their first bytes, since a stream has no file name to go by.
    if content.startswith(npy.MAGIC):
        return npy.npy_table(content)
    if content.startswith(archives.ZIP_MAGIC):
        return workbooks.workbook_grid(content, sheet, known)
    if content.startswith(parquet.MAGIC) and b"\0" in content:
        return parquet.parquet_table(content, MAX_FILE_BYTES)
    if content.startswith(_OLD_WORKBOOK_MAGIC):
        raise InputError(
            "The file is not text, but an .xls workbook or one with a password. "
            "Save it as plain .xlsx or CSV."
        )

    # Anything else must be text.
    content = text.as_utf8(content, options.encoding)
    if options.empht is not None or (not asked and empht.is_empht(content)):
        return empht.empht_table(content, options.empht)
    if (table := json_lines.json_table(content, MAX_FILE_BYTES)) is not None:
        return table
    several = any(choice.isdecimal() and choice != "1" for choice in asked)
    return text.text_grid(content, options, known, several)
