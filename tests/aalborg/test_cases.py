import numpy as np
import pytest

import phjax as ph
from phjax._durations.targets.base import view_of


@pytest.mark.parametrize(
    ("name", "moments"),
    {
        "W1": (0.90216, 1.18613, 1.97406),
        "W2": (1.97407, 20.974924, 430.16871),
        "L1": (0.93382, 8.61377, 185.52266),
        "L2": (0.99618, 1.81672, 5.4754),
        "L3": (0.99987, 1.04018, 1.1256),
        "U1": (0.5, 0.33333, 0.24999),
        "U2": (1.5, 2.33333, 3.74999),
        "ME": (1.04721, 2.01987, 5.7711),
        "SE": (1.49827, 3.47191, 10.65516),
    }.items(),
)
def test_aalborg_samples_match_langs_table_4_1(name, moments):
    # Lang's lognormal quantiles were slightly off in the far tail.
    tolerance = 3e-3 if name in ("L1", "L2") else 1e-4
    np.testing.assert_allclose(view_of(ph.aalborg.sample(name)).moments(3), moments, rtol=tolerance)
