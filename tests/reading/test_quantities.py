import datetime

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from tables import INF, assert_rows, column, read, read_with_warnings


@pytest.mark.parametrize(
    ("text", "seconds"),
    [
        ("26:11:09", 94269),
        ("0:00:01.25", 1.25),
        ("00:00:01,25", 1.25),
        ("2:03.5", 123.5),
        ("1 day, 2:03:04", 93784),
        ("3 days 00:00:00.000000001", 259200.000000001),
        ("2 days", 172800),
        ("1 day 02:30", 95400),
        ("1-02:03:04", 93784),
        ("1.02:03:04", 93784),
        ("1:02:03:04", 93784),
        ("1 02:03:04", 93784),
        ("P1DT2H3M4.5S", 93784.5),
        ("PT0,5H", 1800),
        ("P2W", 1209600),
        ("P0Y0M1DT0H", 86400),
        ("850ms", 0.85),
        ("1m30s", 90),
        ("1h30", 5400),
        ("1H 30M", 5400),
        ("2 h", 7200),
        ("1,5 s", 1.5),
        ("1,234.5 ms", 1.2345),
        ("12 µs", 12e-6),
        ("1e3 ns", 1e-6),
        ("1 hour, 5 mins and 3 sec.", 3903),
    ],
)
def test_lengths_of_time(text, seconds):
    sample = read(column(text, "0"))
    assert_rows(sample, [seconds, 0], rtol=1e-15)
    assert sample.unit == "seconds"


@given(st.lists(st.timedeltas(datetime.timedelta(0), datetime.timedelta(5000)), min_size=1))
def test_what_python_and_pandas_write(lengths):
    hours = [length / datetime.timedelta(hours=1) for length in lengths]
    writers = (str, lambda x: str(pd.Timedelta(x)), lambda x: pd.Timedelta(x).isoformat())
    for write in writers:
        assert_rows(read("\n".join(["wait", *map(write, lengths)]), unit="h"), hours, rtol=1e-14)


def test_a_clock_of_two_parts_is_as_the_user_says():
    assert_rows(read(column("1:30", "1:00:00"), clock="mm:ss"), [90, 3600])
    assert_rows(read(column("1:30", "1:00:00"), clock="hh:mm"), [5400, 3600])


@pytest.mark.parametrize(
    ("cells", "amounts", "unit"),
    [
        (["$1,250.00", "$95", "7"], [1250, 95, 7], "$"),
        (["$1,250", "$12,400"], [1250, 12400], "$"),
        (["1.250,50 €", "95 €"], [1250.5, 95], "€"),
        (["CHF 1'250.50", "CHF 3"], [1250.5, 3], "CHF"),
        (["₹1,25,000", "₹300"], [125000, 300], "₹"),
    ],
)
def test_amounts(cells, amounts, unit):
    sample = read(column(*cells))
    assert_rows(sample, amounts)
    assert sample.unit == unit


def test_values_with_spaces_or_commas_need_no_quotes_in_a_file_of_one_column():
    assert_rows(read("paid\n$1,250.00\n$310.50\n$2,000.00"), [1250, 310.5, 2000])
    assert_rows(read("850 ms\n1.2 s"), [0.85, 1.2])
    assert_rows(read("response time\n850 ms\n1.2 s"), [0.85, 1.2])


def test_a_column_of_units():
    sample = read("latency,unit\n850,ms\n1.2,s\n2,min")
    assert_rows(sample, [0.85, 1.2, 120])
    assert sample.columns == {"time": "latency", "unit": "unit"}
    assert_rows(read("latency,unit\n850,ms\n12,ms"), [850, 12])
    assert_rows(read("wait,unit\n90,min\n30,Minute(s)", unit="hours"), [1.5, 0.5])
    assert_rows(read("lower,upper,unit\n1,2,days\n2,5,hours", unit="h"), [24, 2], [48, 5])


def test_bands_with_gaps_in_two_columns():
    content = "lower,upper,count\n0,2,10\n3,5,8\n6,,5"
    assert "--resolution 1" in read_with_warnings(content)[1][0]
    assert_rows(read(content, resolution=1), [0, 2.5, 5.5], [2.5, 5.5, INF], [10, 8, 5])


def test_a_censored_time_among_bands_is_not_widened():
    sample = read("time,event\n0-2,1\n3-5,1\n6,1\n7,0", resolution=1)
    assert_rows(sample, [0, 2.5, 5.5, 7], [2.5, 5.5, 6.5, INF])


def test_marks():
    assert_rows(read(">60\n6+\n≥ 2\n<0.5\n3"), [60, 6, 2, 0, 3], [INF, INF, INF, 0.5, 3])
    assert_rows(read(column("30+ days", "<12h", "1d"), unit="days"), [30, 0, 1], [INF, 0.5, 1])
    assert_rows(read(column("6+", "6", "<2"), resolution=1), [6, 5.5, 0], [INF, 6.5, 2])
    assert_rows(read("time,event\n6+,0\n4,0\n3,1"), [6, 4, 3], [INF, INF, 3])


def test_a_left_censored_row_with_late_entry_ended_after_it():
    sample = read("time,entry\n<2,0.5\n3,0.5")
    assert_rows(sample, [0.5, 3], [2, 3])
    np.testing.assert_array_equal(sample.entry, [0.5, 0.5])


@pytest.mark.parametrize(
    ("cells", "options", "edges"),
    [
        (["0-2", "2-5", "5+"], {}, [0, 2, 5, INF]),
        (["under 2", "2 to 5", "5 or more"], {}, [0, 2, 5, INF]),
        (["(-0.001, 2.5]", "(2.5, 5.0]", "(5.0, inf]"], {}, [0, 2.5, 5, INF]),
        (["[0,200)", "[200,500)"], {}, [0, 200, 500]),
        (["0–30 min", "30min-1h", ">1h"], {"unit": "hours"}, [0, 0.5, 1, INF]),
        (["$0-$1,000", "$1,000-$5,000"], {}, [0, 1000, 5000]),
        (["0-2", "3-5", "6+"], {"resolution": 1}, [0, 2.5, 5.5, INF]),
        (["<1", "1", "2-5", ">5"], {"resolution": 1}, [0, 0.5, 1.5, 5.5, INF]),
    ],
)
def test_bands(cells, options, edges):
    assert_rows(read(column(*cells), **options), edges[:-1], edges[1:])


def test_intervals_that_are_no_bands_stay_as_written():
    assert_rows(read(column("3-7", "5-9", "12-20")), [3, 5, 12], [7, 9, 20])
    assert_rows(read(column("0-2", "2-5", "10-30")), [0, 2, 10], [2, 5, 30])
    assert_rows(read(column("0-2", "4-5"), resolution=0), [0, 4], [2, 5])


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (column("1h", "45"), {"unit": "min"}, "Line 3.*no unit"),
        (column("2 d", "3 months"), {}, "Line 3.*no fixed length"),
        (column("P1D", "P1M"), {}, "Line 3.*no fixed length"),
        (column("1d", "3M"), {}, "Line 3.*months, minutes or millions"),
        (column("1h", "-1 days +23:00:00"), {}, "Line 3.*negative"),
        (column("1h", "0:61:00"), {}, "Line 3.*not a number"),
        (column("1,500 s"), {}, "Line 2.*--decimal"),
        (column("€1.250", "€90"), {}, "Line 2.*--decimal"),
        (column("$5", "$6", "€5"), {}, "Line 4.*one unit"),
        (column("$5", "($6)"), {}, "Line 3.*negative"),
        (column("3.00", "(1,250.00)"), {}, "Line 3.*negative"),
        ("wait,unit\n2,months\n5,years", {}, "Line 2.*no fixed length"),
        (column("0-2 days", "3-5 days"), {"resolution": 1}, "--resolution 86400"),
        (column("$5"), {"unit": "days"}, "money"),
        (column("5"), {"unit": "months"}, "--unit"),
        (column("5", name="stay_days"), {"unit": "hours"}, "not convert"),
        (column("0-2", "3-5", "6+"), {}, "'0-2' and '3-5'.*--resolution 1"),
        (column("0-2", "2-5", "6-10"), {}, "'2-5' and '6-10'.*--resolution 1"),
        (column("0-2", "2-5"), {"resolution": 1}, "overlap"),
        (column("0-2", "5-3"), {}, "Line 3.*ends before"),
        ("wait\n3 02:00:00\n7 00:00:09", {}, "columns or days"),
        ("time,event\n6+,1\n3,1", {}, "Line 2.*event says"),
        ("time,entry\n2h,1\n3h,1", {}, "plain numbers.*--unit"),
        ("time,count\n2,5+\n3,1", {}, "Line 2.*mark"),
        ("time,entry\n<2,3\n5,1", {}, "Line 2.*entry"),
        ("latency,unit\n850,ms\n1,s\n2,moons", {}, "Line 4.*unit"),
    ],
)
def test_refusals(content, options, message):
    with pytest.raises(ValueError, match=message):
        read(content, **options)


@pytest.mark.parametrize("content", ["[1, {}]", '{{"time": 1}}\n{{"time": {}}}'])
def test_a_whole_number_too_large_for_a_float_is_refused_with_its_place(content):
    with pytest.raises(ValueError, match=r"(Row|Line) 2: the time is inf"):
        read(content.format(10**400))
