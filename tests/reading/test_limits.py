import io
import json
import tracemalloc

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import parquet
from tables import assert_rows, read, with_markup, workbook

from phjax._errors import InputError
from phjax._reading.formats import sources, workbooks

LIMIT, ROWS = 2**20, 4000
TIMES = np.arange(ROWS) % 50 + 0.5
ALONE = {"time": "time", "event": "none", "weights": "none"}


def as_parquet(columns, **settings):
    parquet.write_table(pa.table(columns), buffer := io.BytesIO(), compression="zstd", **settings)
    return buffer.getvalue()


@pytest.fixture
def small_limit(monkeypatch):
    monkeypatch.setattr(sources, "MAX_FILE_BYTES", LIMIT)


@pytest.fixture
def arrow_memory():
    """Counts what pyarrow allocates during one test."""
    usual = pa.default_memory_pool()
    POOLS.append(pa.proxy_memory_pool(usual))
    pa.set_memory_pool(POOLS[-1])
    yield POOLS[-1]
    pa.set_memory_pool(usual)


# A pool must outlive every buffer that it has given out.
POOLS = []
LONG = "x" * 5000
BULKY = {
    "dictionary": lambda: ([LONG] * ROWS, {}),
    "categorical": lambda: (pa.array([LONG] * ROWS).dictionary_encode(), {}),
    "second version": lambda: ([LONG] * ROWS, {"data_page_version": "2.0"}),
    "plain": lambda: ([LONG] * ROWS, {"use_dictionary": False, "row_group_size": 20}),
    "delta": lambda: (
        [f"{LONG}{i}" for i in range(ROWS)],
        {"use_dictionary": False, "column_encoding": {"note": "DELTA_BYTE_ARRAY"}},
    ),
    "fixed size": lambda: (pa.array([LONG.encode()] * ROWS, pa.binary(len(LONG))), {}),
    "struct": lambda: ([{"a": 1, "b": LONG}] * ROWS, {}),
    "one long list": lambda: ([[0] * 2_000_000] + [[]] * (ROWS - 1), {}),
    "list of texts": lambda: ([[LONG] * ROWS] + [[]] * (ROWS - 1), {}),
}


@pytest.mark.parametrize("kind", BULKY)
def test_a_parquet_column_that_unpacks_large_is_never_unpacked(kind, small_limit, request):
    note, settings = BULKY[kind]()
    content = as_parquet({"note": note, "time": TIMES}, **settings)
    assert len(content) < LIMIT
    memory = request.getfixturevalue("arrow_memory")
    assert_rows(read(content), TIMES)
    with pytest.raises(InputError, match="'note', the file unpacks to more than .* 1 MiB"):
        read(content, covariates="note")
    assert 0 < memory.max_memory() < 2 * LIMIT


def test_long_texts_after_short_ones_are_measured(small_limit):
    content = as_parquet({"time": ["1"] * 300 + [LONG] * ROWS})
    with pytest.raises(InputError, match="'time', the file unpacks"):
        read(content)


def test_narrow_and_unused_parquet_columns_are_not_called_large(small_limit):
    flags = {f"c{i}": np.zeros(ROWS, bool) for i in range(100)}
    assert_rows(read(as_parquet({"time": TIMES} | flags)), TIMES)
    wide = as_parquet({"time": TIMES} | {name: np.zeros(ROWS) for name in flags})
    assert_rows(read(wide, **ALONE), TIMES)
    with pytest.raises(InputError, match="unpacks to more.*--event"):
        read(wide)
    blank = {name: pa.nulls(ROWS) for name in flags} | {"late": [None] * (ROWS - 1) + [1.5]}
    assert read(as_parquet({"time": TIMES} | blank), **ALONE).unused_columns == ("late",)
    names = [f"name {i % 2000}" for i in range(ROWS)]
    sample = read(as_parquet({"time": TIMES, "who": names}), covariates="who")
    assert sample.covariates["who"].tolist() == names


@pytest.mark.parametrize(
    "frame",
    [
        pd.Series([3, 3, 1]).value_counts().to_frame(),
        pd.DataFrame({"count": [5, 3, 2]}, pd.RangeIndex(1, 4, name="time")),
        pd.DataFrame({"wait": [1.5, 2.5]}, [7.5, 9.5]),
        pd.DataFrame({"id": ["a", "b"], "wait": [1.5, 2.5]}).set_index("id"),
        pd.DataFrame([1.5, 2.5]),
        pd.DataFrame({"time": pd.interval_range(0, 3)}),
    ],
)
def test_a_parquet_file_reads_as_the_frame_that_it_holds(frame):
    stored, held = read(frame.to_parquet(row_group_size=1)), read(frame)
    assert repr(stored) == repr(held)
    np.testing.assert_array_equal(stored.times, held.times)


def test_a_total_is_found_in_the_last_row_group():
    columns = {"who": ["a"] * ROWS + ["Total"], "time": [*TIMES, TIMES.sum()]}
    with pytest.raises(InputError, match=f"Row {ROWS + 1} looks like a total"):
        read(as_parquet(columns, row_group_size=1000), **ALONE)


def peak_bytes(call):
    call()
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def with_notes(*places):
    def edit(book):
        for place in places:
            book.active[place] = "note"

    return workbook(["time"], *([time] for time in TIMES[:300]), edit=edit)


@pytest.mark.parametrize(
    "content",
    [
        lambda: with_notes("XFD2"),
        lambda: with_notes(*(f"XFD{line}" for line in range(1, 300))),
        lambda: with_markup(with_notes("B2"), b'ref="A1:B301"', b'ref="A1:XFD1048576"'),
        lambda: with_markup(with_notes("B2"), b'ref="A1:B301"', b'ref="A1:A2"'),
        lambda: with_markup(
            with_notes("XFD2"),
            b"</sheetData>",
            b'</sheetData><mergeCells><mergeCell ref="XFA3:XFD1048576"/></mergeCells>',
        ),
    ],
)
def test_far_cells_of_a_workbook_cost_no_more_than_near_ones(content):
    far, near = content(), with_notes("B2")
    assert_rows(read(far, **ALONE), TIMES[:300])
    assert peak_bytes(lambda: read(far, **ALONE)) < 2 * peak_bytes(lambda: read(near, **ALONE))


def test_far_cells_keep_their_places():
    content = workbook(["x", *[None] * 98, "y"], [1.5, *[None] * 98, 7], [2.5, *[None] * 98, 9])
    assert_rows(read(content, time=100, weights="none"), [7, 9])
    assert read(with_notes("XFD2"), **ALONE).unused_columns == ("column 16384",)
    with pytest.raises(InputError, match="Line 1048576.*missing"):
        read(with_notes("XFD1048576"), **ALONE)


def test_rows_stored_out_of_order_are_kept():
    content = with_markup(workbook(["time"], [1], [2], [3]), b'r="2"><c r="A2"', b'r="9"><c r="A9"')
    assert_rows(read(content), [2, 3, 1])


def test_a_workbook_that_would_grow_is_refused(monkeypatch):
    monkeypatch.setattr(workbooks, "_MOST_EMPTY_CELLS", 1000)
    with pytest.raises(InputError, match="scattered over 301 rows"):
        read(with_notes("C2", "E3", "G4", "I5"))
    overlapping = "".join(f'<mergeCell ref="A2:B{line}"/>' for line in range(200, 300))
    markup = f"</sheetData><mergeCells>{overlapping}</mergeCells>".encode()
    with pytest.raises(InputError, match="merged cells overlap"):
        read(with_markup(with_notes("B2"), b"</sheetData>", markup))


def test_json_with_a_new_key_in_each_row_is_refused(small_limit):
    rows = [{"time": 1, f"key {i % 500}": 1} for i in range(ROWS)]
    with pytest.raises(InputError, match="more than 32 keys"):
        read(json.dumps(rows))


def test_json_that_would_grow_as_it_is_parsed_is_refused(small_limit):
    with pytest.raises(InputError, match="too many values"):
        read("[" + "[]," * (LIMIT // 4) + "[]]")
    with pytest.raises(InputError, match="too long"):
        read(json.dumps({"time": 1, "k" * 10_000: {"a": 1, "b": 2}}))
