import numpy as np
import pytest
from reference import erlang
from scipy import stats

from phjax import losses


def test_matching_losses_by_hand():
    one, truth = erlang(1), stats.gamma(2)
    assert losses.moments(truth, 2, weights=[1, 3])(one) == pytest.approx(
        np.log(2) ** 2 + 3 * np.log(3) ** 2
    )
    standardized = 0.25 + (1 - 0.5**0.5) ** 2 + (2 - 2**0.5) ** 2 + (9 - 6) ** 2
    assert losses.moments(truth, 4, standardized=True)(one) == pytest.approx(standardized)
    assert losses.pdf_at([2], truth)(one) == pytest.approx(np.exp(-4))
    assert losses.cdf_at([2], truth)(one) == pytest.approx(4 * np.exp(-4))
    assert losses.lst_at([1], truth)(one) == pytest.approx(1 / 16)
    assert losses.quantiles([0.5], truth)(one) == pytest.approx(
        np.log(np.log(2) / truth.median()) ** 2
    )
    assert losses.cross_entropy(truth)(one) == pytest.approx(2)
    assert losses.tail(truth)(erlang(2)) < 1e-20
