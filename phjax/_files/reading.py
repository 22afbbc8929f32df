"""From a file to a sample."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TypeVar

import numpy as np

from phjax._checks import EntryError
from phjax._files import binary, cells, empht, text
from phjax._files.disk import Source, read_bytes
from phjax._files.grid import Grid
from phjax._files.roles import assign_roles, normalised
from phjax._results.warnings import announce
from phjax._targets.sample import Sample

MAX_FILE_BYTES = 1 << 30
_SUBJECTS = {"times": "the time", "time": "the time", "weights": "the weight", "event": "the event"}

Item = TypeVar("Item")
Column = str | int | None


@dataclasses.dataclass(frozen=True)
class Options:
    time: Column = None
    event: Column = None
    weights: Column = None
    entry: Column = None
    lower: Column = None
    upper: Column = None
    resolution: float | None = None
    event_value: str | float | None = None
    drop_missing: bool = False
    decimal: str | None = None
    delimiter: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    empht: str | None = None


def read(
    path: Source,
    *,
    time: Column = None,
    event: Column = None,
    weights: Column = None,
    entry: Column = None,
    lower: Column = None,
    upper: Column = None,
    resolution: float | None = None,
    event_value: str | float | None = None,
    drop_missing: bool = False,
    decimal: str | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    empht: str | None = None,
) -> Sample:
    """Read a sample from delimited text, .npy, .xlsx or an EMpht sample file.

    Columns named `time`, `event`, `lower`, `upper`, `count` and `entry` are found by themselves.
    Otherwise give a name, a position counted from 1, or "none". Where the file is ambiguous, the
    error names the command's flag that settles it; `--event-value` is `event_value` here.

    Args:
        path: A path, an open file, or "-" for standard input.
        resolution: As for `Sample`.
        event_value: The value in the event column that means that the end was seen.
        drop_missing: Leave out rows with missing values, with a warning that counts them.
        decimal: "." or ",".
        delimiter: One character, "tab" or "space".
        encoding: Needed only to get the letters of names right in a legacy code page.
        sheet: The name of a workbook's sheet.
        empht: "times", "weighted", "censored" or "censored-weighted".
    """
    options = Options(
        time, event, weights, entry, lower, upper, resolution, event_value, drop_missing,
        decimal, delimiter, encoding, sheet, empht,
    )  # fmt: skip
    source = _open(path, options, None)
    if not isinstance(source, Grid):
        return source
    roles = _roles(source, options, None)
    columns = source.numbers(list(roles.values())) if event_value is None else None
    if columns is not None:
        try:
            return _sample(dict(zip(roles, columns, strict=True)), options)
        except EntryError:
            # Reading cell by cell finds the line, or a missing value that is allowed.
            pass
    lines, texts = source.cells(list(roles.values()))
    return _parsed(lines, dict(zip(roles, texts, strict=True)), options, source)()


def read_groups(
    path: Source, by: str | int, options: Options
) -> tuple[dict[str, Sample], dict[str, str]]:
    """A sample for each value of a column, and the reason for each group that gives none."""
    source = _open(path, options, by)
    if not isinstance(source, Grid):
        raise ValueError("This file has no columns to group by.")
    roles = _roles(source, options, by)
    lines, texts = source.cells(list(roles.values()))
    columns = dict(zip(roles, texts, strict=True))
    members: dict[str, list[int]] = {}
    for row, name in enumerate(columns.pop("by")):
        members.setdefault(name.strip(), []).append(row)
    build = _parsed(lines, columns, options, source)
    samples, failures = {}, {}
    for name, rows in members.items():
        try:
            samples[name] = build(rows)
        except ValueError as error:
            failures[name] = str(error)
    return samples, failures


def _open(path: Source, options: Options, by: Column) -> Grid | Sample:
    if options.decimal not in (None, ".", ","):
        raise ValueError(f"--decimal must be . or , and not {options.decimal!r}.")
    content = read_bytes(path, MAX_FILE_BYTES)
    asked = [str(choice) for choice in _asked(options, by).values() if choice not in (None, "none")]
    wanted = {normalised(choice) for choice in asked if not choice.isdecimal()} - {""}
    if content.startswith(binary.NPY_MAGIC):
        array = binary.npy_array(content)
        if array.dtype.kind == "m":
            return Sample(array, resolution=options.resolution)
        return binary.array_grid(array, wanted)
    if content.startswith(binary.ZIP_MAGIC):
        return binary.workbook_grid(content, options.sheet, wanted)
    content = text.as_utf8(content, options.encoding)
    if options.empht is not None or (not asked and empht.is_empht(content)):
        lines, columns = empht.empht_columns(content, options.empht)
        if np.array_equal(columns["lower"], columns["upper"]):
            columns["time"] = columns.pop("lower")
        with _naming_lines(lines):
            return _sample(columns, options)
    several = any(choice.isdecimal() and choice != "1" for choice in asked)
    return text.text_grid(content, options.delimiter, options.decimal, wanted, several)


def _asked(options: Options, by: Column) -> dict[str, Column]:
    roles = ("time", "event", "weights", "entry", "lower", "upper")
    return {role: getattr(options, role) for role in roles} | {"by": by}


def _roles(grid: Grid, options: Options, by: Column) -> dict[str, int]:
    roles = assign_roles(grid.names, grid.head, _asked(options, by), grid.header_line)
    if len(set(roles.values())) < len(roles):
        raise ValueError("One column was given two roles: name a different column for each flag.")
    if options.event_value is not None and "event" not in roles:
        raise ValueError("--event-value needs an event column: name it with --event.")
    if by is not None and "by" not in roles:
        raise ValueError("--by needs the name or the position of a column.")
    return roles


def _parsed(
    lines: list[int], texts: dict[str, list[str]], options: Options, grid: Grid
) -> Callable[..., Sample]:
    """Settles what the whole file must agree on, and returns a builder for any of its rows."""
    events = texts.pop("event", None)
    with _naming_lines(lines):
        decimal = options.decimal or cells.decimal_mark(texts, grid.delimiter)
        observed = None if options.event_value is None else str(options.event_value)
        flags = None if events is None else cells.parse_events(events, observed)

    def build(rows: list[int] | None = None) -> Sample:
        def chosen(values: Sequence[Item] | np.ndarray) -> Sequence[Item]:
            return list(values) if rows is None else [values[row] for row in rows]

        numbers = np.array(chosen(lines))
        with _naming_lines(numbers):
            columns = {
                role: cells.parse_numbers(chosen(part), role, decimal)
                for role, part in texts.items()
            }
            columns |= {} if flags is None else {"event": np.asarray(chosen(flags))}
            kept = _complete_rows(columns, numbers, options.drop_missing)
        with _naming_lines(numbers[kept]):
            return _sample({role: column[kept] for role, column in columns.items()}, options)

    return build


def _complete_rows(columns: dict[str, np.ndarray], lines: np.ndarray, drop: bool) -> np.ndarray:
    if "upper" in columns:
        columns["upper"][np.isnan(columns["upper"])] = np.inf
    missing = np.isnan(list(columns.values()))
    incomplete = np.flatnonzero(missing.any(0))
    if len(incomplete) and not drop:
        role = list(columns)[missing[:, incomplete[0]].argmax()]
        hint = " (with 0, if it is left-censored)" if role == "lower" else ""
        problem = f"is missing (empty, NA or NaN). Fill it in{hint}, or use --drop-missing."
        raise EntryError(role, (incomplete[0],), problem)
    if len(incomplete):
        count, first = len(incomplete), lines[incomplete[0]]
        announce([f"Rows with missing values were left out: {count:,}, the first on line {first}."])
    return ~np.any(missing, axis=0)


def _sample(columns: dict[str, np.ndarray], options: Options) -> Sample:
    weights, entry = columns.get("weights"), columns.get("entry")
    if "time" in columns:
        return Sample(columns["time"], weights, columns.get("event"), entry, options.resolution)
    if options.resolution is not None:
        raise ValueError("--resolution is for rounded times; intervals already say what is known.")
    return Sample.intervals(columns["lower"], columns["upper"], weights, entry=entry)


@contextmanager
def _naming_lines(lines: Sequence[int] | np.ndarray) -> Iterator[None]:
    try:
        yield
    except EntryError as error:
        subject = _SUBJECTS.get(error.name, error.name)
        raise ValueError(f"Line {lines[error.index[0]]}: {subject} {error.problem}") from None
