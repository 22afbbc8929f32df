import numpy as np
import pytest
from matplotlib import pyplot
from reference import erlang, gamma_times

import phjax as ph
from phjax import plots


@pytest.fixture
def close_figures():
    yield
    pyplot.close("all")


TIMES = gamma_times()


def test_single_plots(close_figures):
    table = ph.sweep(TIMES, [1, 2, 3])
    aic = np.array([result.aic for result in table])
    np.testing.assert_allclose(plots.criteria(table).get_lines()[0].get_ydata(), aic - aic.min())
    heights, edges, _ = plots.density(table[2], TIMES).patches[0].get_data()
    np.testing.assert_allclose(heights, np.histogram(TIMES, edges, density=True)[0])
    np.testing.assert_allclose(plots.qq(table[2], TIMES).get_lines()[0].get_ydata(), np.sort(TIMES))
    np.testing.assert_allclose(plots.hazard(erlang(1, 2.0)).get_lines()[0].get_ydata(), 2.0)
    assert plots.survival(table[2]).get_yscale() == "log"
