import numpy as np

from phjax._durations.kernels.pascal import PascalKernel
from phjax._durations.representations.mixtures import discrete_mixture_point
from phjax._numerics.query import Query


def test_closed_forms_agree_with_the_ladder():
    weights, shapes, means = np.array([[0.3, 0.7], [1, 12], [4, 20]])
    closed = PascalKernel(weights, shapes, shapes / means, 0.0, 1.0).with_step(0.1).with_atom(0.2)
    dense = discrete_mixture_point(shapes, weights, means).kernel().with_step(0.1).with_atom(0.2)
    x = 0.1 * np.array([1, 3, 11, 12, 13, 40])
    query = Query(x, x, x, x[::-1])
    np.testing.assert_allclose(closed.log_terms(query), dense.log_terms(query), rtol=1e-10)
    np.testing.assert_allclose(closed.curves(x), dense.curves(x), rtol=1e-10)
    np.testing.assert_allclose(closed.moments(4, 2.0), dense.moments(4, 2.0), rtol=1e-10)
    np.testing.assert_allclose(closed.lst(x), dense.lst(x), rtol=1e-10)
