"""Traced code gives what concrete code gives, or NaN where that raises; never another number.

Each case is a function of arrays, and a way to draw them that is often out of range.
"""

import inspect
import zlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import random_chain

import phjax as ph
from phjax import algebra, constraints, losses, queues, transforms

DRAWS = 40
ODD_TIMES = [0.0, -1.0, np.nan, np.inf, 1e-9, 3e3, 1e7, 1e17, 1e40]
ODD_LEVELS = [0.0, 1.0, -0.1, 1.1, np.nan, 1e-30, 1 - 1e-13, 0.1]


def now_and_then(rng, usual, odd, chance=0.4):
    return np.float64(rng.choice(odd) if rng.random() < chance else usual)


def time(rng):
    return now_and_then(rng, np.round(rng.exponential(3) * 4) / 4, ODD_TIMES)


def level(rng):
    return now_and_then(rng, rng.random(), ODD_LEVELS)


def rate(rng):
    return now_and_then(rng, rng.lognormal(-1, 1), [0.0, -1.0, np.nan, np.inf], 0.2)


def chain(rng, discrete=False):
    """Sometimes with an atom or a pure series, and sometimes no distribution at all."""
    alpha, T = random_chain(rng.integers(10**6), 3, rng.random() < 0.5, mass=rng.choice([1, 0.7]))
    if rng.random() < 0.2:
        alpha, T = np.eye(3)[0], 2 * (np.eye(3, k=1) - np.eye(3))
    fault = rng.integers(25)
    if fault == 0:
        alpha = alpha + 0.5
    elif fault == 1:
        alpha = alpha - np.eye(3)[1] * (alpha[1] + 0.01)
    elif fault == 2:
        T = T - np.diag(T.sum(1))
    elif fault == 3:
        T = T + np.eye(3, k=1) * 50
    if not discrete:
        return alpha, T
    B = np.eye(3) + rng.choice([0.9, 1.0]) * T / -T.diagonal().min()
    return alpha, B, now_and_then(rng, rng.choice([1.0, 0.25]), [0.0, -1.0], 0.05)


def lattice_chain(rng):
    return chain(rng, discrete=True)


def rows(rng):
    """Times, weights, events and entries, with ties and zeros."""
    times = np.ceil(rng.gamma(2, 2, 12) * 2) / 2 * (rng.random(12) > rng.choice([0, 0.15]))
    weights = rng.integers(rng.choice([0, 1]), 4, 12) * 1.0
    event = (rng.random(12) > rng.choice([0, 0.3])) * 1.0
    entry = np.floor(times * rng.random(12)) * (rng.random(12) < rng.choice([0, 0.3]))
    columns = [times, weights, event, entry]
    if rng.random() < 0.15:
        columns[rng.integers(4)][0] = rng.choice([-1.0, np.nan, np.inf])
    return columns


def moments(count):
    def draw(rng):
        second = 1 + rng.choice(
            [rng.lognormal(-0.5, 1), 1.0, 0.5, 1 / 3, -0.1], p=[0.7, *[0.075] * 4]
        )
        third = rng.choice([second**2 * rng.lognormal(0.5, 0.4), second * (2 * second - 1)])
        return (np.array([1, second, third]) * rate(rng) ** np.arange(1, 4))[:count]

    return draw


def summary(dist):
    return [dist.sf(np.array([-1.0, 0.0, 1.5])), dist.mean(), dist.atom]


def of_queue(queue):
    means = [queue.mean_wait, queue.mean_sojourn, queue.mean_in_queue, queue.mean_in_system]
    return [*means, queue.utilization, queue.pmf(np.arange(4)), *summary(queue.waiting_time)]


ARGUMENTS = {
    **dict.fromkeys(["pdf", "logpdf", "cdf", "logcdf", "sf", "logsf", "hazard"], (time,)),
    **dict.fromkeys(["restricted_mean", "mean_excess"], (time,)),
    **dict.fromkeys(["ppf", "isf", "tail_mean"], (level,)),
    **dict.fromkeys(["mean", "var", "std"], ()),
    "log_interval": (time, time),
    "lst": (lambda rng: now_and_then(rng, rng.exponential(), [0.0, np.nan]),),
    "moment": (lambda rng: now_and_then(rng, rng.integers(5), [-1, 0.5, 40, 90, 1001, np.nan]),),
}
DISCRETE_ARGUMENTS = ARGUMENTS | {"pmf": (time,), "logpmf": (time,), "pgf": (level,)}
OF_ROWS = {
    "nll": losses.nll,
    "cross_entropy": losses.cross_entropy,
    "cdf_area": losses.cdf_area,
    "pdf_area": losses.pdf_area,
    "kolmogorov": losses.kolmogorov,
    "tail": losses.tail,
    "orthogonal": losses.orthogonal,
    "moments": lambda sample: losses.moments(sample, 3, standardized=True),
    "pdf_at": lambda sample: losses.pdf_at([1.0, 4.0], sample),
    "cdf_at": lambda sample: losses.cdf_at([1.0, 7.0], sample),
    "lst_at": lambda sample: losses.lst_at([0.5], sample),
    "quantiles": lambda sample: losses.quantiles([0.35, 0.83], sample),
}
KEY = jax.random.key(0)
CASES = {}


def case(name, function, *draws):
    CASES[name] = function, draws


for prefix, kind, draw, methods in (
    ("PH", ph.PH, chain, ARGUMENTS),
    ("DPH", ph.DPH, lattice_chain, DISCRETE_ARGUMENTS),
):
    for name, draws in methods.items():
        case(f"{prefix}.{name}", lambda c, *x, k=kind, n=name: getattr(k(*c), n)(*x), draw, *draws)
    case(f"{prefix}.sample", lambda c, k=kind: k(*c).sample(KEY, 3), draw)
    for name in ("convolve", "minimum", "maximum"):
        case(
            f"algebra.{name} {prefix}",
            lambda a, b, k=kind, n=name: summary(getattr(algebra, n)(k(*a), k(*b))),
            draw,
            draw,
        )
    for name, number in (("scale", rate), ("excess", time), ("residual_life", time)):
        case(
            f"algebra.{name} {prefix}",
            lambda c, x, k=kind, n=name: summary(getattr(algebra, n)(k(*c), x)),
            draw,
            number,
        )
    case(
        f"algebra.mixture {prefix}",
        lambda a, b, w, k=kind: summary(algebra.mixture([k(*a), k(*b)], [w, 1 - w])),
        draw,
        draw,
        level,
    )


def competing(c, share):
    alpha, T = c
    shares = jnp.array([[share, 1 - share], [0.0, 1.0], [0.6, 0.4]])
    # It has no atom, so the starting chances are made to add up to 1.
    return ph.CompetingPH(alpha / alpha.sum(), T, shares, ["a", "b"])


def extended(c, share, scale, delay, cured):
    return ph.ExtendedPH(competing(c, share), transforms.Loglogistic(scale, 3.0), delay, cured)


def transform(name, scale, shape):
    kind = getattr(transforms, name)
    if name == "Identity":
        return kind()
    return kind(scale) if name in ("Pareto", "Gompertz") else kind(scale, shape)


def usual(draw):
    return lambda rng: now_and_then(rng, draw(rng), [0.0], 0.6)


def asked(dist, name, *arguments):
    """The method's answer; or, if that is a distribution, some of its figures."""
    answer = getattr(dist, name)(*arguments, *LAST_ARGUMENTS.get(name, ()))
    return summary(answer) if isinstance(answer, ph.AbstractDistribution) else answer


OF_CAUSES = {"incidence": (time,), "probability": (), "given": ()}
LAST_ARGUMENTS = dict.fromkeys(OF_CAUSES, ("a",)) | {"sample": (KEY, 3)}
for name, draws in OF_CAUSES.items():
    case(
        f"CompetingPH.{name}",
        lambda c, s, *x, n=name: asked(competing(c, s), n, *x),
        chain,
        level,
        *draws,
    )
for name, draws in (ARGUMENTS | OF_CAUSES | {"uncured": (), "sample": ()}).items():
    case(
        f"ExtendedPH.{name}",
        lambda c, s, a, d, p, *x, n=name: asked(extended(c, s, a, d, p), n, *x),
        chain,
        lambda rng: np.float64(rng.random()),
        rate,
        usual(rate),
        usual(level),
        *draws,
    )
for name in sorted(set(transforms.__all__) - {"AbstractTransform"}):

    def under_transform(c, scale, shape, t, q, name=name):
        dist = ph.ExtendedPH(ph.PH(*c), transform(name, scale, shape))
        # A transform itself is defined only for positive times.
        own, at = dist.transform, np.array([0.3, 2.0])
        valid = 0 * dist.cdf(t) + 0 * dist.cdf(dist.ppf(q))
        answers = [dist.logpdf(t), dist.logsf(t), dist.ppf(q), own(at), own.inverse(at)]
        return [valid + answer for answer in (*answers, own.log_slope(at))]

    case(f"transforms.{name}", under_transform, chain, rate, rate, time, level)
for name, make in OF_ROWS.items():
    case(f"losses.{name}", lambda r, c, make=make: make(ph.Sample(*r))(ph.PH(*c)), rows, chain)
for name in ("nll", "cdf_area", "pdf_area", "kolmogorov"):
    case(
        f"losses.{name} DPH",
        lambda r, c, make=OF_ROWS[name]: make(ph.Sample(*r))(ph.DPH(*c)),
        rows,
        lattice_chain,
    )
case(
    "losses.nll rounded",
    lambda r, c, w: losses.nll(ph.Sample(*r, resolution=w))(ph.PH(*c)),
    rows,
    chain,
    rate,
)
case(
    "losses.nll intervals",
    lambda r, c, w: losses.nll(ph.Sample.intervals(r[0], r[0] + w * r[2], r[1]))(ph.PH(*c)),
    rows,
    chain,
    time,
)
case(
    "losses.nll table", lambda r, c: losses.nll(ph.ProbabilityTable(*r[:2]))(ph.PH(*c)), rows, chain
)
case(
    "losses.autocorrelation",
    lambda r, q: losses.autocorrelation(q - 0.5)(ph.arrivals.MMPP(2).dist().scaled(r)),
    rate,
    level,
)
case(
    "losses.dispersion",
    lambda r, w: losses.dispersion(r, w)(ph.arrivals.MMPP(2).dist()),
    rate,
    rate,
)
case(
    "losses.nll trace",
    lambda r, x: losses.nll(ph.arrivals.Trace([0.5, x]))(ph.arrivals.MMPP(2).dist().scaled(r)),
    rate,
    time,
)
case(
    "losses.as_loss",
    lambda c, w: (w * losses.as_loss(lambda d: d.mean()) - (lambda d: d.std()))(ph.PH(*c)),
    chain,
    rate,
)
case(
    "losses.moments given", lambda m, c: losses.moments(ph.Moments(m))(ph.PH(*c)), moments(3), chain
)
case(
    "losses.cdf_at given",
    lambda x, v, w, c: losses.cdf_at([x], [v], weights=w)(ph.PH(*c)),
    time,
    level,
    rate,
    chain,
)
case(
    "losses.quantiles given",
    lambda q, v, c: losses.quantiles([q], [v])(ph.PH(*c)),
    level,
    time,
    chain,
)
case(
    "discretize",
    lambda r, c: losses.nll(ph.discretize(ph.Sample(*r), 1.0))(ph.DPH(*c[:2])),
    rows,
    lattice_chain,
)
case("Moments.standardized", lambda *x: ph.Moments.standardized(*x).raw, rate, rate, rate)
case(
    "HyperErlang",
    lambda w, m: summary(ph.HyperErlang((1, 2), weights=[w, 0.5], means=[m, 1.0]).dist()),
    level,
    rate,
)
case("Delayed", lambda d: summary(ph.Delayed(ph.Erlang(2), d).dist()), time)
case(
    "constraints.between",
    lambda c, a, b: constraints.between(lambda d: d.mean(), a, b).violation(ph.PH(*c)),
    chain,
    rate,
    rate,
)
case(
    "constraints.equal",
    lambda c, a, b: constraints.equal(lambda d: d.mean(), a, rtol=b).violation(ph.PH(*c)),
    chain,
    rate,
    rate,
)
case(
    "constraints.moments",
    lambda r, c: constraints.moments(ph.Sample(*r), 2).violation(ph.PH(*c)),
    rows,
    chain,
)
case("queues.m_ph_1", lambda r, c: of_queue(queues.m_ph_1(r, ph.PH(*c))), rate, chain)
case("queues.gi_m_1", lambda c, r: of_queue(queues.gi_m_1(ph.PH(*c), 1 / r)), chain, rate)
case("queues.gi_m_1 rows", lambda s, r: of_queue(queues.gi_m_1(ph.Sample(*s), r)), rows, rate)
case("queues.ph_ph_1", lambda a, b: of_queue(queues.ph_ph_1(ph.PH(*a), ph.PH(*b))), chain, chain)
case(
    "queues.map_ph_c",
    lambda r, c: queues.map_ph_c(ph.arrivals.MMPP(2).dist().scaled(1 / r), ph.PH(*c), 2).mean_wait,
    rate,
    chain,
)
case(
    "queues.map_ph_c capacity",
    lambda r, c: of_queue(queues.map_ph_c(r, ph.PH(*c), 2, 4)),
    rate,
    chain,
)
case(
    "losses.queueing",
    lambda r: losses.queueing([1.0, 0.1, 0.2, 3.0])(ph.arrivals.MAP.poisson(r)),
    rate,
)
case("queues.Queue", lambda k: queues.m_ph_1(0.5, ph.PH([0.8], [[-1.0]])).pmf(k), time)
case("queues.renewal_function", lambda c, t: queues.renewal_function(ph.PH(*c), t), chain, time)
for count in (1, 2, 3):
    for form, order in (("acyclic", 1), ("acyclic", 3), ("erlang-mixture", 4)):
        case(
            f"match_moments {count} {form} {order}",
            lambda m, f=form, n=order: summary(ph.match_moments(m, n, form=f)),
            moments(count),
        )


def flat(outputs):
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(outputs)])


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_traced_is_concrete_or_nan(name):
    function, draws = CASES[name]
    compiled, rng, answered = jax.jit(function), np.random.default_rng(zlib.crc32(name.encode())), 0
    for _ in range(DRAWS):
        with np.errstate(all="ignore"):
            arguments = [draw(rng) for draw in draws]
            traced = flat(compiled(*arguments))
            try:
                concrete = flat(function(*arguments))
            except ValueError as refusal:
                assert np.isnan(traced).all(), (arguments, refusal)
                continue
        assert not np.isnan(concrete).any(), arguments
        np.testing.assert_allclose(traced, concrete, 1e-7, 1e-11, err_msg=str(arguments))
        answered += 1
    assert answered


@pytest.mark.parametrize("name", CASES)
def test_strict_promotion_is_no_obstacle(name):
    function, draws = CASES[name]
    arguments = [draw(np.random.default_rng(0)) for draw in draws]
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        strictly = jax.eval_shape(function, *arguments)
    assert strictly == jax.eval_shape(function, *arguments)


def test_the_cases_cover_every_public_numerical_function():
    def methods(kind):
        members = inspect.getmembers(kind, inspect.isfunction)
        return {f"{kind.__name__}.{name}" for name, _ in members if name[0] != "_"}

    modules = (algebra, losses, queues, transforms)
    public = {f"{module.__name__[6:]}.{name}" for module in modules for name in module.__all__}
    public |= methods(ph.PH) | methods(ph.DPH) | methods(ph.ExtendedPH)
    public |= {name for name in methods(ph.CompetingPH) if not hasattr(ph.PH, name.split(".")[1])}
    not_numerical = {"algebra.reduce", "algebra.Reduction", "transforms.AbstractTransform"}
    not_numerical |= {"queues.replay", "queues.Replay", "queues.fewest_servers"}
    assert public - not_numerical <= {name.split()[0] for name in CASES}


@pytest.mark.parametrize(
    "call",
    [
        lambda x: ph.fit(x, order=1),
        lambda x: ph.fit([1.0, 2.0], order=2, loss=lambda d: (d.mean() - x[0]) ** 2),
        lambda x: ph.fit([1.0, 2.0], ph.Erlang(2), loss=lambda d: (d.mean() - x[0]) ** 2),
        lambda x: ph.fit([1.0, 2.0], ph.HyperErlang((1,), means=x[:1])),
        lambda x: ph.sweep(x, [1, 2]),
        lambda x: ph.sweep([1.0, 2.0], [1], loss=lambda d: (d.mean() - x[0]) ** 2),
        lambda x: ph.fit_many({"a": x}, order=1),
    ],
)
@pytest.mark.parametrize("transform", [jax.jit, jax.grad, lambda f: lambda x: jax.vmap(f)(x[None])])
def test_a_fit_under_a_transformation_points_to_solve(call, transform):
    with pytest.raises(ValueError, match="Use ph.solve"):
        transform(call)(jnp.array([1.0, 2.0]))


MIXTURE = ph.HyperErlang((1, 2), means=[1.0, 1.0]).dist()


@pytest.mark.parametrize(
    ("name", "slope"),
    {"cdf": 0.5, "sf": -0.5, "pdf": 1.5, "logpdf": 3.0, "logsf": -0.5, "hazard": 1.75}.items(),
)
def test_derivatives_at_zero_are_from_the_right_whatever_else_is_asked(name, slope):
    """The density is exp(-t) / 2 + 2 t exp(-2 t). The far time calls for the wide ladder."""
    slopes = jax.jit(jax.grad(lambda t: getattr(MIXTURE, name)(t).sum()))(jnp.array([0.0, 2e3]))
    far = {"logpdf": -1.0, "logsf": -1.0}.get(name, 0.0)
    np.testing.assert_allclose(slopes, [slope, far], atol=1e-9)


def test_the_slope_of_logcdf_at_an_atom():
    assert jax.grad(ph.PH([0.75], [[-2.0]]).logcdf)(0.0) == pytest.approx(1.5 / 0.25)


@pytest.mark.parametrize("call", [lambda f: f, jax.jit], ids=["concrete", "traced"])
def test_the_far_hazard(call):
    t = np.geomspace(1e3, 1e21, 19)
    erlang = ph.PH([1, 0], [[-0.3, 0.3], [0, -0.3]])
    np.testing.assert_allclose(call(erlang.hazard)(t), 0.09 * t / (1 + 0.3 * t), rtol=1e-9)
    unreached = ph.PH([0, 0.5, 0.5], np.diag([-1e-3, -0.7, -2.0]))
    np.testing.assert_allclose(call(unreached.hazard)(t), 0.7, rtol=1e-9)
    k = 10.0 ** np.arange(3, 16)
    np.testing.assert_allclose(call(ph.DPH([1], [[0.6]]).hazard)(k), 0.4, rtol=1e-9)
    periodic = ph.DPH([1, 0], [[0, 1], [0.5, 0]])
    np.testing.assert_allclose(call(periodic.hazard)(np.array([1e7, 1e7 + 1])), [0.5, 0], atol=1e-8)
