"""Rows with covariates of every kind, for the tests of formulas."""

import numpy as np

_ROW = np.arange(60)
TIMES = 0.1 + _ROW * 17 % 23 / 5
COLUMNS = {
    "x": 0.5 + _ROW * 7 % 31 / 31,
    "y": np.sin(_ROW),
    "wait time": 1 + _ROW * 5 % 13 / 13,
    "wait_time": np.cos(3 * _ROW),
    "2nd": _ROW * 3 % 11 / 11,
    "ecog.score": _ROW % 4 * 1.0,
    "g": np.array(list("abc"))[_ROW % 3],
    "h": np.array(["u", "v"])[_ROW // 7 % 2],
    "1": np.sqrt(_ROW),
    "odd": np.array(["A", "__other__", "z"])[_ROW // 5 % 3],
}
