import numpy as np
import pytest
from reference import mixed_sample

import phjax as ph


def test_closed_forms_agree_with_the_ladder():
    mixture = ph.HyperErlang((1, 100, 7), weights=[0.2, 0.5, 0.3], means=[1, 5, 9]).dist()
    dense, x = ph.PH(mixture.alpha, mixture.T), np.array([0, 0.3, 5, 60])
    for name in ("pdf", "logpdf", "cdf", "logsf", "lst"):
        np.testing.assert_allclose(getattr(mixture, name)(x), getattr(dense, name)(x), 1e-10, 1e-14)
    loss = ph.losses.nll(mixed_sample()[0])
    assert loss(mixture) == pytest.approx(float(loss(dense)), rel=1e-11)
