import io

import jax
import numpy as np
import pytest
from reference import erlang
from scipy import optimize, stats

import phjax as ph

INF = np.inf


def test_the_likelihood_of_truncated_rows():
    times, event = np.array([1.0, 2.0, 0.5, 3.0, 1.5]), np.array([1, 0, 1, 1, 0])
    entry, cutoff = np.array([0, 0.5, 0.2, 1.0, 0]), np.array([1.0, 4.0, 2.0, INF, INF])
    truth = stats.gamma(2)
    seen = np.where(event, truth.pdf(times), truth.cdf(cutoff) - truth.cdf(times))
    right = -np.log(seen / (truth.cdf(cutoff) - truth.cdf(entry))).mean()

    def loss(cutoff):
        return ph.losses.nll(ph.Sample(times, None, event, entry, cutoff=cutoff))(erlang(2, 1.0))

    assert loss(cutoff) == pytest.approx(right) and jax.jit(loss)(cutoff) == pytest.approx(right)
    assert np.isnan(jax.jit(loss)(cutoff / 2))


@pytest.mark.parametrize("solver", [None, ph.solvers.EM(tolerance=1e-13)])
def test_reporting_delays(solver):
    rng = np.random.default_rng(0)
    delays, cutoff = rng.gamma(2, 1.5, 3000), rng.uniform(0, 12, 3000)
    delays, cutoff = delays[delays < cutoff], cutoff[delays < cutoff]

    def loss(scale):
        return (
            stats.gamma.logcdf(cutoff, 2, scale=scale) - stats.gamma.logpdf(delays, 2, scale=scale)
        ).sum()

    best = optimize.minimize_scalar(loss, bounds=(0.5, 5), options={"xatol": 1e-9})
    result = ph.fit(ph.Sample(delays, cutoff=cutoff), ph.Erlang(2), solver=solver)
    assert result.converged and result.loglik == pytest.approx(-best.fun, abs=1e-3)
    assert result.dist.mean() == pytest.approx(2 * best.x, rel=1e-3)


def test_a_cutoff_is_rounded_as_the_times_are():
    rounded = ph.Sample([0, 3], resolution=1, cutoff=[0, 3])
    np.testing.assert_array_equal([rounded.upper, rounded.cutoff], [[0.5, 3.5]] * 2)


def test_cutoffs_from_a_file():
    text = "onset,report\n2024-01-01,2024-01-03\n2024-01-08,2024-01-09"
    options = {"start": "onset", "end": "report", "until": "2024-01-10", "unit": "days"}
    assert ph.read(io.StringIO(text), cutoff="until", **options).cutoff.tolist() == [9, 2]
    assert ph.read(io.StringIO("time,c\n1,2\n3,"), cutoff="c").cutoff.tolist() == [2, INF]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ph.Sample([1, 5], cutoff=4), r"cutoff\[1\].*lasted longer"),
        (lambda: ph.Sample([1, 4], event=[1, 0], cutoff=4), "lasted longer"),
        (lambda: ph.Sample([0, 1], cutoff=4), "resolution"),
        (lambda: ph.Sample([1, 2], cutoff=np.nan), "NaN"),
        (lambda: ph.losses.moments(ph.Sample([1, 2], cutoff=4)), "right-truncated"),
        (lambda: ph.fit(ph.Sample.intervals([0, 0], [1, 2]), order=1), "no maximum"),
        (lambda: ph.fit(ph.Sample.intervals([0, 0], [1, 2], entry=0.5), order=1), "no maximum"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(ValueError, match=message):
        make()
