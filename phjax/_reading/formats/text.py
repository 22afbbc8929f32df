"""Text files: their encoding, their layout, and a fast path for tidy ones."""

from __future__ import annotations

import codecs
import io
import itertools
import re
import warnings
from collections.abc import Iterator, Sequence

import numpy as np

from phjax._durations.targets.columns import MAX_ROWS
from phjax._errors import InputError
from phjax._reading.cells import iso_dates
from phjax._reading.cells.numbers import could_be_grouped, is_number
from phjax._reading.formats import fixed_width
from phjax._reading.formats.delimiters import detect_delimiter, split_rows
from phjax._reading.formats.grid import CellGrid, Row
from phjax._reading.options import Options
from phjax._reading.table import HEAD_ROWS, TAIL_ROWS, check_row_count
from phjax._text import printable

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}
_LONGEST_LINE = 1 << 20
_TAIL_BYTES, _BLOCK_SIZE = 1 << 14, 1 << 16
_PLAIN = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?|[-+]?inf|nan", re.IGNORECASE)
# Such as a Unix time in nanoseconds, which a float would round.
_LONG_WHOLE = re.compile(r"\d{17,18}|[1-8]\d{18}")


def as_utf8(content: bytes, encoding: str | None) -> bytes:
    """Returns the text in UTF-8. An `encoding` of None is worked out from the content."""
    if encoding is None:
        encoding = next(
            (name for mark, name in _BYTE_ORDER_MARKS if content.startswith(mark)), None
        )
    # Without a mark, UTF-16 shows by the zero byte in each of its ASCII letters.
    start = content[:4096]
    if encoding is None and start.count(0) > len(start) // 4:
        encoding = "utf-16-be" if start[0::2].count(0) > start[1::2].count(0) else "utf-16-le"
    try:
        if encoding is not None:
            content = content.decode(encoding).encode()
    except (ValueError, LookupError) as error:
        raise InputError(
            f"The file cannot be read as {encoding} ({error}). Name its --encoding."
        ) from None
    # Old DOS programs end a file with the byte 0x1A.
    content = content.removeprefix(codecs.BOM_UTF8).removesuffix(b"\x1a")
    if b"\0" in content:
        raise InputError("The file is not text. Save it as CSV, .xlsx, Parquet or .npy.")
    try:
        content.isascii() or content.decode()
    except UnicodeError:
        # Legacy code pages agree on digits and punctuation, so a wrong guess can only garble a
        # name. Bytes that this one lacks stay distinct.
        content = content.decode("cp1252", "backslashreplace").encode()
    return content


def text_grid(content: bytes, options: Options, known: set[str], several: bool) -> CellGrid:
    """Returns the table in a delimited or fixed-width text.

    `several` says that the user has asked for more than the first column.
    """
    if len(content) > MAX_ROWS:
        check_row_count((content.count(b"\n") or content.count(b"\r")) - HEAD_ROWS)
    head = list(itertools.islice(_lines(content), 4 * HEAD_ROWS))
    # A first line such as "sep=;" is how a file tells Excel its delimiter.
    declared = re.fullmatch(r'"?sep=(.)"?\s*', head[0], re.IGNORECASE) if head else None
    delimiter = options.delimiter or (declared[1] if declared else None)
    layout = None if options.widths is None else fixed_width.given_layout(options.widths)
    if delimiter is None and layout is None:
        delimiter = detect_delimiter(head, options.decimal, known, several)
        layout = None if delimiter in "\t;|" else fixed_width.detect_layout(head, delimiter)
    if layout is not None:
        return CellGrid(lambda: layout.rows(_lines(content)), known)
    mark = _DELIMITER_NAMES.get(str(delimiter), str(delimiter))
    if len(mark) != 1 or mark in '"\r\n':
        raise InputError(
            f"--delimiter must be one character, tab or space, not '{printable(mark)}'."
        )
    return _DelimitedGrid(content, mark, bool(declared), options, known)


class _DelimitedGrid(CellGrid):
    """The table in a text file whose cells are separated by one character.

    A tidy file is left to NumPy, which is fast. Any other is read row by row, which finds what is
    wrong. `declared` says that the first line only names the delimiter.
    """

    def __init__(
        self, content: bytes, mark: str, declared: bool, options: Options, known: set[str]
    ) -> None:
        self._content, self._mark, self._options = content, mark, options
        skipped = 1 if declared else 0
        super().__init__(
            lambda: itertools.islice(split_rows(_lines(content), mark), skipped, None), known, mark
        )

    def values(self, positions: Sequence[int], verbatim: bool = False) -> list[np.ndarray]:
        # The fastest way is tried first: in bulk with types, then in bulk as text, then by rows.
        attempts: list[dict[int, str]] = [{}]
        if not verbatim:
            typed = self._plain_numbers(positions) | self._iso_dates(positions)
            if typed:
                attempts.insert(0, typed)
        if not self._has_comments():
            for typed in attempts:
                if (columns := self._in_bulk(positions, typed)) is not None:
                    return columns
        return super().values(positions)

    def texts_of(self, cells: np.ndarray) -> list[str]:
        return list(map(str.strip, cells)) if cells.dtype == object else super().texts_of(cells)

    def _last_rows(self) -> Iterator[Row]:
        if len(self._content) <= _TAIL_BYTES:
            return super()._last_rows()
        lines = self._content[-_TAIL_BYTES:].decode(errors="ignore").splitlines()[1:]
        lines = [line for line in lines if line.strip(self._mark + " ")][-4 * TAIL_ROWS :]
        return self._filled(row for line in lines for row in split_rows(iter([line]), self._mark))

    def _plain_numbers(self, positions: Sequence[int]) -> dict[int, str]:
        """Returns NumPy's type for each column that starts with numbers that have one reading."""
        decimal = self._options.decimal
        heads = {position: self.columns[position].head for position in positions}
        numbers = [cell for head in heads.values() for cell in head if is_number(cell)]
        dotted = (cell for cell in numbers if "." in cell)
        doubtful = self._mark == ";" and all(could_be_grouped(cell, ".") for cell in dotted)
        if decimal == "," or (decimal is None and doubtful) or any("," in n for n in numbers):
            return {}
        return {
            position: "i8" if all(map(_LONG_WHOLE.fullmatch, head)) else "f8"
            for position, head in heads.items()
            if all(map(_PLAIN.fullmatch, head))
        }

    def _iso_dates(self, positions: Sequence[int]) -> dict[int, str]:
        """Returns NumPy's type for each column that starts with ISO dates, to load as bytes."""
        if self._options.date_format is not None:
            return {}
        types = {
            position: iso_dates.bytes_type(self.columns[position].head) for position in positions
        }
        return {position: kind for position, kind in types.items() if kind is not None}

    def _has_comments(self) -> bool:
        """Whether any line among the data starts with #."""
        content = self._content
        last = max(content.rfind(b"\n#"), content.rfind(b"\r#")) if b"#" in content else -1
        return last >= 0 and len(content[: last + 1].splitlines()) + 1 >= self.first_line

    def _in_bulk(self, positions: Sequence[int], typed: dict[int, str]) -> list[np.ndarray] | None:
        """Returns the columns as `np.loadtxt` reads them, or None if that fails or may be wrong."""
        content, mark = self._content, self._mark
        quoted = b'"' in content
        if quoted and mark != " " and f'{mark} "'.encode() in content:
            return None
        # Unused columns are read too, as one letter each, so that a ragged row is noticed.
        types = dict.fromkeys(range(self.width), "U1") | dict.fromkeys(positions, "O")
        types |= typed
        try:
            with warnings.catch_warnings(action="error"):
                table = np.loadtxt(
                    itertools.chain.from_iterable(_blocks_of_lines(content)),
                    dtype=[(str(position), kind) for position, kind in types.items()],
                    delimiter=None if mark == " " else mark,
                    skiprows=self.first_line - 1,
                    comments=None,
                    quotechar='"',
                    ndmin=1,
                )
            columns = [table[str(position)] for position in positions]
            columns = [iso_dates.parsed(c) if c.dtype.kind == "S" else c for c in columns]
        except (ValueError, UserWarning):
            return None
        # A stray quotation mark swallows lines without a word.
        if quoted:
            lines = itertools.islice(_stream(content), self.first_line - 1, None)
            if len(table) != sum(1 for line in lines if line.strip()):
                return None
        # With a blank in every column, there may be rows that are blank altogether.
        has_numbers = bool({"f8", "i8"} & set(typed.values()))
        return columns if has_numbers or any(map(_is_filled, columns)) else None


def _is_filled(column: np.ndarray) -> bool:
    return all(map(str.strip, column)) if column.dtype == object else not np.isnat(column).any()


def _stream(content: bytes) -> io.TextIOWrapper:
    return io.TextIOWrapper(io.BytesIO(content), "utf-8")


def _blocks_of_lines(content: bytes) -> Iterator[list[str]]:
    """Yields the lines in lists, since splitting a block is quicker than reading line by line."""
    stream = _stream(content)
    while block := stream.read(_BLOCK_SIZE):
        yield (block + stream.readline()).removesuffix("\n").split("\n")


def _lines(content: bytes) -> Iterator[str]:
    stream = _stream(content)
    for number, line in enumerate(iter(lambda: stream.readline(_LONGEST_LINE), ""), 1):
        if len(line) == _LONGEST_LINE:
            raise InputError(
                f"Line {number} is over a million characters long. Put one row on each line."
            )
        yield line
