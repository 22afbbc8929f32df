import numpy as np
import pytest
from reference import random_ph

import phjax as ph


@pytest.mark.slow
@pytest.mark.parametrize("name", ["L1", "ME"])
def test_wider_structures_are_never_behind_cf1(name):
    sample = ph.aalborg.sample(name)
    chain = ph.fit(sample, order=4).loglik
    assert min(ph.fit(sample, kind(4)).loglik for kind in (ph.Coxian, ph.General)) > chain - 1e-4


def test_twenty_moments():
    dist = random_ph(0, 20, cyclic=False)
    moments = [float(dist.moment(k)) for k in range(1, 21)]
    fitted = ph.fit(ph.Moments(moments), ph.Coxian(20), effort="quick").dist
    np.testing.assert_allclose([fitted.moment(k) for k in range(1, 21)], moments, rtol=5e-3)


@pytest.mark.slow
def test_erlang_with_feedback_needs_a_cycle():
    """Asmussen, Nerman and Olsson, section 5.3."""
    T = np.roll(np.eye(15), 1, axis=1) - np.eye(15)
    T[0, 1] = 0.6
    truth = ph.Density(ph.PH(np.eye(15)[0], T))
    cyclic, acyclic = (
        ph.goodness_of_fit(ph.fit(truth, kind(15)), truth) for kind in (ph.Unicyclic, ph.CF1)
    )
    assert cyclic.relative_entropy < 1e-4 < 3e-3 < acyclic.relative_entropy
