import numpy as np
import pytest

import phjax as ph


@pytest.mark.parametrize(("whole", "order"), [(1, 8), (2, 24), (3, 48), (4, 80), (5, 120)])
def test_table_1(whole, order):
    means = whole + np.linspace(0, 1, 2001)[1:-1]
    assert (
        min(ph.least_order(ph.least_cv2(6, m, discrete=True) * (1 + 1e-6)) for m in means) == order
    )


@pytest.mark.parametrize(("order", "mean"), [(5, 4.5), (5, 3.0), (5, 5.0), (3, 9.5)])
def test_least_variable_attains_the_bound(order, mean):
    dist = ph.least_variable(order, mean, discrete=True)
    cv2 = ph.least_cv2(order, mean, discrete=True)
    assert (dist.mean(), dist.var() / mean**2) == pytest.approx((mean, cv2))
    assert ph.least_order(cv2, mean, discrete=True) == min(order, np.ceil(mean))
