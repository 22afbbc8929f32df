import pytest
from tables import INF, assert_rows, read, read_with_warnings

DATES = "2021-03-01,2021-03-04", "2021-03-02,2021-03-15"


@pytest.mark.parametrize(
    ("content", "used"),
    [
        ("policy_no,paid\n48211,$5\n50977,$7", "paid"),
        ("PatientID,stay\n48211,5\n50977,7", "stay"),
        ('Report\n""\nwait\n5\n7', "wait"),
        (",wait\n3,5\n9,7", "wait"),
        ("Unnamed: 0,value\n0,5\n1,7", "value"),
        ("run,value\n1,5\n2,7", "value"),
        ("day,minutes\n1,5\n2,7", "minutes"),
        ("date,value\n2021-03-01,5\n2021-03-02,7", "value"),
        ("time,latency\n2021-03-01 10:00,5\n2021-03-02 11:00,7", "latency"),
        ("address,value\n12 Main St,5\n3 High Rd,7", "value"),
        (f"opened,closed,duration\n{DATES[0]},5\n{DATES[1]},7", "duration"),
    ],
)
def test_a_column_is_used_if_no_other_could_be_meant(content, used):
    sample = read(content)
    assert_rows(sample, [5, 7])
    assert sample.columns == {"time": used}
    assert len(sample.unused_columns) == content.split("\n")[0].count(",")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("talk,rating\n00:02:23,3\n00:04:02,5", "'talk' holds durations; 'rating'.*--time"),
        ("stay,age\n3 Tage,81\n5 Tage,45", "'stay' holds quantities.*'age'"),
        ("wait,age\nshort,81\nlong,45", "'wait' holds text.*'age'"),
        ("stay,age\n" + ",81\n" * 300 + "3,45", "'stay', 'age'"),
        (f"in,out,age\n{DATES[0]},81\n{DATES[1]},45", "--start in --end out"),
        (f"in,out,age_years\n{DATES[0]},81\n{DATES[1]},45", "--start in --end out"),
        ("days,patients\n1,500\n2,300\n3,120", "'days', 'patients'.*--weights"),
        ("x,y\n1,500\n2,300\n3,120", "'x', 'y'.*--weights"),
        (",n\n1,500\n2,300\n3,120", "column 1, 'n'.*--weights"),
        ("id,note\n17,fast\n12,slow", "no column.*'id'"),
        ("n,note\n1,fast\n2,slow", "no column.*'n'"),
        ("time,latency\n1700000000,5\n1700000060,7", "when, not how long.*'latency'"),
        ("time,latency\n14:03:22,5\n14:03:29,7", "when, not how long.*'latency'"),
        ("duration,status\n0.1,200\n0.3,500", "--event-value.*--event none"),
        ("time,status\n1,F\n3,F", "--event-value"),
        ("name,time\na,1\nb,3\nAverage,2", "Line 4.*total"),
        ("time,name\n1,a\n3,b\n4,Total\n2,Mean", "total"),
        ("id,paid\na,1.5\nb,2.5\nc,4\n,8", "Line 5.*total"),
        ("name,paid\nAll,8\na,1.5\nb,2.5\nc,4", "Line 2.*total"),
        ("name,paid\na,1.5\nb,2.5\nTeam A Total,4\nc,7", "Line 4.*total"),
        ("cycle_number,temp\n1520,43\n18890,17", "'cycle_number', 'temp'"),
        ("wait,Count of ticket_id\n0,5\n1,40\n3,9", "--weights"),
        ("minutes\n#DIV/0!\n4\n5", "Line 2.*not a number"),
        ("minutes\nabout 3\n4\n5", "Line 2.*not a number"),
        ("name,days\nann,\nbo,4\ncy,5", "Line 2.*missing"),
        ("name,days\nann,pending\nbo,4\ncy,5", "Line 2.*'pending'"),
    ],
)
def test_otherwise_the_user_is_asked(content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_values_that_count_up_are_no_index_beside_counts():
    assert_rows(read("days,count\n1,50\n2,30\n3,12"), [1, 2, 3], weights=[50, 30, 12])


def test_columns_named_start_and_end():
    assert_rows(read(f"start_date,end_date\n{DATES[0]}\n{DATES[1]}", unit="days"), [3, 13])


def test_a_rating_of_average_is_no_total():
    assert_rows(read("rating,time\nGood,12\nPoor,30\nAverage,7"), [12, 30, 7])


def table(name, *cells):
    times = [5.5, 2.5, 9.5, 1.5, 7.5, 4.5]
    return "\n".join([f"time,{name}", *(f"{t},{c}" for t, c in zip(times, cells, strict=True))])


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (table("x", *"FFSSFS"), ["'x'", "F, S", "--event-value", "--event none"]),
        (table("x", *"122121"), ["'x'", "1, 2"]),
        (table("x", "", "*", "", "", "*", ""), ["'x'", "--event"]),
        (table("x", "died", "home", "moved", "other", "home", "left"), ["'x'", "--event"]),
        (table("outcome", *"ABCDEA"), ["'outcome'", "--event"]),
        (table("death", "", *(f"2020-01-0{day}" for day in range(1, 6))), ["'death'", "--event"]),
        ("time,x\n" + "1.5,1\n" * 900 + "2.5,0\n", ["'x'", "--event"]),
        (table("qty", 4, 9, 2, 40, 55, 7), ["'qty'", "--weights none"]),
        ("time,pumps\n1,9\n2,30\n5,14\n7,3", ["'pumps'", "--weights"]),
        (
            "q,time,x\n"
            + "".join(f"{q},{t},{9 * t + ord(q)}\n" for q in "ABCD" for t in (3, 1, 2)),
            ["'x'", "--weights"],
        ),
        ("time\n" + "1.5\n" * 10 + "15", ["Line 12", "total"]),
        ("paid,currency\n5,USD\n6,JPY", ["'currency'", "--by"]),
        ("Ward,2024\na,1.5\nb,3", ["2024", "heading"]),
        ("left,right,status\n2,3,1\n8,8,0", ["'status'", "--event"]),
        (table("wait", 4, 9, 2, 40, 55, 7), ["'time'", "'wait'", "--time"]),
        (f"in,out,los\n{DATES[0]},3\n{DATES[1]},13", ["'los'", "'out'", "--start"]),
    ],
)
def test_a_column_that_may_matter_is_named_in_one_warning(content, words):
    (message,) = read_with_warnings(content)[1]
    assert all(word in message for word in words), message


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (table("age", 61, 45, 50, 72, 38, 66), {}),
        (table("name", *"abcdef"), {}),
        (table("x", *"FFSSFS"), {"event": "none"}),
        (table("qty", 4, 9, 2, 40, 55, 7), {"weights": "none"}),
        (table("wait", 4, 9, 2, 40, 55, 7), {"time": "time"}),
        ("lower,upper,status\n2,3,1\n8,,0\n5,5,1", {}),
        ("time,x\n" + "1.5,0.5\n" * 300 + "".join(f"2.5,{x}.5\n" for x in range(9)), {}),
    ],
)
def test_and_no_other_is(content, options):
    assert read_with_warnings(content, **options)[1] == []


def test_any_coding_can_be_used():
    def ends(*cells, value):
        return read(table("x", *cells), event="x", event_value=value).event.tolist()

    assert ends(*"ABCABC", value="A,c") == [1, 0, 1, 1, 0, 1]
    assert ends("", "*", "", "", "*", "", value="*") == [0, 1, 0, 0, 1, 0]
    assert ends("", "*", "", "", "*", "", value="") == [1, 0, 1, 1, 0, 1]
    assert_rows(read("left,right,status\n2,3,1\n8,8,0", event="status"), [2, 8], [3, INF])
    with pytest.raises(ValueError, match="Line 2.*--entry and --time"):
        read("left,right,status\n2,3,0\n8,9,1", event="status")


def test_a_cutoff_column_is_used_or_named():
    content = "time,cutoff\n1.5,9.1\n2.5,7.3\n0.5,4.2\n3.1,8.8"
    assert "--cutoff none" in read_with_warnings(content)[1][0]
    assert not read_with_warnings(content, cutoff="none")[1]


@pytest.mark.parametrize(
    "rows",
    ["lower,upper,how\n1,2,a\n2,3,b\n3,,{}", "time,how\n1-2,a\n2-3,b\n3+,{}"],
)
@pytest.mark.parametrize("censored", ["", "0", "censored"])
def test_intervals_take_causes_with_no_event_column(rows, censored):
    sample = read(rows.format(censored), cause="how")
    assert_rows(sample, [1, 2, 3], [2, 3, INF])
    assert sample.causes == ("a", "b")


def test_an_interval_with_two_ends_needs_its_cause():
    with pytest.raises(ValueError, match="Line 3: the cause is empty, which marks censoring"):
        read("lower,upper,cause\n1,2,a\n2,3,\n2,4,b", cause="cause")


@pytest.mark.parametrize(("first", "causes"), [("-5", {-5, 3}), ("--5", {"--5", "3"})])
def test_causes_are_numbers_only_if_all_are_plain_whole_ones(first, causes):
    assert set(read(f"time,cause\n1,{first}\n2,3", cause="cause").causes) == causes
