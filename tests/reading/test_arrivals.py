import io

import pytest

import phjax as ph


def read(text, **options):
    return ph.arrivals.read(io.StringIO(text), **options)


@pytest.mark.parametrize(
    ("text", "options", "gaps"),
    [
        ("0.5\n2\n0.25", {}, [0.5, 2, 0.25]),
        ("size,interarrival_s\n9,0.5\n4,2", {}, [0.5, 2]),
        ("gap;x\n0,5;a\n2,25;b", {}, [0.5, 2.25]),
        ("wait\n90s\n1h", {"unit": "minutes"}, [1.5, 60]),
        ("time\n" + "\n".join(str(k * k) for k in range(10)), {}, list(range(1, 18, 2))),
        ("time\n" + "\n".join(str(k * k) for k in range(9, -1, -1)), {}, list(range(1, 18, 2))),
        ("id,at\n1,2024-03-05 14:30\n2,2024-03-05 14:29", {}, [60]),
        ("t,x\n1709649000000000001,3\n1709649000000000004,1", {"timestamp": "t"}, [3e-9]),
        ("d,t\n2024-03-05,23:59\n2024-03-06,00:01", {"timestamp": "d+t"}, [120]),
        ("ts\n2024-03-31 01:30\n2024-03-31 03:30", {"timezone": "Europe/Paris"}, [3600]),
        ("day,ts\na,1\nb,5\na,3\nb,6", {"sequence": "day"}, [2, 1]),
    ],
)
def test_gaps_and_timestamps(text, options, gaps):
    assert read(text, **options).gaps.tolist() == pytest.approx(gaps, rel=1e-12)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("count,width\n3,60\n0,60", {}),
        ("3\n0", {"width": 60}),
        ("minute,calls\n2024-03-05 14:31,0\n2024-03-05 14:30,3", {}),
    ],
)
def test_counts(text, options):
    counts = read(text, **options)
    assert counts.numbers.tolist() == [3, 0] and counts.width == 60


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("a,b\n1.5,2.5\n3.5,0.5", {}, "any of 'a', 'b'. Name the column"),
        ("ts,n\n0,1\n4,2\n8,0\n9,3", {}, "Line 5.*--counts none"),
        ("at,calls\n2024-03-05,3\n2024-03-06,1", {"timestamp": "at"}, "--counts none"),
        ("gap\n1\n0\n2", {}, "Line 3.*--counts.*--resolution"),
        ("ts\n5\n7\n5", {}, "Line 4.*may be 2, with --resolution"),
        ("gap,x\n1,a\n,b", {}, "Line 3.*--drop-missing"),
        ("gap\n1\n>2", {}, "Line 3.*not one exact number"),
        ("gap_ms\n300\n100", {"unit": "seconds"}, "heading says milliseconds"),
        ("timestamp\n3\n10", {"width": 60}, "leave --width out"),
        ("day,ts\na,1\n,5\na,3", {"sequence": "day"}, "Line 3.*sequence is unknown"),
        ("created\n" + "\n".join("3141592653589"), {}, "Name the column"),
        ("x\n1.5\n2.5", {"gaps": "none"}, "No column is left"),
        ("minute,sales\n2024-03-05 14:30,3\n2024-03-05 14:31,0", {}, "Line"),
        ("count\n1\n2", {}, "give --width"),
        ("count\n1\n2.5", {"width": 1}, "Line 3.*no number of arrivals"),
        ("ts,n\n0,1\n1,2\n2,0\n4,3", {"counts": "n"}, "Line 5.*add them with 0"),
        ("count,width\n3,60\n0,60\n1,30", {}, "Line 4.*must be equal"),
    ],
)
def test_a_doubt_names_its_line_and_its_flag(text, options, message):
    with pytest.raises(ph.InputError, match=message):
        read(text, **options)


def test_a_dropped_row_cuts_the_sequence():
    with pytest.warns(ph.FitWarning, match="left out: 1, the first on line 4"):
        assert read("gap,x\n1,a\n2,a\nNA,b\n3,c", drop_missing=True).lengths == (2, 1)
    with pytest.warns(ph.FitWarning, match="intervals are missing"):
        assert read("ts,n\n0,1\n1,2\n2,0\n4,3", counts="n", drop_missing=True).lengths == (3, 1)
