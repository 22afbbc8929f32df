import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from reference import assert_logs_close, erlang, mp_logs, mp_matrix, random_dph, random_ph
from scipy import integrate, stats

import phjax as ph
from phjax import transforms

FORMULAS = {
    transforms.Pareto: lambda t, a: mp.log1p(t / a),
    transforms.Gompertz: lambda t, a: mp.expm1(t / a),
    transforms.Weibull: lambda t, a, b: (t / a) ** b,
    transforms.Lognormal: lambda t, a, b: mp.log1p(t / a) ** b,
    transforms.Loglogistic: lambda t, a, b: mp.log1p((t / a) ** b),
}
BASE = random_ph(0, 2)


def exact_logs(kind, t, delay, share, *parameters):
    def clock(time):
        return FORMULAS[kind](time - delay, *parameters)

    density, survival = mp_logs(BASE.alpha.tolist(), mp_matrix(BASE.T), clock(t))
    return (
        mp.log1p(-share) + density + mp.log(mp.diff(clock, t)),
        mp.log(share + (1 - share) * mp.exp(survival)),
    )


def logs(kind, t, delay, share, *parameters):
    dist = ph.ExtendedPH(BASE, kind(*parameters), delay, share)
    return jnp.stack([dist.logpdf(t), dist.logsf(t)])


@pytest.mark.slow
@pytest.mark.parametrize("kind", FORMULAS)
def test_values_and_gradients_match_mpmath(kind):
    own = (2.0, 1.7)[: 1 + hasattr(kind, "shape")]
    slopes = jax.jit(jax.jacfwd(lambda x: logs(kind, *x)))
    with mp.workdps(30):
        for t in (0.500001, 0.9, 4.0, 20.0):
            for share in (0.0, 0.2):
                wanted = exact_logs(kind, *map(mp.mpf, (t, 0.5, share, *own)))
                assert_logs_close(logs(kind, t, 0.5, share, *own), wanted, 1e-10)
        at = (4.0, 0.5, 0.2, *own)
        wanted = [
            [
                mp.diff(lambda *x, i=i: exact_logs(kind, *x)[i], at, way)
                for way in np.eye(len(at), dtype=int).tolist()
            ]
            for i in (0, 1)
        ]
    assert_logs_close(slopes(jnp.array(at)), wanted, 1e-8)


@pytest.mark.parametrize(
    ("transform", "known"),
    [
        (transforms.Pareto(3.0), stats.lomax(2.5, 1, 3)),
        (transforms.Weibull(3.0, 0.6), stats.weibull_min(0.6, 1, 3 * 2.5 ** (-1 / 0.6))),
        (transforms.Gompertz(3.0), stats.gompertz(2.5, 1, 3)),
        (transforms.Loglogistic(3.0, 2.0), stats.burr12(2, 2.5, 1, 3)),
    ],
)
def test_one_phase_is_a_classical_family(transform, known):
    dist, x = ph.ExtendedPH(erlang(1, 2.5), transform, 1.0), np.array([0.5, 1.2, 3.0, 7.0])
    for name in ("pdf", "cdf", "sf", "logcdf"):
        np.testing.assert_allclose(getattr(dist, name)(x), getattr(known, name)(x), 1e-10)
    np.testing.assert_allclose(dist.ppf([0, 0.1, 0.999]), known.ppf([0, 0.1, 0.999]), 1e-9)
    np.testing.assert_allclose([dist.mean(), dist.var()], known.stats(), 1e-7)
    beyond = integrate.quad(known.sf, 3, np.inf)[0]
    assert dist.mean_excess(3.0) == pytest.approx(beyond / known.sf(3), rel=1e-7)
    assert dist.restricted_mean(3.0) == pytest.approx(known.mean() - beyond, rel=1e-7)
    assert dist.tail_mean(known.cdf(3)) == pytest.approx(3 + beyond / known.sf(3), rel=1e-7)
    frozen = ph.export.to_scipy(dist)
    assert frozen.support()[0] == 1 and frozen.entropy() == pytest.approx(known.entropy(), abs=1e-5)


def test_moments_that_do_not_exist_are_infinite():
    unreached = ph.PH([0, 0.5, 0.5], np.diag([-0.1, -2.001, -7.0]))
    dist = ph.ExtendedPH(unreached, transforms.Pareto(1.0))
    assert dist.tail_index == pytest.approx(2.001)
    wanted = [np.mean([stats.lomax(a).moment(k) for a in (2.001, 7)]) for k in (1, 2)]
    np.testing.assert_allclose(dist.moment([1, 2, 3]), [*wanted, np.inf], 1e-6)
    wild = ph.ExtendedPH(erlang(1, 1.0), transforms.Pareto(1.0))
    assert wild.mean() == wild.std() == wild.mean_excess(2.0) == wild.tail_mean(0.9) == np.inf


def test_a_cured_share_never_ends():
    dist = ph.ExtendedPH(erlang(1), cured_share=0.25)
    assert dist.sf(np.inf) == 0.25 and dist.mean() == dist.ppf(0.8) == np.inf
    assert dist.ppf(0.375) == pytest.approx(np.log(2)) and dist.uncured().mean() == pytest.approx(1)
    assert dist.restricted_mean(2.0) == pytest.approx(0.5 + 0.75 * (1 - np.exp(-2)))
    frozen = ph.export.to_scipy(dist)
    assert frozen.expect(lambda x: np.exp(-x)) == pytest.approx(0.375) == dist.lst(1.0)
    assert frozen.entropy() == pytest.approx(0.75 + stats.entropy([0.25, 0.75]))


def test_a_far_time_is_never_another_number():
    """The idle first phase is so fast that the other has hardly begun where the ladder ends."""
    dist = ph.ExtendedPH(ph.PH([0, 1], np.diag([-1e40, -1e3])), transforms.Pareto(1.0))
    for method in (dist.logpdf, dist.sf):
        with pytest.raises(ValueError, match="beyond what can be computed"):
            method(0.001)


def test_mean_excess_and_tail_mean_of_phase_types():
    dist, x = random_ph(3, 3, mass=0.8), np.array([0.0, 0.7, 6.0])
    areas = [integrate.quad(dist.sf, start, np.inf)[0] for start in x]
    np.testing.assert_allclose(dist.mean_excess(x), np.array(areas) / dist.sf(x), 1e-7)
    assert dist.tail_mean(0.1) == pytest.approx(float(dist.mean()) / 0.9)
    assert erlang(2).mean_excess(1e4) == pytest.approx(1 + 1 / (1 + 1e4))
    assert erlang(100).mean_excess(90.0) == pytest.approx(
        stats.gamma(100).expect(lb=90, conditional=True) - 90
    )
    counts, k = random_dph(1, 2), np.arange(4, 400)
    assert counts.mean_excess(3.5) == pytest.approx((k - 3.5) @ counts.pmf(k) / counts.sf(3.5))


def test_what_needs_a_matrix_names_the_way_out_and_that_works():
    dist = ph.ExtendedPH(erlang(1, 4.0), transforms.Pareto(3.0))
    for use in (
        lambda d: ph.queues.m_ph_1(0.5, d),
        ph.export.to_r,
        lambda d: ph.algebra.scale(d, 2),
    ):
        with pytest.raises(TypeError, match=r"ph.fit\(dist, order="):
            use(dist)
    refit = ph.fit(dist, order=4)
    assert "differ from the target's by up to" in refit.notes[0]
    # Pollaczek and Khinchine, with the Lomax's second moment of 3.
    assert ph.queues.m_ph_1(0.5, refit.dist).mean_wait == pytest.approx(1.5, rel=0.02)


@pytest.mark.parametrize("delay", [1.0, 1e9])
def test_a_delay_changes_neither_spread_nor_shape(delay):
    dist = ph.ExtendedPH(ph.PH([1.0], [[-2.0]]), delay=delay)
    assert dist.var() == pytest.approx(0.25, rel=1e-9)
    assert ph.export.to_scipy(dist).stats("sk") == pytest.approx((2, 6), rel=1e-7)
    with_atom = ph.ExtendedPH(ph.PH([0.5], [[-2.0]]), delay=delay)
    assert with_atom.var() == pytest.approx(0.125 + (delay + 0.5) ** 2 / 4, rel=1e-9)


@pytest.mark.parametrize("time", [10.0, 13.0, 14.0, 30.0, 60.0])
def test_the_far_end_of_a_light_tail(time):
    gompertz, rate = ph.ExtendedPH(ph.PH([1.0], [[-1.0]]), transforms.Gompertz()), mp.exp(time)
    assert gompertz.hazard(time) == pytest.approx(float(rate), rel=1e-9)
    assert gompertz.mean_excess(time) / float(mp.exp(rate) * mp.e1(rate)) == pytest.approx(1, 1e-5)
