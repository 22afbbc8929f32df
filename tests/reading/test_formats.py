import bz2
import datetime
import gzip
import io
import lzma

import numpy as np
import pandas as pd
import polars as pl
import pytest
from tables import INF, assert_rows, read, read_with_warnings, with_markup, workbook, zipped

from phjax._reading.formats import sources
from phjax._reading.options import Options
from phjax._reading.read import read_groups

CSV = b"time\n1.5\n4\n"


PACKERS = [
    gzip.compress,
    bz2.compress,
    lzma.compress,
    lambda content: zipped({"d/a.csv": content, "__MACOSX/d/._a.csv": b"\0", "d/.DS_Store": b"\0"}),
    lambda content: zipped({"a.csv.gz": gzip.compress(content)}),
]


@pytest.mark.parametrize("pack", PACKERS)
def test_packed_files_and_their_limit(pack, monkeypatch):
    assert_rows(read(pack(CSV)), [1.5, 4])
    with pytest.raises(ValueError, match="cannot be unpacked"):
        read(pack(CSV)[:-12])
    monkeypatch.setattr(sources, "MAX_FILE_BYTES", 2**20)
    with pytest.raises(ValueError, match="unpacks to more than the limit of 1 MiB"):
        read(pack(b"1\n" * 2**20))


def test_an_archive_of_several_files():
    archive = zipped({"a.csv": CSV, "b.xlsx": workbook(["time"], [7])})
    with pytest.raises(ValueError, match="--sheet: a.csv, b.xlsx"):
        read(archive)
    assert_rows(read(archive, sheet="b.xlsx"), [7])


def test_json():
    lines = '{"id": 7, "took": {"wait": "1m"}}\n\n{"took": {"wait": "2 s"}, "tags": [1], "id": 9}\n'
    assert_rows(read(lines), [60, 2])
    assert read(lines).columns == {"time": "took.wait"}
    assert_rows(
        read('[{"time": 1.234, "event": true},\n{"time": 2, "event": false}]'),
        [1.234, 2],
        [1.234, INF],
    )
    with pytest.raises(ValueError, match="Line 3.*missing"):
        read('{"time": 1}\n\n{"other": null}')
    with pytest.raises(ValueError, match="Line 2 is not valid JSON"):
        read('{"time": 1}\n{"time": 2')


@pytest.mark.parametrize(
    "content",
    [
        "name       talk time  note\nAnn Lee       850 ms\nBo             1.2 s  rang back\n",
        "Calls of 3 March 2024\n\nname     wait\n-------  -------\nAnn Lee  0.85\nBo       1.2\n",
        "name  wait\nA     850 ms\nB     1.2 s\n",
        "name        note  time\nLee, Ann          0.85\nRay, Bo     late   1.2\n",
        pd.DataFrame(
            {"who": ["Ann Lee", "Bo"], "wait": pd.to_timedelta([850, 1200], "ms")}
        ).to_string(),
    ],
)
def test_fixed_width(content):
    assert_rows(read(content, event="none"), [0.85, 1.2])


@pytest.mark.parametrize(
    "content",
    [
        "Agent Name\tWait Time\nBob\t1.5\nAl Day\t7",
        "Agent Name\tWait Time\nBob\t1.5\nAl\t7",
        "policy_no\tWait Time\n101\t1.5\n102\t7",
        "Call Date\tTalk Time\n2024-01-01 10:00\t1.5\n2024-01-01 11:00\t7",
        "Call report,March 2024\nGenerated,2024-04-01\n\nagent,duration\na,1.5\nb,7",
        " id | wait\n----+------\n  3 |  1.5\n  9 |    7\n(2 rows)\n",
        "+--+----+\n|id|wait|\n+--+----+\n| 3| 1.5|\n| 9|   7|\n+--+----+\n",
        "```\n| id | wait |\n|---|---:|\n| 3 | 1.5 |\n| 9 | 7 |\n```",
        "[1.5, 7]",
    ],
)
def test_layouts_of_exports(content):
    sample = read(content)
    assert_rows(sample, [1.5, 7])
    assert sample.columns["time"] not in ("Time", "column 2")


def test_a_bad_cell_does_not_hide_the_delimiter():
    with pytest.raises(ValueError, match="Line 3.*missing"):
        read("id\tduration\nA0\t3\nA1\t#N/A\nA2\t4")


def test_fixed_width_with_blanks_and_with_no_spaces():
    assert_rows(
        read("lower  upper  count\n    0      5      2\n    5             3\n"),
        [0, 5],
        [5, INF],
        [2, 3],
    )
    assert_rows(read("A0121\nB1070\n", widths="1,3,1", time=2, event=3), [12, 107], [12, INF])
    with pytest.raises(ValueError, match="Line 2 does not keep"):
        read("A0121\nB10700\n", widths=[1, 3, 1], time=2)


@pytest.fixture
def frame():
    opened = pd.to_datetime(["2024-03-30 22:00", "2024-04-01 08:00"]).tz_localize("Europe/Paris")
    return pd.DataFrame(
        {
            "opened": opened,
            "closed": pd.to_datetime(["2024-03-31 02:00Z", None]),
            "wait": pd.to_timedelta([1, 2], "ns"),
            "paid": ["$1,250", "$3"],
            "kind": pd.Categorical(["F", "S"]),
            "n": pd.array([3, None], "Int64"),
            "tags": [[1], [2, 3]],
        }
    )


@pytest.mark.parametrize("convert", [pd.DataFrame.copy, pl.from_pandas, pd.DataFrame.to_parquet])
def test_frames_and_parquet_take_the_same_options(frame, convert):
    source, alone = convert(frame), {"weights": "none", "event": "none"}
    until = pd.Timestamp("2024-04-01 09:00Z")
    sample = read(source, start="opened", end="closed", until=until, unit="h", **alone)
    assert_rows(sample, [5, 3], [5, INF])
    assert_rows(read(source, time="wait", unit="ns", **alone), [1, 2])
    sample = read(source, time="paid", event="kind", event_value="F", weights="none")
    assert_rows(sample, [1250, 3], [1250, INF])
    with pytest.raises(ValueError, match="Row 2.*missing"):
        read(source, time="wait", weights="n", event="none")
    with pytest.raises(ValueError, match="Several columns could be meant"):
        read(source)


def test_series_and_indices():
    assert_rows(read(pl.Series("x", [1.5, 2])), [1.5, 2])
    assert_rows(read(pl.LazyFrame({"x": [1.5, 2]})), [1.5, 2])
    assert_rows(read(pd.Series([3, 3, 1]).value_counts()), [3, 1], weights=[2, 1])
    objects = pd.Series([pd.Timedelta(1, "ns"), datetime.timedelta(microseconds=1)], dtype=object)
    assert_rows(read(objects, unit="ns"), [1, 1000])


def test_typed_cells_of_a_workbook():
    def as_clock(book):
        book.active["A4"].number_format = "h:mm:ss"

    rows = ["time"], [datetime.time(1, 30)], [datetime.timedelta(hours=50)], [1.25]
    assert_rows(read(workbook(*rows, edit=as_clock), unit="hours"), [1.5, 50, 30])
    assert_rows(read(workbook(["time"], [1.234], ["2,5"])), [1.234, 2.5])
    dates = workbook(["start", "end"], [datetime.date(2024, 2, 1), "13/02/2024"])
    assert_rows(read(dates, unit="days"), [12])


def test_formulas():
    content = workbook(["lower", "upper"], [0, "=A2+5"], [5, 10])
    with pytest.raises(ValueError, match="Line 2.*formula with no saved value"):
        read(content)
    assert_rows(read(with_markup(content, b"</f><v />", b"</f><v>5</v>")), [0, 5], [5, 10])
    with pytest.raises(ValueError, match="Line 2.*formula"):
        read(with_markup(content, b"</f><v />", b"</f><v>0</v>"))
    gave_nothing = with_markup(content, b'<c r="B2">', b'<c r="B2" t="str">')
    assert_rows(read(gave_nothing), [0, 5], [INF, 10])
    assert_rows(read(workbook(["time", "x"], [1, "=A2"], [2, "=A3"])), [1, 2])
    with pytest.raises(ValueError, match="Line 3.*formula"):
        read(workbook(["time"], [1], ["=A2"], [2]))


def test_merged_cells_are_filled_in_a_group_and_refused_in_a_time():
    def merge(*ranges):
        return lambda book: [book.active.merge_cells(cells) for cells in ranges]

    rows = ["Stays"], ["ward", "time"], ["A", 1], [None, 2], ["B", 3]
    groups, _ = read_groups(
        io.BytesIO(workbook(*rows, edit=merge("A1:B1", "A3:A4"))), "ward", Options()
    )
    assert {name: group.times.tolist() for name, group in groups.items()} == {"A": [1, 2], "B": [3]}
    with pytest.raises(ValueError, match="Line 5.*merged"):
        read(workbook(*rows, edit=merge("B4:B5")), event="none")


def test_hidden_sheets_are_read_only_by_name():
    def hide(book):
        book.create_sheet("lists").append([9])
        book["lists"].sheet_state = "hidden"

    assert_rows(read(workbook(["time"], [1], edit=hide)), [1])
    assert_rows(read(workbook(["time"], [1], edit=hide), sheet="lists"), [9])


def test_an_assumed_empht_layout_is_stated():
    (message,) = read_with_warnings("1.5 2\n3 1\n-1")[1]
    assert "'weighted'" in message and "--empht" in message
    assert read_with_warnings("1.5 2\n3 1\n-1", empht="weighted")[1] == []


def test_a_bad_cell_fails_only_its_group():
    content = io.BytesIO(b"g,time\n01,1m\n1,oops\n01,2m\n")
    groups, failures = read_groups(content, "g", Options(unit="minutes"))
    np.testing.assert_array_equal(groups["01"].times, [1, 2])
    assert list(failures) == ["1"] and "Line 3" in failures["1"]
