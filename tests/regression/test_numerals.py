import numpy as np
import pandas as pd
import pytest

import phjax as ph

TIMES = np.random.default_rng(0).exponential(size=120)
AMOUNTS = [f"{20.5 + i}" for i in range(20)]


def column(labels, mark=None):
    return [mark if mark and i % 40 == 7 else labels[i % len(labels)] for i in range(120)]


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (column(AMOUNTS, " "), "also ' ', first at index 7.*missing number"),
        (column(AMOUNTS, "<5"), "also '<5'"),
        (column([str(i) for i in range(20)], "?"), r"also '\?'"),
        (column(AMOUNTS), "numbers as text"),
        (column([f"{i}%" for i in range(20)]), "numbers as text"),
    ],
)
def test_amounts_in_text_are_refused(cells, message):
    with pytest.raises(ph.InputError, match=message):
        ph.regress(TIMES, {"x": cells}, order=1)


@pytest.mark.parametrize(
    "cells", [column(["0", "1"], "n/a"), column(["1", "2", "3"], "see note"), column(["0.5", "1"])]
)
def test_a_few_numbers_in_text_are_doubted(cells):
    with pytest.warns(ph.FitWarning, match="taken for a category"):
        ph.regress(TIMES, {"x": cells}, order=1)


@pytest.mark.parametrize(
    ("cells", "formula"),
    [
        (column(["1", "2", "3+"]), None),
        (column(["01", "02", "03"]), None),
        (column(["0", "1"], "n/a"), "C(x)"),
        (pd.Categorical(column(["0", "1"], "n/a")), None),
    ],
)
def test_labels_that_are_meant_pass_in_silence(cells, formula):
    assert len(ph.regress(TIMES, {"x": cells}, order=1, formula=formula).coefficients) == 2
