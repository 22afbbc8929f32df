import numpy as np
from scipy import stats

from phjax._durations.kernels.gamma import GammaKernel
from phjax._numerics.query import Query


def test_real_shapes_agree_with_scipy():
    for shape in (1.0, 1.3, 2.5, 17.7, 900.0):
        truth = stats.gamma(shape, scale=0.5)
        kernel = GammaKernel(np.ones(1), np.array([shape]), np.array([2.0]), 0.0)
        x = np.append(truth.ppf(np.linspace(1e-4, 1 - 1e-4, 500)), shape / 2)
        widths = x * np.resize([1e-9, 2e-3, 0.05, 3.0], len(x))
        query = Query(x, x, x, widths)
        density, sf, within = query.split(np.exp(kernel.log_terms(query)))
        np.testing.assert_allclose(density, truth.pdf(x), rtol=1e-10)
        np.testing.assert_allclose(sf, truth.sf(x), atol=3e-4)
        np.testing.assert_allclose(within, truth.sf(x) - truth.sf(x + widths), rtol=0.03)
