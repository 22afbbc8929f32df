import numpy as np
import pytest

import phjax as ph


@pytest.mark.parametrize(
    ("alpha", "matrix", "message"),
    [
        ([0.5, -0.1], -np.eye(2), r"alpha\[1\] is -0.1"),
        ([0.7, 0.7], -np.eye(2), "alpha sums to 1.4"),
        ([1, 0], [[-1, np.nan], [0, -1]], r"T\[0, 1\] is nan"),
        ([1, 0], [[-1, 0], [0, 0]], r"T\[1, 1\] is 0"),
        ([1, 0], [[-1, -0.5], [0, -1]], r"T\[0, 1\] is -0.5"),
        ([1, 0], [[-1, 2], [0, -1]], "Row 0 of T sums to 1"),
        ([1, 0], [[-1, 1], [1, -1]], "cannot be reached from phase 0"),
        ([1, 0], [[-1]], r"must have shape \(2, 2\)"),
        ([], [], "non-empty"),
        ([1, 0], [[-1], [0, 1]], "rectangular"),
    ],
)
def test_constructor_names_the_wrong_entry(alpha, matrix, message):
    with pytest.raises(ValueError, match=message):
        ph.PH(alpha, matrix)
