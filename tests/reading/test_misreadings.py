"""Values that are easily taken for others, and files that must be refused in phjax's own words."""

import contextlib
import datetime
import gzip
import io
import zoneinfo

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from tables import INF, assert_rows, column, read, read_with_warnings, workbook

from phjax._errors import InputError

SPAN = {"start": "start", "end": "end"}


@pytest.mark.parametrize(
    "text",
    [column("2M 3D"), column("2m 3d"), column("1M2W"), column("3D 2M"), "time,unit\n2,M\n3,D"],
)
def test_months_are_not_minutes(text):
    with pytest.raises(InputError, match="Line 2.*months"):
        read(text)


def test_minutes_are_told_by_their_neighbours():
    assert_rows(read(column("1H 30M", "2M 30S", "1d 5m")), [5400, 150, 86700])
    assert "months" in read_with_warnings(column("6m", "2w", "10d"))[1][0]


@pytest.mark.parametrize(
    "text",
    ["[1.5,null,2.5]", "[null,\n1.5,\n2.5\n]", '["1.5", "NA", "2.5"]', "[[1.5],[NaN],[2.5]]"],
)
def test_json_lists_with_blanks(text):
    with pytest.raises(InputError, match="Row [12].*missing"):
        read(text)
    assert_rows(read_with_warnings(text, drop_missing=True)[0], [1.5, 2.5])


@pytest.mark.parametrize("text", ["[1.5,2.5,nul", "[1.5,2.5,3.5", '{"time": [1.5, 2.5]}'])
def test_json_that_holds_no_rows_is_not_read_as_other_text(text):
    with pytest.raises(InputError, match="JSON"):
        read(text)


@pytest.mark.parametrize("name", ["Europe/Moscow", "Europe/Dublin", "America/New_York"])
def test_abbreviations_follow_the_history_of_their_zone(name):
    seconds = np.sort(np.random.default_rng(0).integers(1.2e9, 1.5e9, (300, 2)))
    # These are the hours on either side of Moscow's change in 2014.
    seconds[0] = 1414270000, 1414280000
    zone = zoneinfo.ZoneInfo(name)
    rows = [
        ",".join(f"{datetime.datetime.fromtimestamp(s, zone):%Y-%m-%d %H:%M:%S %Z}" for s in row)
        for row in seconds.tolist()
    ]
    sample = read("\n".join(["start,end", *rows]), timezone=name, **SPAN)
    assert_rows(sample, np.diff(seconds)[:, 0], rtol=1e-15)


def test_an_hour_that_came_twice_under_one_name_is_refused():
    with pytest.raises(InputError, match="Line 2.*offset"):
        read("start,end\n2014-10-26 01:30 MSK,2014-10-27 01:30 MSK", timezone="Europe/Moscow")


@pytest.mark.parametrize(
    "never", ["12/31/9999", "9999-12-31 23:59:59.9999999", "31 Dec 9999", "9999-12-31T23:59:59Z"]
)
def test_the_year_9999_in_any_layout(never):
    text = f"start,end\n01/13/2024,01/14/2024\n01/13/2024,{never}"
    assert_rows(read(text, until="2024-01-15", unit="days", **SPAN), [1, 2], [1, INF])


def test_other_far_years():
    days = (datetime.date(2400, 3, 14) - datetime.date(1600, 1, 13)).days
    for zone in (None, "UTC"):
        sample = read("start,end\n13.01.1600,14.03.2400", unit="days", timezone=zone)
        assert_rows(sample, [days], rtol=1e-15)
    with pytest.raises(InputError, match="Line 2.*never set"):
        read("start,end\n0001-01-01,2024-01-01")


def test_unix_nanoseconds_are_exact():
    first = 1718640000000000001
    columns = {"start": [first, first + 7], "end": [first + 100, None]}
    frame = pd.DataFrame({name: pd.array(cells, "Int64") for name, cells in columns.items()})
    as_seconds = frame.to_csv(index=False).replace("1718640000", "1718640000.")
    options = SPAN | {"unit": "ns", "until": first + 257}
    for source in (frame, frame.to_csv(index=False), frame.to_parquet(), pl.DataFrame(columns)):
        assert_rows(read(source, **options), [100, 250], [100, INF])
    assert_rows(read(frame[:1].to_csv(index=False), **options), [100])
    sample = read(as_seconds, **options | {"until": "1718640000.000000258"})
    assert_rows(sample, [100, 250], [100, INF], rtol=1e-9)


@pytest.mark.parametrize(
    "kind", [pa.date32(), pa.date64(), pa.timestamp("ms"), pa.timestamp("s", "Asia/Tokyo")]
)
def test_arrow_dates(kind):
    days = {"start": [1, 1], "end": [3, None]}
    dates = {k: [day and datetime.datetime(2024, 1, day) for day in v] for k, v in days.items()}
    table = pa.table({name: pa.array(cells).cast(kind) for name, cells in dates.items()})
    until = "2024-01-06T00:00Z" if getattr(kind, "tz", None) else "2024-01-06"
    sample = read(table.to_pandas(types_mapper=pd.ArrowDtype), until=until, unit="days", **SPAN)
    assert_rows(sample, [2, 5], [2, INF])


def test_arrays():
    fields = np.array([(True, 4.0), (False, 9.0)], [("event", "?"), ("time", "f8")])
    assert_rows(read(fields), [4, 9], [4, INF])
    assert_rows(read(fields.view(np.recarray)), [4, 9], [4, INF])
    assert_rows(read(np.array([[4.0, 1], [9, 0]]), time=1, event=2), [4, 9], [4, INF])
    with pytest.raises(InputError, match="Row 2.*missing"):
        read(np.ma.array([4.0, 9.0], mask=[False, True]))


def saved(array):
    np.save(buffer := io.BytesIO(), array)
    return buffer.getvalue()


FRAME = pd.DataFrame({"time": [1.5, 2.5, 7.0], "event": [1, 0, 1], "who": ["a", "b", "c"]})
FILES = {
    "csv": FRAME.to_csv().encode(),
    "gzip": gzip.compress(FRAME.to_csv().encode(), mtime=0),
    "json": FRAME.to_json(orient="records").encode(),
    "parquet": FRAME.to_parquet(),
    "npy": saved(FRAME.to_numpy(str)),
    "xlsx": workbook(list(FRAME), *FRAME.to_numpy().tolist()),
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", FILES)
def test_a_damaged_file_is_read_or_refused(kind):
    rng = np.random.default_rng(0)
    for _ in range(150):
        content = np.frombuffer(FILES[kind], np.uint8).copy()
        content[rng.integers(len(content), size=2)] = rng.integers(256, size=2)
        with contextlib.suppress(InputError):
            read(content.tobytes())


@pytest.mark.parametrize(
    "options",
    [
        {"encoding": "a\0"},
        {"widths": 0},
        {"widths": "9" * 5000},
        {"time": "9" * 5000},
        {"resolution": "1"},
        {"delimiter": 5},
        {"covariates": 9},
    ],
)
def test_bad_options_are_refused(options):
    with pytest.raises(InputError):
        read(FILES["csv"], **options)
