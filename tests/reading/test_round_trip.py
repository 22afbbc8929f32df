"""A known sample, written in any mix of forms among decoys, comes back or is asked about."""

import csv
import datetime
import gzip
import io
import json

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
from hypothesis import event, given, settings
from hypothesis import strategies as st
from tables import INF, assert_rows, read_with_warnings

ORIGIN = datetime.datetime(2024, 1, 1, 8)


def delta(seconds):
    return datetime.timedelta(seconds=int(seconds))


LENGTHS = {
    "number": lambda s: f"{s}",
    "decimal": lambda s: f"{s}.00",
    "clock": lambda s: f"{s // 3600}:{s // 60 % 60:02}:{s % 60:02}",
    "python": lambda s: str(delta(s)),
    "pandas": lambda s: str(pd.Timedelta(delta(s))),
    "iso": lambda s: pd.Timedelta(delta(s)).isoformat(),
    "units": lambda s: f"{s // 60}m{s % 60}s" if s % 2 else f"{s * 1000} ms",
    "money": lambda s: f"${s:,.2f}",
}
STAMPS = [
    "%Y-%m-%d %H:%M:%S",
    "%Y-%m-%dT%H:%M:%S+02:00",
    "%d/%m/%Y %H:%M:%S",
    "%m/%d/%Y %I:%M:%S %p",
]
CODINGS = [("1", "0"), ("2", "1"), ("0", "1"), ("F", "S"), ("died", "alive"), ("x", ""), ("Y", "N")]
DECOYS = {
    "": lambda rng, n: range(n),
    "policy_no": lambda rng, n: rng.integers(10**4, 10**5, n),
    "age": lambda rng, n: rng.integers(20, 90, n),
    "score": lambda rng, n: rng.random(n).round(2),
    "sex": lambda rng, n: rng.choice(["F", "M"], n),
    "name": lambda rng, n: rng.choice(["Ann Lee", "Bo", "Cy Day", "Di", "Ed"], n),
    "born": lambda rng, n: [f"19{year}-03-04" for year in rng.integers(40, 99, n)],
}


def delimited(columns, mark):
    csv.writer(text := io.StringIO(), delimiter=mark).writerows(rows_of(columns))
    return text.getvalue().encode()


def rows_of(columns):
    return [list(columns), *map(list, zip(*columns.values(), strict=True))]


def aligned(columns):
    widths = [max(map(len, [name, *cells])) for name, cells in columns.items()]
    return "\n".join("  ".join(map(str.ljust, row, widths)) for row in rows_of(columns))


def workbook(columns):
    book = openpyxl.Workbook()
    for row in rows_of(columns):
        book.active.append(row)
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


def json_lines(columns):
    names, *rows = rows_of(columns)
    return "\n".join(json.dumps(dict(zip(names, row, strict=True))) for row in rows)


CONTAINERS = [
    *(lambda columns, mark=mark: delimited(columns, mark) for mark in ",;\t|"),
    lambda columns: gzip.compress(delimited(columns, ",")),
    aligned,
    workbook,
    json_lines,
    pd.DataFrame,
    pl.DataFrame,
    lambda columns: pd.DataFrame(columns).to_parquet(),
]


def as_lengths(draw, seconds, ended):
    write, name = (
        LENGTHS[draw(st.sampled_from(list(LENGTHS)))],
        draw(st.sampled_from(["time", "wait", "x"])),
    )
    if ended.all() or draw(st.booleans()):
        mark = draw(st.sampled_from(["{}+", ">{}"]))
        cells = [
            write(s) if e else mark.format(write(s)) for s, e in zip(seconds, ended, strict=True)
        ]
        return {name: cells}, {"time": name, "event": "none"}
    seen, unseen = draw(st.sampled_from(CODINGS))
    columns = {name: list(map(write, seconds)), "y": [seen if e else unseen for e in ended]}
    return columns, {"time": name, "event": "y", "event_value": seen}


def as_dates(draw, seconds, ended):
    layout, until = draw(st.sampled_from(STAMPS)), ORIGIN + delta(draw(st.integers(0, 10**7)))
    ends = [until - delta(row * 999 * int(e)) for row, e in enumerate(ended)]
    columns = {
        "opened": [(end - delta(s)).strftime(layout) for end, s in zip(ends, seconds, strict=True)],
        "closed": [end.strftime(layout) if e else "" for end, e in zip(ends, ended, strict=True)],
    }
    options = {"start": "opened", "end": "closed", "until": until.strftime(layout)}
    return columns, options | {"event": "none", "date_format": layout.removesuffix("+02:00")}


@given(st.data())
@settings(max_examples=300)
def test_the_sample_comes_back_or_the_cause_is_named(data):
    draw = data.draw
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    size = draw(st.integers(4, 12))
    seconds = rng.integers(5, 10 ** draw(st.integers(2, 6)), size).tolist()
    ended = np.append(True, rng.random(size - 1) < draw(st.sampled_from([0.6, 1])))
    columns, options = draw(st.sampled_from([as_lengths, as_lengths, as_dates]))(
        draw, seconds, ended
    )
    counts = rng.integers(2, 60, size) if draw(st.booleans()) else None
    name = draw(st.sampled_from(["count", "qty", "n"]))
    options["weights"] = "none" if counts is None else name
    if counts is not None:
        columns[name] = list(map(str, counts))
    meant = list(columns)
    for decoy in draw(st.sets(st.sampled_from(list(DECOYS)), max_size=3).map(sorted)):
        columns[decoy] = list(map(str, DECOYS[decoy](rng, size)))
    order = sorted(draw(st.permutations(list(columns))), key=bool)
    source = draw(st.sampled_from(CONTAINERS))({name: columns[name] for name in order})

    def check(sample):
        assert_rows(sample, seconds, np.where(ended, seconds, INF), counts, rtol=1e-12)

    sample, warnings = read_with_warnings(source, **options)
    check(sample)
    assert warnings == []

    try:
        sample, warnings = read_with_warnings(source)
    except ValueError as error:
        event("refused")
        assert any(f"--{flag}" in str(error) for flag in ("time", "start")), error
        assert f"'{meant[0]}'" in str(error)
        return
    missed = [name for name in meant if name not in sample.columns.values()]
    event("warned" if missed else "read")
    assert meant[0] not in missed
    assert all(f"'{name}'" in " ".join(warnings) for name in missed)
    if not missed:
        check(sample)
