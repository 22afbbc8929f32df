import jax
import mpmath
import numpy as np
import pytest
from reference import mixed_sample

import phjax as ph
from phjax._durations.kernels.erlang import ErlangKernel
from phjax._durations.targets.base import view_of
from phjax._engine.kernels import kernel_of
from phjax._engine.models.representation import point_of

FUNCTIONS = ["pdf", "logpdf", "cdf", "sf", "logsf", "logcdf", "hazard", "lst", "restricted_mean"]
WEIGHTS, MEANS = [0.2, 0.5, 0.3], [1, 5, 9]


@pytest.mark.slow
@pytest.mark.parametrize("shapes", [(1, 20, 7), (1, 100, 7)])
def test_closed_forms_agree_with_the_ladder(shapes):
    closed = point_of(ph.HyperErlang(shapes, weights=WEIGHTS, means=MEANS)).kernel().with_atom(0.1)
    dense, x = closed.dense(), np.array([0, 1e-9, 0.3, 5, 60, 2000])
    query = view_of(mixed_sample()[0]).nodes(None).query
    with np.errstate(all="ignore"):
        for name in FUNCTIONS:
            np.testing.assert_allclose(
                getattr(closed, name)(x), getattr(dense, name)(x), 1e-9, 1e-12
            )
        np.testing.assert_allclose(closed.log_terms(query), dense.log_terms(query), 1e-10, 1e-12)
        levels = np.array([0.05, 0.2, 0.9, 1 - 1e-9])
        np.testing.assert_allclose(closed.ppf(levels), dense.ppf(levels), 1e-9)


def test_a_long_mixture_agrees_with_mpmath_under_grad_too():
    shapes = (1, 300, 700)
    dist = ph.HyperErlang(shapes, weights=WEIGHTS, means=MEANS).dist()

    def within(a, b):
        branches = zip(WEIGHTS, shapes, MEANS, strict=True)
        return sum(
            w * mpmath.gammainc(k, a * k / m, b * k / m, regularized=True) for w, k, m in branches
        )

    with mpmath.workdps(40):
        for a, b in [(0, 1e-7), (4.9, 4.9 + 1e-9), (3, 9.2), (900, 901), (9.3, np.inf)]:
            exact = float(mpmath.log(within(mpmath.mpf(a), mpmath.mpf(b))))
            assert dist.log_interval(a, b) == pytest.approx(exact, rel=1e-10)
        second = mpmath.diff(lambda t: mpmath.log(within(t, mpmath.inf)), 9, 2)
    assert jax.jit(jax.hessian(dist.logsf))(9.0) == pytest.approx(float(second), rel=1e-8)


@pytest.mark.parametrize("entry", [(3, 9), (69, 2), (5, 6), (5, 5)])
def test_an_edited_mixture_is_no_longer_taken_for_one(entry):
    dist = ph.HyperErlang((10, 60), means=[1, 2]).dist()
    matrix = np.array(dist.T)
    matrix[entry[0]] *= 0.5 if entry[0] != entry[1] else 1
    matrix[entry] += -1.0 if entry[0] == entry[1] else 1.0
    matrix[entry[0], entry[0]] -= 1
    assert isinstance(kernel_of(dist), ErlangKernel)
    mean = np.linalg.solve(-matrix, np.ones(70)) @ np.asarray(dist.alpha)
    assert ph.PH(dist.alpha, matrix).mean() == pytest.approx(mean, rel=1e-12)
