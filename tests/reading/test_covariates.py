import io

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from tables import INF, assert_rows, read, read_with_warnings

from phjax._errors import InputError
from phjax._reading.options import Options, as_labels
from phjax._reading.read import read_groups

LEVELS, DOSES = ["low", "NA", "high"], ["high", "low", None, "NA"]
TYPED = pd.DataFrame({"time": [1.0, 2, 3, 4], "x": pd.Categorical(DOSES, LEVELS, ordered=True)})
ENUM = pl.DataFrame({"time": [1.0, 2, 3, 4], "x": pl.Series(DOSES, dtype=pl.Enum(LEVELS))})


def table(*cells):
    return "time;x\n" + "".join(f"{i + 0.5};{cell}\n" for i, cell in enumerate(cells))


def covariate(*cells, choice="x"):
    return read(table(*cells), covariates=[choice]).covariates["x"].tolist()


def polars_parquet(frame):
    frame.write_parquet(buffer := io.BytesIO())
    return buffer.getvalue()


@pytest.mark.parametrize(
    "source",
    [
        TYPED,
        TYPED.to_parquet(),
        TYPED.to_parquet(row_group_size=1),
        pa.table(TYPED).to_pandas(types_mapper=pd.ArrowDtype),
        ENUM,
        polars_parquet(ENUM),
    ],
    ids=["pandas", "parquet", "row groups", "arrow", "polars", "parquet from polars"],
)
def test_levels_keep_their_order(source):
    with pytest.raises(InputError, match="Row 3.*missing"):
        read(source, covariates="x")
    sample, _ = read_with_warnings(source, covariates="x", drop_missing=True)
    assert list(sample.covariates["x"]) == ["high", "low", "NA"]
    assert list(sample.covariates["x"].categories) == LEVELS


def test_levels_that_are_numbers_stay_levels_in_every_group():
    sites = pd.Categorical([10, 30, 20, 10], [30, 10, 20])
    frame = pd.DataFrame({"time": [1.0, 2, 3, 4], "x": sites, "g": list("aabb")})
    for source, levels in ((frame, [30, 10, 20]), (io.BytesIO(frame.to_parquet()), [10, 20, 30])):
        groups, _ = read_groups(source, "g", Options(covariates="x"))
        assert [list(group.covariates["x"]) for group in groups.values()] == [[10, 30], [20, 10]]
        assert list(groups["b"].covariates["x"].categories) == levels


def test_a_polars_categorical_of_digits_is_sorted_labels():
    frame = pl.DataFrame({"time": [1.0, 2], "x": pl.Series(["2", "1"], dtype=pl.Categorical)})
    for source in (frame, polars_parquet(frame)):
        kept = read(source, covariates="x").covariates["x"]
        assert list(kept) == ["2", "1"] and list(kept.categories) == ["1", "2"]


@pytest.mark.parametrize(
    ("cells", "right"),
    [
        (["18.2%", "7 %", "-1%", "0"], [18.2, 7, -1, 0]),
        (["18,2 %", "7%"], [18.2, 7]),
        (["%18", "%7"], [18, 7]),
        (["0-10%", "10-20%"], ["0-10%", "10-20%"]),
        (["100% cotton", "wool"], ["100% cotton", "wool"]),
        (["0", "1-2", "3+", "1-2"], ["0", "1-2", "3+", "1-2"]),
        (["10mg", "20mg"], ["10mg", "20mg"]),
        (["-1 days +23:55:00", "0 days 00:10:00", "-2 days"], [-300, 600, -172800]),
        (["-1 day, 23:55:00", "-2 days, 0:00:01"], [-300, -172799]),
        (["-1.02:00:00", "-00:05:00", "-1h 30m"], [-93600, -300, -5400]),
    ],
)
def test_what_cells_become(cells, right):
    assert covariate(*cells) == right


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ([7, 8, "?", 9], "Line 4.*missing.*--drop-missing"),
        ([7, 8, "n/a", 9], "Line 4.*missing.*--drop-missing"),
        ([7, 8, "<5", 9], r"Line 4.*'<5'.*no single number.*C\(\)"),
        ([7, 8, "<0", 9], "Line 4.*'<0'"),
        ([7, 8, "unknown", 9], r"Line 4.*'unknown'.*C\(\)"),
        ([*range(6, 20), *["<5"] * 30], "Line 16.*'<5'"),
        ([*range(6, 20), *["not tested"] * 300], "Line 16.*'not tested'"),
        ([f"{kilos} kg" for kilos in range(60, 80)], "Line 2.*'60 kg'.*heading"),
        (["18%", "0.2", "7%"], "Line 3.*'0.2'.*percentages"),
        (["18%", "<5%", "7%"], "Line 3.*'<5%'"),
        (["1 days 02:00:00", "2 days", "-1 02:00:00"], "Line 4.*minus"),
    ],
)
def test_marks_among_numbers_are_refused(cells, message):
    with pytest.raises(InputError, match=message):
        covariate(*cells)


@pytest.mark.parametrize(
    ("cells", "right"),
    [
        (["1", "2", "3+"], ["1", "2", "3+"]),
        (["1.1", "1.10", "2"], ["1.1", "1.10", "2"]),
        (["01", "1"], ["01", "1"]),
        (["5%", "10%"], ["5%", "10%"]),
        (["2024-01-01", "2024-02-01"], ["2024-01-01", "2024-02-01"]),
        (["10", "2.5", "10.0"], [10, 2.5, 10]),
    ],
)
def test_columns_that_are_declared_labels(cells, right):
    assert covariate(*cells, choice=as_labels("x")) == right


def kept(sample):
    return {name: values.tolist() for name, values in sample.covariates.items()}


def test_no_covariate_vanishes():
    twice = "time,x,x\n1.5,7,8\n2.5,9,4"
    assert kept(read(twice, covariates=[2, 3])) == {"x (column 2)": [7, 9], "x (column 3)": [8, 4]}
    with pytest.raises(InputError, match="several columns are named 'x'"):
        read(twice, covariates="x")
    with pytest.raises(InputError, match="twice"):
        read(twice, covariates=[2, 2])
    frame = pd.DataFrame({"time": [1.5, 2.5], "None": [7, 9]})
    assert kept(read(frame, covariates="None")) == {"None": [7, 9]}
    assert kept(read("time\n1.5\n2.5", covariates="none")) == {}


def test_names_that_are_whole_numbers():
    frame = pd.DataFrame({"time": [1.5, 2.5], 2019: [7.5, 9], 2: [8.5, 4]})
    assert kept(read(frame, covariates=[2019, "2"])) == {"2019": [7.5, 9], "2": [8.5, 4]}
    with pytest.raises(InputError, match="that name, or the one in that position"):
        read(frame, covariates=[2])
    sample, (warning,) = read_with_warnings(pd.DataFrame([[1.5, 7.5], [2.5, 9.5]]), time=1)
    assert_rows(sample, [1.5, 2.5])
    assert "the frame calls 0" in warning


def test_a_covariate_with_another_role():
    text = "time,age,status\n70,60,1\n80,65,0"
    sample = read(text, entry="age", covariates="age")
    assert sample.entry.tolist() == kept(sample)["age"] == [60, 65]
    with pytest.raises(InputError, match="'time' is the --time"):
        read(text, time="time", covariates="time")
    assert "--event status" in read_with_warnings(text, covariates="age,status")[1][0]
    assert read_with_warnings(text, covariates="age,status", event="none")[1] == []


def test_a_body_weight_is_no_count():
    text = "time,weight,arm\n1.5,76,0\n2.5,83,1\n4,102,0"
    with pytest.raises(InputError, match="--weights weight or --weights none"):
        read(text, covariates="arm")
    assert read(text, covariates="arm,weight").weights is None
    assert "body weight" in read_with_warnings("time,weight\n1.5,76\n2.5,83")[1][0]
    assert read_with_warnings("time,weight\n1.5,12\n2.5,1")[1] == []
    assert read_with_warnings("1.5 2\n3 4\n-1", empht="weighted")[1] == []


def test_start_and_stop_rows_point_to_entry():
    text, flags = "id,start,stop,event\n1,5,9,1\n2,0,4,1\n1,0,5,0", "--entry start --time stop"
    for options in ({}, {"start": "start", "end": "stop"}):
        with pytest.raises(InputError, match=flags):
            read(text, **options)
    assert flags in read_with_warnings(text, time="stop")[1][0]
    assert "--entry start --time time" in read_with_warnings(text.replace("stop", "time"))[1][0]
    late = read_with_warnings("start,stop,event\n60,70,1\n55,80,0", start="start", end="stop")
    assert flags in late[1][0]
    assert_rows(read(text, start="start", end="stop", entry="none"), [4, 4, 5], [4, 4, INF])
    np.testing.assert_array_equal(read(text, entry="start", time="stop").entry, [5, 0, 0])


def test_labels_that_look_like_lengths_of_time_are_doubted():
    with pytest.warns(UserWarning, match="'race' was read as lengths of time"):
        read("time,race\n10.2,100m\n21.5,200m\n", covariates="race")


def test_a_header_may_hold_a_whole_number():
    sample = read("time,event,2020\n1.5,1,7\n2.5,0,9\n3.5,1,8\n", covariates=["2020"])
    assert sample.times.tolist() == [1.5, 2.5, 3.5]
    assert sample.covariates["2020"].tolist() == [7, 9, 8]
