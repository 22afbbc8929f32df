import jax
import numpy as np
from scipy import stats

import phjax as ph
from phjax._numerics.records import Record


def test_records_with_like_fields_are_different_structures():
    class First(Record):
        value: float

    class Second(First):
        pass

    assert jax.tree.structure(First(1.0)) != jax.tree.structure(Second(1.0))
    assert jax.tree.structure(Second(1.0).replace(value=2.0)) == jax.tree.structure(Second(1.0))


def test_losses_of_one_shape_do_not_share_a_program():
    target = ph.Density(stats.expon(scale=2))
    for loss in (ph.losses.cdf_area(target), ph.losses.pdf_area(target)):
        result = ph.fit(target, ph.Erlang(1), loss=loss, init=ph.Erlang(1))
        assert result.converged
        np.testing.assert_allclose(result.history[0], loss(ph.Erlang(1).dist()), rtol=0.01)
