import io

import numpy as np
import pytest
from matplotlib import pyplot
from reference import gamma_times, mixed_sample
from scipy import stats

import phjax as ph
from phjax import plots


@pytest.fixture
def close_figures():
    yield
    pyplot.close("all")


TIMES = gamma_times()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("target", "model", "label"),
    [
        (np.append(TIMES, 0), ph.CF1(3), "data"),
        (np.exp(TIMES), ph.CF1(24), "data"),
        ([2.0], ph.CF1(2), "data"),
        (ph.Sample(TIMES, event=TIMES < 9), ph.CF1(2), "Kaplan-Meier"),
        (ph.Sample(TIMES + 3, entry=3), ph.CF1(2), "Kaplan-Meier"),
        (mixed_sample()[0], ph.CF1(2), "Turnbull"),
        (ph.Sample.intervals([0, 1, 3], [1, 3, np.inf], [5, 9, 2]), ph.CF1(2), "Turnbull"),
        (stats.weibull_min(0.5), ph.CF1(4), "target"),
        (np.ceil(TIMES), ph.DiscreteGeneral(2), "data"),
        (np.ceil(np.exp(TIMES / 2)), ph.DiscreteCF1(2), "data"),
    ],
)
@pytest.mark.filterwarnings("ignore:There is only one distinct", "ignore:The fit varies as little")
def test_the_sheet_draws_every_kind_of_target(target, model, label, close_figures):
    result = ph.fit(target, model, effort="quick")
    figure = plots.diagnostics(result, target, title=r"$\bad{ name")
    figure.savefig(io.BytesIO(), format="png", dpi=30)
    evidence, fitted = figure.axes[1].get_lines()
    assert evidence.get_label() == label and len(figure.axes) == 7
    np.testing.assert_allclose(fitted.get_ydata(), result.dist.cdf(fitted.get_xdata()), atol=1e-12)
