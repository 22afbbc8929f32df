"""The entry points."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from phjax._durations.targets.sample import Sample
from phjax._errors import InputError
from phjax._files.disk import Source
from phjax._reading.formats.frames import Frame
from phjax._reading.formats.sources import open_table
from phjax._reading.options import Choice, Moment, Options
from phjax._reading.records import Records
from phjax._reading.roles import assign_roles


def read(
    path: Source | Frame | np.ndarray,
    *,
    time: Choice = None,
    event: Choice = None,
    weights: Choice = None,
    entry: Choice = None,
    cutoff: Choice = None,
    lower: Choice = None,
    upper: Choice = None,
    start: Choice = None,
    end: Choice = None,
    until: Moment | None = None,
    unit: str | None = None,
    weighting: str | None = None,
    resolution: float | None = None,
    event_value: str | float | None = None,
    drop_missing: bool = False,
    decimal: str | None = None,
    clock: str | None = None,
    date_format: str | None = None,
    timezone: str | None = None,
    delimiter: str | None = None,
    widths: str | Sequence[int] | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    empht: str | None = None,
    cause: Choice = None,
    covariates: str | Sequence[str | int] | None = None,
) -> Sample:
    """Read a sample from a data file, a pandas or polars frame, or a NumPy array.

    A column is used unasked if its name gives its role, or if no other could be meant. Otherwise
    give its name, its position counted from 1, or "none". Errors and warnings name the command's
    flags; `--event-value` is `event_value` here.

    Args:
        path: A path, an open file, "-" for standard input, a frame or an array. A file may be
            delimited or fixed-width text, JSON lines, .xlsx, Parquet, .npy or an EMpht sample, and
            may be compressed.
        time: The durations: numbers, amounts, or lengths of time such as 1:30:00 or 850ms. They
            may carry censoring marks (6+, <0.5), or be bands (2-5).
        event: The column that says whether each row's end was seen.
        weights: How many observations each row stands for.
        entry: The age, or with `start` the date, at which each row came under observation.
        cutoff: The longest that each row could have lasted and still be in the file, or with
            `start` that date; empty if there is none. "until" stands for the date in `until`.
        lower: The lower bounds of intervals, in place of `time`.
        upper: Their upper bounds: empty, NA or Inf if open.
        start: The date or timestamp at which each duration began, in place of `time`. Two
            columns, a date and a time of day, are named as "date+time".
        end: When it ended; empty if it has not.
        until: When the data was taken. Rows with no end are censored then.
        unit: The unit to count lengths of time in, such as "hours"; "seconds" if not given. Plain
            numbers are taken to be in it already.
        weighting: "counts" or "sampling", as for `Sample`.
        resolution: The unit that times were rounded to, or that bands with gaps count.
        event_value: The code that means that the end was seen, or several with commas between.
        drop_missing: Leave out rows with missing values, with a warning that counts them.
        decimal: The decimal mark, "." or ",".
        clock: What a reading of two parts is: "mm:ss" or "hh:mm".
        date_format: A format for `strptime`, such as "%d/%m/%Y".
        timezone: The zone of timestamps that have none, such as "Europe/Paris".
        delimiter: One character, "tab" or "space".
        widths: The width of each column, for text with nothing between its columns.
        encoding: Needed only to get the letters of names right in a legacy code page.
        sheet: The name of a workbook's sheet, or of a file in a zip archive.
        empht: "times", "weighted", "censored" or "censored-weighted".
        cause: How each row ended, for competing outcomes. With no event column, a blank, 0 or a
            word such as "censored" marks censoring, unless `event_value` lists the causes.
        covariates: Columns to keep beside the rows, as the sample's `covariates`. One that has a
            categorical type comes as a pandas Categorical, with its levels in their order.

    Returns:
        The sample. Its `columns`, `unused_columns` and `unit` say how it was read.

    Raises:
        InputError: If the data is faulty, or could be read in two ways.

    Warns:
        FitWarning: If a column that was not used may hold censoring, counts or the durations.

    Examples:
        >>> import io
        >>> ph.read(io.StringIO("ticket_id,wait\\n17,1m30s\\n18,>2 h"), unit="minutes")
        Sample(2 rows, 1 right-censored, in minutes; time from 'wait'; not used: 'ticket_id')
    """
    options = Options(**{name: value for name, value in locals().items() if name != "path"})
    choices = options.choices(None)
    table = open_table(path, options, choices.values())
    return Records(table, assign_roles(table, choices, options), options).sample()


def read_groups(
    path: Source, by: str | int, options: Options
) -> tuple[dict[str, Sample], dict[str, str]]:
    """Returns a sample for each value of the column `by`, and why each failed group gave none."""
    choices = options.choices(by)
    table = open_table(path, options, choices.values())
    roles = assign_roles(table, choices, options)
    records = Records(table, roles, options)
    members: dict[str, list[int]] = {}
    for row, name in enumerate(roles["by"].texts):
        members.setdefault(name, []).append(row)
    samples, failures = {}, {}
    for name, rows in members.items():
        try:
            samples[name] = records.sample(np.array(rows))
        except InputError as error:
            failures[name] = str(error)
    return samples, failures
