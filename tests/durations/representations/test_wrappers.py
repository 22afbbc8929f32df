import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize, stats

import phjax as ph

LOMAX = 2 * np.random.default_rng(0).pareto(1.5, 150)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "truth"),
    [
        ("weibull", stats.weibull_min(0.7)),
        ("pareto", stats.lomax(1.5)),
        ("gompertz", stats.gompertz(0.1)),
    ],
)
def test_order_1_matches_scipy_in_any_unit(name, truth):
    times = truth.rvs(150, random_state=0)
    exactly = lambda f, x, args, disp: optimize.fmin(f, x, args, 1e-9, 1e-12, disp=0)  # noqa: E731
    known = truth.dist(*truth.dist.fit(times, floc=0, optimizer=exactly))
    for unit in (1.0, 1e-7):
        result = ph.fit(times * unit, ph.Transformed(ph.CF1(1), name))
        assert result.converged and result.n_parameters == 2
        assert result.loglik + 150 * np.log(unit) == pytest.approx(
            known.logpdf(times).sum(), abs=1e-5
        )
        np.testing.assert_allclose(
            result.dist.ppf([0.1, 0.99]) / unit, known.ppf([0.1, 0.99]), 1e-3
        )


def test_a_function_of_ones_own_is_fitted_and_has_its_index(tmp_path):
    own = ph.Transformed(ph.CF1(1), lambda t, p: jnp.log1p(t * jnp.exp(p[0])), [0.0])
    result, shape = ph.fit(LOMAX, own), stats.lomax.fit(LOMAX, floc=0)[0]
    assert result.dist.tail_index == pytest.approx(shape, rel=1e-3) and "tail index" in str(result)
    with pytest.raises(ValueError, match="is code"):
        ph.save(result, tmp_path / "fit.json")


def test_an_estimated_delay_is_the_unbiased_one_for_an_exponential():
    def delay(times):
        return ph.solve(ph.losses.nll(times), ph.Delayed(ph.Erlang(1))).dist.delay

    samples = 5 + np.random.default_rng(0).exponential(size=(3, 20))
    first, mean = samples.min(1), samples.mean(1)
    np.testing.assert_allclose(jax.jit(jax.vmap(delay))(samples), first - (mean - first) / 19, 1e-6)


@pytest.mark.slow
def test_all_three_are_recovered_within_their_intervals_and_saved(tmp_path):
    rng = np.random.default_rng(1)
    ends = np.where(rng.random(600) < 0.3, np.inf, 1 + rng.pareto(2.0, 600))
    data = ph.Sample(np.minimum(ends, 200), event=ends < 200)
    result = ph.fit(data, ph.Cured(ph.Delayed(ph.Transformed(ph.CF1(1), "pareto"))))
    ph.save(result, tmp_path / "fit.json")
    loaded = ph.load_result(tmp_path / "fit.json")
    estimate = ph.bootstrap(
        lambda d: np.array([d.tail_index, d.delay, d.cured_share]), loaded, data, replicates=200
    )
    assert np.all((estimate.lower < [2, 1, 0.3]) & (estimate.upper > [2, 1, 0.3]))
    assert np.all(estimate.upper - estimate.lower < [1.5, 0.02, 0.12])
    with pytest.raises(ValueError, match="use bootstrap"):
        ph.delta_method(lambda d: d.delay, result, data)


def test_a_cure_that_the_rows_cannot_show_is_flagged():
    ends = np.random.default_rng(0).exponential(size=150)
    ends[:90] = np.inf
    result = ph.fit(ph.Sample(np.minimum(ends, 40), event=ends < 40), ph.Cured(ph.CF1(1)))
    assert result.dist.cured_share == pytest.approx(0.6) and result.horizon is None
    with pytest.warns(ph.FitWarning, match="beyond the last observation"):
        ph.fit(ph.Sample(np.minimum(ends, 0.5), event=ends < 0.5), ph.Cured(ph.CF1(1)))


def test_a_shape_cannot_make_a_spike_of_a_hard_edge():
    times = np.round(1 + np.random.default_rng(0).pareto(1.5, 150), 2)
    with pytest.warns(ph.FitWarning, match="fit a delay"):
        result = ph.fit(times, ph.Transformed(ph.CF1(1), "loglogistic"))
    assert result.converged and result.dist.transform.shape * np.log(times).std() < 1100


def test_a_wrapped_class_is_a_family_for_sweeps_groups_and_the_automatic_fit():
    family = ph.Transformed(ph.CF1, "pareto")
    table = ph.sweep(LOMAX, [1, 2], [ph.CF1, family])
    assert table.best().dist is table[2].dist and table[3].loglik >= table[2].loglik
    fits = ph.fit_many({"a": LOMAX, "b": 10 * LOMAX}, family, order=1)
    assert fits["b"].dist.ppf(0.9) == pytest.approx(10 * float(table[2].dist.ppf(0.9)), rel=1e-3)
    chosen = ph.auto_fit(LOMAX, max_order=3, transforms="pareto")
    assert chosen.loglik == pytest.approx(table[2].loglik)


@pytest.mark.slow
def test_a_constraint_holds_on_a_transformed_fit():
    lighter = ph.constraints.at_least(lambda d: d.tail_index, 2.5)
    result = ph.fit(LOMAX, ph.Transformed(ph.CF1(1), "pareto"), constraints=lighter)
    known = stats.lomax(*stats.lomax.fit(LOMAX, f0=2.5, floc=0))
    assert result.loglik == pytest.approx(known.logpdf(LOMAX).sum(), abs=1e-2)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ph.Transformed(ph.CF1(2), "cubic"), "must be one of pareto"),
        (lambda: ph.Transformed(ph.CF1(2), lambda t: 1 / t), "only rise"),
        (lambda: ph.Cured(ph.DiscreteCF1(2)), "continuous"),
        (lambda: ph.Cured(ph.Delayed(ph.Cured(ph.CF1(2)))), "only once"),
        (lambda: ph.Delayed(ph.CF1(2), -1.0), "not negative"),
        (lambda: ph.fit([1.0, 3.0], ph.Delayed(ph.CF1(1), 2.0)), "had ended by 1"),
    ],
)
def test_bad_models_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize(
    ("transform", "message"),
    [
        (lambda t: t + 2 * jnp.sin(t), "only rise"),
        (lambda t: t / (1 + t), "stops at 1"),
        (np.log1p, "jax.numpy"),
    ],
)
def test_a_function_that_is_no_change_of_time_is_refused(transform, message):
    with pytest.raises(ValueError, match=message):
        ph.Transformed(ph.CF1(1), transform)


def test_a_row_on_the_delay_is_refused_where_its_density_is_unbounded():
    claims = np.append(1.0, 1 + LOMAX)
    with pytest.raises(ValueError, match="exactly at the delay"):
        ph.fit(claims, ph.Transformed(ph.Delayed(ph.CF1(1), 1.0), "weibull"))
    assert ph.fit(claims, ph.Transformed(ph.Delayed(ph.CF1(1), 1.0), "pareto")).converged


def test_a_known_shape_can_be_held():
    times = np.random.default_rng(0).weibull(2.5, 300)
    model = ph.Transformed(ph.CF1(1), ph.transforms.Weibull(1.0, 2.0))
    result = ph.fit(times, ph.Frozen(model, log_shape=True))
    rayleigh = stats.weibull_min(2, scale=np.sqrt(np.mean(times**2)))
    assert result.loglik == pytest.approx(rayleigh.logpdf(times).sum())
    assert result.n_parameters == 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sample", "model", "message"),
    [
        (ph.Sample(LOMAX + 5, entry=np.full(len(LOMAX), 5.0)), ph.Delayed(ph.CF1(1)), "watched"),
        ([2.0] * 5, ph.Delayed(ph.CF1(1)), "no maximum"),
        (80 + np.linspace(0, 0.1, 50), ph.Transformed(ph.CF1(1), "gompertz"), "floating point"),
        (LOMAX, ph.Cured(ph.CF1(1)), "shows no cure"),
    ],
)
@pytest.mark.filterwarnings("ignore::phjax.FitWarning")
def test_what_the_data_cannot_show_is_said(sample, model, message):
    result = ph.fit(sample, model)
    assert message in " ".join(result.warnings + result.notes)


def test_a_traced_delay_is_followed_but_not_fitted(tmp_path):
    """The phases of a delayed exponential have the mean of the times, less the delay."""
    loss = ph.losses.nll([3.0, 4.0, 8.0])

    def solved(delay):
        return ph.solve(loss, ph.Delayed(ph.Erlang(1), delay))

    solutions = jax.jit(jax.vmap(solved))(np.array([0.5, 2.0, 3.5, -1.0]))
    np.testing.assert_allclose(solutions.dist.base.T[:, 0, 0], [-1 / 4.5, -1 / 3, np.nan, np.nan])
    assert jax.jit(jax.grad(lambda d: solved(d).dist.base.mean()))(2.0) == pytest.approx(-1)

    model = jax.jit(lambda delay: ph.Delayed(ph.Erlang(1), delay))(2.0)
    result = ph.fit([3.0, 4.0, 8.0], model)
    assert result.model.given_delay == 2.0 and result.n_parameters == 1
    ph.save(result, tmp_path / "fit.json")
    assert ph.load_result(tmp_path / "fit.json").model.given_delay == 2.0


def test_a_traced_delay_is_hidden_from_optax_and_from_frozen():
    def rate(delay):
        model = ph.Frozen(ph.Delayed(ph.HyperExponential(2), delay), log_rates=[0])
        clipped = optax.chain(optax.clip_by_global_norm(0.1), optax.sgd(1.0))
        solution = ph.solve(ph.losses.nll([3.0, 8.0]), model, ph.solvers.Optax(clipped, 3))
        return solution.model.dist().mean()

    assert jax.jit(rate)(2.0) == pytest.approx(rate(2.0))


def test_the_arguments_of_a_transform_may_be_traced():
    def survival(x):
        transforms = [(ph.transforms.Weibull(1 / x),), (lambda t: x * t,), (lambda t, p: p * t, x)]
        return sum(ph.Transformed(ph.Erlang(1), *each).dist().sf(1.0) for each in transforms)

    assert jax.jit(jax.grad(survival))(2.0) == pytest.approx(-3 * np.exp(-2))


def test_a_users_cured_share_counts_as_a_parameter():
    class Own(ph.AbstractRepresentation):
        logs: jax.Array

        def dist(self):
            base = ph.PH([1.0], -jnp.exp(self.logs[:1, None]))
            return ph.ExtendedPH(base, cured_share=jax.nn.sigmoid(self.logs[1]))

    data = ph.Sample([1.0, 2.0, 3.0, 50.0, 50.0], event=[1, 1, 1, 0, 0])
    assert ph.fit(data, Own(jnp.zeros(2)), effort="quick").n_parameters == 2
