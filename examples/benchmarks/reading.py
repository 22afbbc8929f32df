"""Reading a CSV file into a checked sample: numbers against NumPy, timestamps against pandas."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from common import lognormal, row, timed

import phjax as ph

LAYOUTS = ["%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M:%S%z", "%d/%m/%Y %H:%M"]


def numbers(path):
    row("rows", "columns", "read s", "loadtxt s", "ratio")
    for rows, header in [(10**6, "time"), (10**6, "time,event"), (10**7, "time")]:
        event = ",{}" * ("event" in header)
        lines = (f"{time:.6f}" + event.format(int(time < 3)) for time in lognormal(rows).tolist())
        path.write_text("\n".join([header, *lines]))
        ours = timed(ph.read, path, repeats=5)[0]
        theirs = timed(np.loadtxt, path, delimiter=",", skiprows=1, repeats=5)[0]
        row(rows, header, ours, theirs, ours / theirs)


def by_pandas(path, layout):
    frame = pd.read_csv(path)
    start, end = (pd.to_datetime(frame[name], format=layout, utc=True) for name in frame)
    return (end - start).dt.total_seconds()


def timestamps(path, rows=10**6):
    row("layout", "read s", "pandas s", "ratio")
    starts = np.random.default_rng(0).integers(1.6e9, 1.7e9, rows)
    seconds = {"start": starts, "end": starts + (3600 * lognormal(rows)).astype(int)}
    stamps = {name: pd.to_datetime(column, unit="s") for name, column in seconds.items()}
    for layout in LAYOUTS:
        written = layout.replace("%z", "+01:00")
        columns = [column.strftime(written) for column in stamps.values()]
        path.write_text("\n".join(["start,end", *map(",".join, zip(*columns, strict=True))]))
        ours, sample = timed(ph.read, path, repeats=3)
        theirs, lengths = timed(by_pandas, path, layout, repeats=3)
        np.testing.assert_allclose(sample.times, lengths)
        row(layout, ours, theirs, ours / theirs)


with tempfile.TemporaryDirectory() as folder:
    numbers(Path(folder) / "times.csv")
    timestamps(Path(folder) / "times.csv")
