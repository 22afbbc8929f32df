"""One use of each dependency. CI also runs this on the wheel, with other versions of them."""

import io
import pickle

import cloudpickle
import jax
import numpy as np
import optax
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy import stats

import phjax as ph
from phjax import _cli

TIMES = np.random.default_rng(0).gamma(2.0, 1.5, 200)


def test_a_fit_with_a_function_and_a_constraint(tmp_path):
    mean = ph.constraints.equal(lambda d: d.mean(), 3.5)
    loss = ph.losses.nll(TIMES) + (lambda d: d.var() / 1000)
    result = ph.fit(TIMES, ph.Erlang(2), loss=loss, constraints=mean)
    assert result.loglik == pytest.approx(stats.gamma(2, scale=1.75).logpdf(TIMES).sum(), rel=1e-4)
    ph.save(result, tmp_path / "fit.json")
    assert ph.export.to_scipy(ph.load(tmp_path / "fit.json")).mean() == pytest.approx(3.5, rel=1e-4)
    assert pickle.loads(cloudpickle.dumps(result)).loglik == result.loglik


def test_optax_and_the_gradient_of_an_optimum():
    solver = ph.solvers.Optax(optax.adam(0.1), max_steps=400)

    def mean(times):
        return ph.solve(ph.losses.nll(times), ph.Erlang(1), solver).model.dist().mean()

    assert jax.grad(mean)(TIMES[:4]) == pytest.approx(0.25, rel=0.01)


def test_the_command_reads_dates_and_draws(tmp_path):
    pytest.importorskip("matplotlib")
    (tmp_path / "calls.csv").write_text("a,b\n2024-01-01,2024-01-02\n2024-01-01,2024-01-04\n")
    line = f"fit {tmp_path}/calls.csv --start a --end b --unit days --order 1 --no-cache"
    result = CliRunner().invoke(_cli.main, [*line.split(), "--plot", str(tmp_path / "fit.png")])
    assert result.exit_code == 0, result.output
    assert "mean             2 " in result.output
    assert (tmp_path / "fit.png").stat().st_size > 10_000


@pytest.mark.parametrize(
    ("library", "write"), [("openpyxl", "to_excel"), ("pyarrow", "to_parquet")]
)
def test_binary_files(library, write):
    pytest.importorskip(library)
    getattr(pd.DataFrame({"time": TIMES}), write)(file := io.BytesIO(), index=False)
    assert ph.read(io.BytesIO(file.getvalue())).times == pytest.approx(TIMES)


def test_a_formula():
    pytest.importorskip("formulaic")
    arms = {"arm": np.repeat(["a", "b"], 100)}
    fit = ph.regress(TIMES, arms, ph.Erlang(1), formula="C(arm)")
    ratio = TIMES[100:].mean() / TIMES[:100].mean()
    assert fit.coefficients["C(arm)[T.b]"] == pytest.approx(np.log(ratio), abs=1e-4)


def test_a_dask_client():
    distributed = pytest.importorskip("distributed")
    with distributed.Client(processes=False, n_workers=1, dashboard_address=None) as client:
        table = ph.sweep(TIMES, [1], executor=client)
    assert table.best().dist.mean() == pytest.approx(TIMES.mean(), rel=1e-5)


def test_an_arrival_process():
    truth = ph.arrivals.MAP([[-10.5, 0.5], [0.1, -1.1]], [[10.0, 0.0], [0.0, 1.0]])
    trace = ph.arrivals.Trace(truth.sample(jax.random.key(0), 500))
    result = ph.fit(trace, ph.arrivals.MMPP(2), effort="quick")
    assert result.converged and 0 < result.loglik - truth.loglik(trace) < 10


def test_a_queue_and_its_derivative():
    def length(rate):
        return ph.queues.map_ph_c(rate, ph.PH([1.0], [[-1.0]]), 2).mean_in_system

    # With two servers and the load r, the mean number in the system is 2 r / (1 - r^2).
    value, slope = jax.jit(jax.value_and_grad(length))(1.0)
    np.testing.assert_allclose([value, slope], [4 / 3, 20 / 9], 1e-9)
