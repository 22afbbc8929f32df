import io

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


def test_axes_name_the_column_and_its_unit(close_figures):
    waits = ph.read(io.StringIO("wait\n1m\n90s\n4m"), unit="minutes")
    assert plots.survival(erlang(2, 1.0), waits).get_xlabel() == "wait (minutes)"
    assert plots.qq(erlang(2, 1.0), waits).get_ylabel() == "data: wait (minutes)"
    # Two dollar signs must not be drawn as a formula, which this one would fail as.
    claims = ph.read(io.StringIO("$_{\n$1\n$2\n$4"))
    plots.density(erlang(2, 1.0), claims).figure.canvas.draw()


def test_a_right_truncated_sample_is_drawn_as_its_whole_distribution(close_figures):
    rng = np.random.default_rng(0)
    times, cutoff = rng.exponential(size=3000), rng.uniform(0.5, 2, 3000)
    sample = ph.Sample(times[times < cutoff], cutoff=cutoff[times < cutoff])
    x, cdf = plots.cdf(erlang(1, 1.0), sample).get_lines()[0].get_data()
    np.testing.assert_allclose(cdf, -np.expm1(-x), atol=0.04)


def test_groups_draws_each_groups_own_exponential():
    times, columns = [1.0, 3.0, 4.0, 8.0], {"treated": [0, 0, 1, 1]}
    fit = ph.regress(times, columns, order=1)
    lines, _ = plots.groups(fit, times, columns, "treated").get_legend_handles_labels()
    for line, mean in zip(lines, (2, 6), strict=True):
        np.testing.assert_allclose(line.get_ydata(), np.exp(-line.get_xdata() / mean), atol=1e-4)
    with pytest.raises(ValueError, match="4 rows, but the data has 3"):
        plots.groups(fit, times[:3], columns, "treated")
