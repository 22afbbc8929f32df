import datetime
import zoneinfo

import numpy as np
import pytest
from tables import INF, assert_rows, read

import phjax as ph

START, END = datetime.datetime(2023, 2, 28, 9, 5), datetime.datetime(2023, 9, 3, 14, 35)
HOURS = (END - START) / datetime.timedelta(hours=1)


def spans(*rows, **options):
    lines = ["a;b", *(";".join(row) for row in rows)]
    return read("\n".join(lines), **{"start": "a", "end": "b", "unit": "hours"} | options)


@pytest.mark.parametrize(
    "layout",
    [
        "%Y-%m-%d %H:%M",
        "%Y-%m-%dT%H:%M:%S.%fZ",
        "%Y-%m-%d %H:%M:%S,%f",
        "%Y-%m-%d %H:%M:%S UTC",
        "%Y/%m/%d %H:%M:%S +0530",
        "%Y%m%dT%H%M%S",
        "%Y%m%d%H%M%S",
        "%Y%m%d%H%M",
        "%d.%m.%Y %H:%M",
        "%m/%d/%Y %I:%M:%S %p",
        "%m/%d/%y %I:%M%p",
        "%d-%b-%y %H:%M",
        "%d%b%Y:%H:%M:%S",
        "%d/%b/%Y:%H:%M:%S -0700",
        "%B %d, %Y at %I:%M %p",
        "%a, %d %b %Y %H:%M:%S GMT",
    ],
)
def test_layouts_need_no_flag(layout):
    assert_rows(spans([START.strftime(layout), END.strftime(layout)]), [HOURS])


def test_any_other_layout_takes_a_format():
    row = [START.ctime(), END.ctime()]
    with pytest.raises(ValueError, match="Line 2.*--date-format"):
        spans(row)
    assert_rows(spans(row, date_format="%a %b %d %H:%M:%S %Y"), [HOURS])


def test_one_row_anywhere_settles_day_and_month():
    rows = [["01/02/2023", "01/03/2023"]] * 3001
    with pytest.raises(ValueError, match="--date-format '%d/%m/%Y'.*'%m/%d/%Y'"):
        spans(*rows)
    assert spans(*rows, ["01/02/2023", "13/02/2023"]).times[0] == 28 * 24
    assert spans(*rows, ["01/02/2023", "02/13/2023"]).times[0] == 24
    assert spans(*rows[:1], date_format="mm/dd/yyyy").times[0] == 24
    assert spans(["1/2/2023 6:00", "01/03/2023"], date_format="%m/%d/%Y").times[0] == 18


def test_time_zones():
    paris = zoneinfo.ZoneInfo("Europe/Paris")
    start, end = (moment.replace(tzinfo=paris) for moment in (START, END))
    elapsed = [(end.timestamp() - start.timestamp()) / 3600]
    assert elapsed == [HOURS - 1]
    assert_rows(spans([start.isoformat(), end.isoformat()]), elapsed)
    assert_rows(spans([str(START), str(END)], timezone="Europe/Paris"), elapsed)
    assert_rows(spans([str(START), end.isoformat()], timezone="Europe/Paris"), elapsed)
    assert_rows(spans([f"{START} CET", f"{END} CEST"], timezone="Europe/Paris"), elapsed)
    assert_rows(spans([f"{START} Europe/Paris", f"{end}[Europe/Paris]"]), elapsed)


def test_abbreviations_settle_the_hour_that_comes_twice():
    row = ["2024-10-27 02:50 CEST", "2024-10-27 02:10 CET"]
    assert_rows(spans(row, timezone="Europe/Paris", unit="min"), [20])


def test_dates_of_digits_alone_keep_their_leading_zeros():
    assert_rows(
        read("a,b\n01122024,15122024", start=1, end=2, date_format="%d%m%Y", unit="d"), [14]
    )
    assert_rows(spans(["0115", "1205"], date_format="%H%M", unit="min"), [650])


def test_dates_and_times_in_separate_columns():
    content = "d1,t1,d2,t2\n2024-01-01,10:00,2024-01-02,11:00\n2024-01-03,09:00,,"
    options = {"until": "2024-01-04", "unit": "h"}
    with pytest.warns(ph.FitWarning, match=r"--start d1\+t1 --end d2\+t2"):
        read(content, start="d1", end="d2", **options)
    sample = read(content, start="d1+t1", end="d2+t2", **options)
    assert_rows(sample, [25, 15], [25, INF])
    assert sample.unused_columns == ()


def test_nanoseconds_survive():
    row = ["2024-01-01 10:00:00.999999999", "2024-01-01 10:00:01.000000002"]
    assert_rows(spans(row, unit="ns"), [3])


@pytest.mark.parametrize("no_end", ["", "NA", "NaT", "9999-12-31"])
@pytest.mark.parametrize(
    "until", ["2024-01-03", "03 Jan 2024", datetime.date(2024, 1, 3), np.datetime64("2024-01-03")]
)
def test_rows_with_no_end_are_censored(no_end, until):
    rows = ["2024-01-01", no_end], ["2024-01-01", "2024-01-02"]
    assert_rows(spans(*rows, until=until), [48, 24], [INF, 24])
    with pytest.raises(ValueError, match="Line 2.*--until"):
        spans(*rows, drop_missing=True)


def test_until_is_read_as_the_file_is():
    rows = ["13/01/2024", "14/01/2024"], ["01/02/2024", ""]
    assert_rows(spans(*rows, until="03/02/2024"), [24, 48], [24, INF])


def test_numbers_clocks_and_unix_times():
    assert_rows(spans(["1", "3.5"], ["2", ""], until=6, unit=None), [2.5, 4], [2.5, INF])
    assert_rows(spans(["08:15:00", "09:45:00"]), [1.5])
    assert_rows(spans(["20230228", "20230301"]), [24])
    rows = ["1700000000000", "1700003600000"], ["1700000000000", ""]
    assert_rows(spans(*rows, until="2023-11-15T00:13:20Z"), [1, 2], [1, INF])


def test_an_entry_and_an_event_beside_dates():
    content = "\n".join(
        [
            "born,joined,left,dead",
            "2000-01-01,2000-01-03,2000-01-11,1",
            "2000-01-05,2000-01-03,2000-01-11,0",
        ]
    )
    sample = read(content, start="born", end="left", entry="joined", event="dead", unit="days")
    assert_rows(sample, [10, 6], [10, INF])
    np.testing.assert_array_equal(sample.entry, [2, 0])


GOOD = ["2024-01-01", "2024-01-02"]


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        ([GOOD, GOOD[::-1]], {}, "Line 3.*before its start"),
        ([GOOD, ["2024-02-30", "2024-03-02"]], {}, "Line 3.*no date"),
        ([GOOD, ["2024-01-01", "today"]], {"date_format": "%Y-%m-%d"}, "Line 3.*no date"),
        ([GOOD, ["2024-01-01", "open"]], {"until": "2025-01-01"}, "Line 3.*no date"),
        ([GOOD, ["", "2024-03-02"]], {}, "Line 3.*start is missing"),
        ([GOOD, ["2024-01-05", ""]], {"until": "2024-01-03"}, "Line 3.*after --until"),
        ([GOOD], {"until": "soon"}, "--until is 'soon'"),
        ([GOOD], {"until": "01/02/2024"}, "--until is '01/02/2024'"),
        ([["2024-01-01 10:00Z", ""]], {"until": "2024-01-03"}, "--until.*--timezone"),
        ([["2024-01-01 10:00Z", "2024-01-01 12:00"]], {}, "Line 2.*--timezone"),
        ([["2024-01-01 10:00 CST", "2024-01-01 12:00 CST"]], {}, "Line 2.*--timezone"),
        ([["2024-10-27 02:30", "2024-10-28 02:30"]], {"timezone": "Europe/Paris"}, "twice"),
        ([["2024-01-05 10:00 EST", "2024-01-05 12:00 PST"]], {"timezone": "US/Eastern"}, "PST"),
        ([["01132024", "02052024"]], {}, "--date-format"),
        ([["0930", "1015"]], {}, "--date-format"),
        ([GOOD], {"timezone": "Paris"}, "--timezone takes"),
        ([["13/01/2024", "01/14/2024"]], {}, "Line 2.*--date-format"),
        ([GOOD], {"end": None}, "go together"),
        ([GOOD], {"start": None, "end": None, "time": "a"}, "dates.*--start and --end"),
    ],
)
def test_refusals(rows, options, message):
    with pytest.raises(ValueError, match=message):
        spans(*rows, **options)


ALIKE = [["2024-03-01 10:00", "2024-03-01 12:00"]] * 300


@pytest.mark.parametrize(
    ("end", "hours"),
    [
        ("2024-03-01T13:00", 3),
        ("2024-03-01 13:00:36", 3.01),
        ("2024-03-02", 14),
        (" 2024-03-01 13:00", 3),
        ("1 March 2024 13:00", 3),
        ("", 38),
        ("NA", 38),
    ],
)
def test_a_late_row_may_be_written_unlike_the_first(end, hours):
    sample = spans(*ALIKE, ["2024-03-01 10:00", end], until="2024-03-03")
    np.testing.assert_allclose(sample.times, [2] * 300 + [hours])


@pytest.mark.parametrize(
    "end", ["2024-02-30 13:00", "now", "2025", "2024-03-01 13:00Z", "2024-03-01 09:00", "二月"]
)
def test_a_faulty_late_row_is_quoted_as_it_is_written(end):
    with pytest.raises(ValueError, match=f"Line 302: the end in 'b' is '{end}'"):
        spans(*ALIKE, ["2024-03-01 10:00", end])
