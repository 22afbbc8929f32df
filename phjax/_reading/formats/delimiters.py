"""Finds what separates the columns of a text file, and splits its lines there."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterator

from phjax._errors import InputError
from phjax._reading.cells.dates import resembles_date
from phjax._reading.cells.kinds import is_one_value, is_quantity, is_value
from phjax._reading.cells.numbers import could_be_grouped, is_missing, is_number
from phjax._reading.names import normalised
from phjax._text import printable

_SPLIT_NUMBER = re.compile(r"[-+]?\d+(,\d+(e[-+]?\d+)?)?", re.IGNORECASE)
_SPACED_VALUE = re.compile(r"\d{1,3}( \d{3})+([.,]\d+)?|(?P<days>\d+ \d+:\d\d:\d\d\S*)")
# Stands for the delimiter in a file of one column.
_NO_DELIMITER = "\x1f"


def split_rows(lines: Iterator[str], mark: str) -> Iterator[tuple[int, list[str]]]:
    """Yields each row's first line number and its cells, split at `mark` as in a CSV file."""
    if mark == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    else:
        lines = (line if line.strip(" \n") else "" for line in lines)
    reader, start = csv.reader(lines, delimiter=mark, skipinitialspace=True), 1
    try:
        for row in reader:
            if reader.line_num > start and any(
                _swallowed_rows(cell, mark, len(row)) for cell in row
            ):
                raise csv.Error("a quotation mark is not closed")
            yield start, row
            start = reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"Line {start} cannot be read: {error}. Check its quotation marks."
        ) from None


def _swallowed_rows(cell: str, mark: str, width: int) -> bool:
    """Whether a quoted cell has run on over lines that look like rows themselves.

    A cell may span several lines, but this is the sign of a quotation mark that was never closed.
    """
    later = (line.split(mark) for line in cell.splitlines()[1:])
    return any(len(parts) >= width and any(map(is_quantity, parts)) for parts in later)


def detect_delimiter(head: list[str], decimal: str | None, known: set[str], several: bool) -> str:
    """Returns the character that separates the columns, judged by the file's first lines.

    `known` holds the names that mark a header. `several` says that the user has asked for more than
    the first column.
    """
    lines = {n: line.strip(" \n") for n, line in enumerate(head, 1) if line.strip(" \n,;|\t")}
    texts = list(lines.values())
    # Titles and the header stand at the top, so the lower half is taken to be data.
    body = [line for line in texts[len(texts) // 2 :] if any(map(str.isdigit, line))]

    def cells(line: str, mark: str) -> list[str]:
        if mark not in line and not (mark == " " and "\t" in line):
            return [line]
        return next(split_rows(iter([line]), mark), (0, []))[1]

    def merit(mark: str) -> tuple[bool, bool, float]:
        """Returns whether `mark` splits most rows, whether it splits a header, and how cleanly."""
        rows = [row for line in body if len(row := cells(line, mark)) > 1]
        rows = [row for row in rows if any(is_quantity(c) or resembles_date(c) for c in row)]
        headers = [row for line in texts[:50] if len(row := cells(line, mark)) > 1]
        headed = any(normalised(cell) in known for row in headers for cell in row)
        values = [is_value(cell) and "," not in cell[-1:] for row in rows for cell in row]
        splits = 2 * len(rows) > len(body)
        # Spaces also stand in titles and in text, so they count only where all is values.
        sure = mark != " " or all(values) or not merit(",")[0]
        return splits and sure, splits and headed, mark != "," or sum(values) / max(len(values), 1)

    if not several and _is_one_column(texts, body):
        return _NO_DELIMITER
    # Of marks with equal merit, the one that is listed first wins.
    mark = max("\t;| ,", key=merit)
    if not merit(mark)[0]:
        # Too few rows hold values to tell by, so take a mark that they all have.
        mark = next((m for m in "\t;|" if all(m in line for line in texts[len(texts) // 2 :])), ",")
    if mark == " " and _is_tabbed(texts, body):
        mark = "\t"
    if mark == " ":
        _check_spaces(lines, known)
    if mark != "," or not all(_SPLIT_NUMBER.fullmatch(line) for line in body):
        return mark
    return _comma_or_none(lines, decimal, known, several)


def _is_tabbed(texts: list[str], body: list[str]) -> bool:
    """Whether single tabs part the columns, and any spaces are within names and words."""
    counts = {line.count("\t") for line in body}
    if len(counts) > 1 or 0 in counts or any("\t\t" in line for line in body):
        return False
    cells = [cell.split() for line in body for cell in line.split("\t")]
    if any(sum(map(is_number, words)) > 1 for words in cells):
        return False
    first = next(i for i, line in enumerate(texts) if line.count("\t") in counts)
    return not all(map(is_number, texts[first].split())) or first == 0


def _is_one_column(texts: list[str], body: list[str]) -> bool:
    """Whether each line is one value such as "850 ms" or "$1,250.00", under one heading or none."""
    if all(map(is_number, body)):
        return False
    values = [line for line in body if is_one_value(line)]
    if 2 * len(values) <= len(body) or all(map(is_number, values)):
        return False
    first = next(i for i, line in enumerate(texts) if is_quantity(line) or is_missing(line))
    heading = texts[:first][-1:]
    if any(mark in line for line in [*heading, *values] for mark in "\t;|"):
        return False
    # Commas in both the heading and the values are more likely to separate columns.
    return first == 0 or "," not in texts[first - 1] or not any("," in line for line in values)


def _comma_or_none(
    lines: dict[int, str], decimal: str | None, known: set[str], several: bool
) -> str:
    """Returns the delimiter for lines such as "3,6", which are two columns or one number.

    The header or the user's flags tell which. If neither does, the file is refused.
    """
    numbers = [(n, line) for n, line in lines.items() if _SPLIT_NUMBER.fullmatch(line)]
    first = next(((n, line) for n, line in numbers if "," in line), None)
    if first is None or several:
        return ","
    above = next((line for n, line in reversed(lines.items()) if n < numbers[0][0]), "")
    if "," in above or (decimal == "." and not could_be_grouped(first[1], ",")):
        return ","
    if decimal is not None or normalised(above) in known:
        return _NO_DELIMITER
    raise InputError(
        f"Line {first[0]}: '{printable(first[1])}' could be one number or two columns. "
        "Say --decimal , for one number, or --delimiter , --time 1 for two columns."
    )


def _check_spaces(lines: dict[int, str], known: set[str]) -> None:
    """Refuses a file in which a space could separate either columns or the parts of one value.

    Under one heading, "1 234" or "3 02:00:00" must not pass for a row name and a time.
    """
    first = next((n for n, line in lines.items() if line[0].isdigit()), 0)
    header = next((n for n in reversed(lines) if n < first), None)
    if header is None:
        return
    rows = [line for n, line in lines.items() if n > header]
    if [row.split()[0] for row in rows] == [str(k + 1) for k in range(len(rows))]:
        return
    spaced = [match for row in rows if (match := _SPACED_VALUE.fullmatch(row))]
    days = len(lines[header].split()) == 1 and any(match["days"] for match in spaced)
    if days or (spaced and normalised(lines[header]) in known):
        part = "days" if days else "thousands"
        raise InputError(
            f"Line {header}: below this, a space could separate columns or {part}. "
            f"Say --delimiter space for columns, or --delimiter ';' for {part}."
        )
