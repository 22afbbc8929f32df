import datetime

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from reference import erlang, random_dph, random_ph
from scipy import integrate

import phjax as ph


@pytest.mark.parametrize("seed", range(3))
def test_it_is_the_area_under_the_survival_function(seed):
    dist, counts = random_ph(seed, 4, mass=0.8), random_dph(seed, 3, step=0.5)
    time = float(dist.mean())
    area = integrate.quad(lambda t: float(dist.sf(t)), 0, time, epsrel=1e-11)[0]
    np.testing.assert_allclose(dist.restricted_mean([-1, 0, time, np.inf]), [-1, 0, area, time])
    steps = np.asarray(counts.sf(np.array([0, 0.5, 1.0, 1.5])))
    assert counts.restricted_mean(1.7) == pytest.approx(steps @ [0.5, 0.5, 0.5, 0.2])


def test_a_huge_mean_costs_no_digits():
    dist = ph.PH([0.1, 0.9], np.diag([-1.0, -1e-19]))
    assert dist.restricted_mean(30.0) == pytest.approx(0.1 * -np.expm1(-30) + 27, rel=1e-12)


def test_its_gradient():
    slopes = jax.grad(lambda r, t: ph.PH([1.0], -r * jnp.eye(1)).restricted_mean(t), (0, 1))(
        2.0, 1.0
    )
    np.testing.assert_allclose(slopes, [(3 * np.exp(-2) - 1) / 4, np.exp(-2)])


class Lomax(ph.AbstractDistribution):
    def logpdf(self, x):
        return -2 * jnp.log1p(x)

    def logsf(self, x):
        return -jnp.log1p(x)


def test_a_users_distribution_with_no_mean():
    np.testing.assert_allclose(Lomax().restricted_mean([0.5, 1e4]), np.log1p([0.5, 1e4]), 1e-7)


@pytest.mark.parametrize(
    "time",
    [
        np.timedelta64(5, "m"),
        datetime.timedelta(minutes=5),
        pd.Series(pd.to_timedelta([5], "m")),
        [pd.Timedelta(5, "m")],
        np.datetime64("2024-01-01"),
        datetime.date(2024, 1, 1),
    ],
)
def test_timedeltas_and_dates_are_refused(time):
    dist = erlang(2)
    uses = [dist.sf, dist.restricted_mean, lambda t: dist.log_interval(0.0, t)]
    for use in [*uses, lambda t: ph.algebra.excess(dist, t), lambda t: ph.losses.cdf_at(t, [0.5])]:
        with pytest.raises(ValueError, match="plain numbers"):
            use(time)
