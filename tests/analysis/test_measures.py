import numpy as np
import pytest
from scipy import optimize, special, stats

import phjax as ph
from phjax import constraints, losses


def weibull(cv):
    def gap(shape):
        return special.gamma(1 + 2 / shape) / special.gamma(1 + 1 / shape) ** 2 - 1 - cv**2

    shape = optimize.brentq(gap, 0.3, 9)
    return ph.Density(stats.weibull_min(shape, scale=1 / special.gamma(1 + 1 / shape)))


SIGMA = np.sqrt(np.log(1 + 1.19**2))


LOGNORMAL = ph.Density(stats.lognorm(SIGMA, scale=np.exp(-(SIGMA**2) / 2)))


WEIBULL_1, WEIBULL_2, UNIFORM = weibull(1.32), weibull(0.38), ph.Density(stats.uniform(0, 2))


# The target; Table II's orders, means and weights; Table I's measures; Table III's queue lengths.
FIGURES = {
    1: (LOGNORMAL, (1, 1), (0.943, 4.562), (0.984, 0.016), (0.251, 0.087, 0.086), (1.04, 2.51)),
    2: (
        LOGNORMAL,
        (3, 2, 1),
        (0.405, 1.1, 3.105),
        (0.328, 0.608, 0.064),
        (0.059, 0.04, 0.012),
        (0.97, 2.41),
    ),
    3: (
        LOGNORMAL,
        (3, 1, 1),
        (0.613, 1.105, 4.42),
        (0.327, 0.657, 0.016),
        (0.105, 0.029, 0.039),
        (1.01, 2.47),
    ),
    5: (WEIBULL_1, (1, 1), (0.487, 1.716), (0.583, 0.417), (0.125, 0.042, 0.043), (1.22, 3.0)),
    6: (
        WEIBULL_1,
        (1, 1, 1),
        (0.261, 1.321, 2.748),
        (0.352, 0.611, 0.037),
        (0.087, 0.024, 0.022),
        (1.25, 3.03),
    ),
    7: (WEIBULL_2, (2, 10), (0.397, 1.054), (0.083, 0.917), (0.142, 0.024, 0.031), (0.68, 1.46)),
    8: (
        WEIBULL_2,
        (2, 3, 10),
        (0.001, 0.516, 1.058),
        (0.009, 0.09, 0.901),
        (0.128, 0.023, 0.028),
        (0.68, 1.46),
    ),
    10: (UNIFORM, (2, 2, 8), (0.26, 0.36, 1.271), (0.001, 0.296, 0.703), None, (0.77, 1.68)),
}


def printed(figure):
    _, shapes, means, weights, _, _ = FIGURES[figure]
    return ph.HyperErlang(shapes, weights=weights, means=means).dist()


def queue_lengths(arrivals):
    return [ph.queues.gi_m_1(arrivals, 1 / load).mean_in_system for load in (0.5, 0.7)]


@pytest.mark.parametrize("figure", [1, 2, 3, 5, 6, 7, 8])
def test_table_1(figure):
    measures = ph.goodness_of_fit(printed(figure), FIGURES[figure][0])
    ours = (measures.pdf_area, measures.cdf_area, measures.kolmogorov)
    assert ours == pytest.approx(FIGURES[figure][4], abs=0.007)


def test_table_3():
    for figure, row in FIGURES.items():
        assert queue_lengths(printed(figure)) == pytest.approx(row[5], abs=0.03)
    for truth, lengths in {
        LOGNORMAL: (0.99, 2.46),
        WEIBULL_1: (1.24, 3.03),
        WEIBULL_2: (0.68, 1.46),
        UNIFORM: (0.78, 1.7),
    }.items():
        assert queue_lengths(truth) == pytest.approx(lengths, abs=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("figure", [2, 3, 6, 8, 10])
def test_pdf_area_at_most_that_of_the_printed_solution(figure):
    """Her moment constraints are those of Example 2: mean, cv and skewness within 0.02."""
    truth, shapes = FIGURES[figure][:2]
    held = constraints.moments(truth, 2 if figure == 10 else 3, standardized=True, atol=0.02)
    result = ph.fit(truth, ph.HyperErlang(shapes), loss=losses.pdf_area(truth), constraints=[held])
    assert result.converged
    assert result.loss <= ph.goodness_of_fit(printed(figure), truth).pdf_area
