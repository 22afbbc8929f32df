import io
import zipfile

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from tables import assert_rows, read

import phjax as ph

TIMES, EVENTS = [3.5, 1234.25, 0.125, 17.0, 2.75], [1, 0, 1, 1, 0]


def npy(array):
    np.save(buffer := io.BytesIO(), array)
    return buffer.getvalue()


@given(
    marks=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", " ,", "|.", ",,"]),
    encoding=st.sampled_from(
        ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252", "mac-roman"]
    ),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    title=st.sampled_from(
        [[], ["Durées de séjour"], ["Export 2024, ward 7", ""], ["# made by hand"]]
    ),
    names=st.sampled_from([("time", "event"), (" Time ", "EVENT"), ("Duration", "status")]),
    flags=st.sampled_from([("0", "1"), ("FALSE", "TRUE"), ("no", "Yes"), ("0.0", "1.0")]),
    quoted=st.booleans(),
    row_names=st.sampled_from([None, "csv", "table"]),
    blank=st.sampled_from([None, "", "delimiters"]),
    censored=st.booleans(),
)
@settings(max_examples=600)
def test_any_way_of_saving_gives_the_same_sample(
    marks, encoding, newline, title, names, flags, quoted, row_names, blank, censored
):
    delimiter, decimal = marks
    width = 1 + censored
    rows = [
        list(names),
        *([str(t).replace(".", decimal), flags[e]] for t, e in zip(TIMES, EVENTS, strict=True)),
    ]
    rows = [
        [f'"{cell}"' if quoted or delimiter in cell else cell for cell in row[:width]]
        for row in rows
    ]
    if row_names:
        rows = [
            ['""'] * (row_names == "csv") + rows[0],
            *([f'"{i}"', *row] for i, row in enumerate(rows[1:], 1)),
        ]
    lines = [delimiter.join(row) for row in rows]
    if blank is not None:
        lines.insert(3, delimiter * (len(rows[1]) - 1) * bool(blank))
    sample = read(newline.join([*title, *lines, ""]).encode(encoding))
    assert_rows(sample, TIMES, np.where(EVENTS, TIMES, np.inf) if censored else TIMES)


@pytest.mark.parametrize(
    ("content", "options", "times"),
    [
        ("3.5\n2\n1e-3", {}, [3.5, 2, 0.001]),
        ("7\n", {}, [7]),
        ("2024\n2024-03-05\ntime\n7\n", {}, [7]),
        ("# age time\n5 1.5\n# checked\n6 2\n", {}, [1.5, 2]),
        ("name,time\n# 1,1.5\n# 2,2\n", {}, [1.5, 2]),
        ("name,time\nward 1,1.5\nward 2,2\n", {}, [1.5, 2]),
        ("age, time\n5, 1.5\n6, 2\n", {}, [1.5, 2]),
        ("  3.5  \n\n 2\n", {}, [3.5, 2]),
        ("minutes\n3.5\n2\n", {}, [3.5, 2]),
        ("Waiting time in ward 3\n3.5\n2\n", {}, [3.5, 2]),
        ("name,days\nann,3\nbo,4\n", {}, [3, 4]),
        ("id,days\n17,3\n12,4\n", {}, [3, 4]),
        ("a,b\n5,3\n6,4\n", {"time": "B"}, [3, 4]),
        ("5,3\n6,4\n", {"time": 2}, [3, 4]),
        ("5,3\n6,4\n", {"decimal": ","}, [5.3, 6.4]),
        ("time\n5,3\n6\n", {}, [5.3, 6]),
        ('time\n"1,234"\n"2,000"\n', {"decimal": "."}, [1234, 2000]),
        ("time\n1,234\n2,000\n", {"decimal": ","}, [1.234, 2]),
        ('time\n"1,234.5"\n7\n', {}, [1234.5, 7]),
        ("n;time\nx;1.234,5\ny;1 000,25\n", {}, [1234.5, 1000.25]),
        ("sep=;\nname;time\na;1,5\n", {}, [1.5]),
        ("time,\n1.5,\n2,\n", {}, [1.5, 2]),
        ('note,time\n"two\nlines",1.5\nx,2\n', {}, [1.5, 2]),
        ("time\n1\nNA\n3\n", {"drop_missing": True}, [1, 3]),
    ],
)
@pytest.mark.filterwarnings("ignore:Rows with missing values were left out")
def test_times(content, options, times):
    assert_rows(read(content, **options), times)


@pytest.mark.parametrize("open_end", ["", "NA", "Inf", "inf", "∞"])
def test_open_upper_bounds(open_end):
    assert_rows(read(f"lower,upper,count\n0,5,2\n5,{open_end},3\n"), [0, 5], [5, np.inf], [2, 3])


def test_event_codes_named_by_the_user():
    assert_rows(read("time,status\n1,1\n2,2\n", event_value=2), [1, 2], [np.inf, 2])
    assert_rows(
        read("time,censored\n1,1\n2,0\n", event="censored", event_value=0), [1, 2], [np.inf, 2]
    )


@pytest.mark.filterwarnings("ignore:The file ends in -1")
def test_empht_samples():
    assert_rows(read("1.5e+00 2.0e+00 \n3.0e+00 1.0e+00 \n-1"), [1.5, 3], weights=[2, 1])
    assert_rows(read("1 2.5\n0 3\n2 1 4\n-1\n"), [2.5, 3, 1], [2.5, np.inf, 4])
    assert_rows(read("1 2.5 7\n2 1 4 3\n-1\n"), [2.5, 1], [2.5, 4], [7, 3])
    assert_rows(read("4 5 6 -1", empht="times"), [4, 5, 6])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a,b\n5,3\n6,4\n", "Line 1.*several numeric columns.*--time"),
        ("5.5 1\n6 0\n", "several numeric columns.*--time"),
        ("5,3\n6,4\n", "Line 1.*--decimal"),
        ('time\n12\n"1,234"\n', "Line 3.*'1,234'.*--decimal"),
        ("time\n12\n1,234\n", "Line 3.*'1,234'.*--decimal"),
        ("time;event\n1.234;1\n700;0\n", "Line 2.*--decimal"),
        ("time;event\n1.5;1\n2,5;0\n", "--decimal"),
        ("time\n1 234\n1 500\n2 100\n", "thousands"),
        ("time,event\n1,1\n\n2,2\n", "Line 4.*coded 1, 2.*--event-value"),
        ("time,event\n1,1\n,1\n", "Line 3.*missing.*--drop-missing"),
        ("time,event\n1,1\n2,\n", "Line 3.*event is missing"),
        ('time\n1\n""\n2\n', "Line 3.*missing"),
        ("NA\n1\n2\n", "Line 1.*missing"),
        ("time\n1\n#N/A\n", "Line 3.*missing"),
        ("title\ntime\n1\n\n-2\n", "Line 5.*negative"),
        ("time\n1\ninf\n", "Line 3.*infinite"),
        ("3.5x\n1\n2\n", "Line 1.*not a number"),
        ("time\nabc\n1\n2\n", "Line 2.*not a number"),
        ("time\n1_0\n2\n", "Line 2.*not a number"),
        ("time\n1:30\n2:00\n", "Line 2.*--clock mm:ss"),
        ("lower,upper\n1,2\n4,3\n", "Line 3.*less than lower"),
        ("time,event\n1,1\n2,1,5\n3,1\n", "Line 3 has 3 values"),
        ("name,time\na,1\nb,2\nTotal,3\n", "Line 4.*total"),
        ('name,time\n"a,1\nb,2\nc",3\nd,4\n', "Line 2.*quotation"),
        ("time,censored\n1,1\n2,0\n", "--event-value 0"),
        ("time,weight,age\n1,70,50\n2,80,60\n", "--weights none"),
        ("time,time\n1,2\n", "position"),
        ("time\n", "no rows"),
        ("", "no rows"),
        (b"\x1f\x8b\x08\x00\x00\x01binary", "not text"),
        (b"PK\x03\x04broken", "workbook"),
        (b"\x93NUMPY\x01\x00broken", "damaged"),
    ],
)
def test_what_is_ambiguous_or_wrong_names_the_line_and_the_flag(content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_rows_left_out_and_possible_censoring_are_never_silent():
    with pytest.warns(ph.FitWarning, match="left out: 1, the first on line 3"):
        read("time\n1\nNA\n", drop_missing=True)
    with pytest.warns(ph.FitWarning, match="'dead' was ignored"):
        read("time,dead\n1,0\n2,1\n")


def test_a_fault_far_beyond_the_head_of_the_file():
    with pytest.raises(ValueError, match="Line 5002.*'1,5'"):
        read("time\n" + "2.5\n" * 5000 + '"1,5"\n')


def test_npy_files():
    assert_rows(read(npy(np.float32(TIMES))), TIMES)
    assert_rows(read(npy(np.column_stack([EVENTS, TIMES])), time=2, event="none"), TIMES)
    assert_rows(
        read(npy(np.rec.fromarrays([[1.5, 2], [True, False]], names="time,event"))),
        [1.5, 2],
        [1.5, np.inf],
    )
    assert_rows(read(npy(np.array([1, 2], "m8[m]"))), [60, 120])
    with pytest.raises(ValueError, match="Python objects"):
        read(npy(np.array([{}, 1.0])))
    with pytest.raises(ValueError, match="damaged"):
        read(npy(np.ones(10)).replace(b"(10,), }          ", b"(99999999999,), } "))


def test_workbooks():
    book = openpyxl.Workbook()
    for row in (["Ward 7"], [], ["Time", "Event"], *zip(TIMES, map(bool, EVENTS), strict=True)):
        book.active.append(row)
    book.create_sheet("empty")
    book.save(buffer := io.BytesIO())
    assert_rows(read(buffer.getvalue()), TIMES, np.where(EVENTS, TIMES, np.inf))
    book["empty"].append([9.0])
    book.save(buffer := io.BytesIO())
    with pytest.raises(ValueError, match="--sheet"):
        read(buffer.getvalue())
    assert_rows(read(buffer.getvalue(), sheet="empty"), [9])


def test_limits_are_refused_quickly(tmp_path):
    with open(tmp_path / "huge.csv", "wb") as file:
        file.truncate(2**30 + 1)
    with pytest.raises(ValueError, match="limit of 1,024 MiB"):
        ph.read(tmp_path / "huge.csv")
    with pytest.raises(ValueError, match="50,000,000"):
        ph.Sample(np.broadcast_to(1.0, 10**9))
    with pytest.raises(ValueError, match="million characters"):
        read("1," * 10**6)
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        archive.writestr("[Content_Types].xml", "x")
        archive.infolist()[0].file_size = 2**30
    with pytest.raises(ValueError, match="unpacks to more than"):
        read(buffer.getvalue())
