import datetime

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from reference import random_ph
from scipy import stats

import phjax as ph

DIST = random_ph(0, 3, spread=0.3)


def nll(target, dist=DIST):
    return float(ph.losses.nll(target)(dist))


@pytest.mark.parametrize(
    "kind", [list, tuple, np.float32, jnp.array, pd.Series, pl.Series, pd.DataFrame]
)
def test_columns_of_every_kind(kind):
    assert nll(ph.Sample(kind([1.0, 2.5, 4.0]))) == nll(np.array([1.0, 2.5, 4.0]))


@pytest.mark.parametrize("kind", [list, pd.Series, pl.Series, lambda x: np.array(x, "m8[ms]")])
def test_timedeltas_say_their_unit(kind):
    spans = kind([datetime.timedelta(minutes=30), datetime.timedelta(hours=2)])
    assert nll(ph.Sample(spans, unit="hours")) == nll([0.5, 2.0])
    result = ph.fit(spans, order=1)
    assert "Times are in seconds." in result.notes
    assert result.dist.mean() == pytest.approx(4500)


def test_scipy_censored_data():
    data = stats.CensoredData([1.0], left=[2.0], right=[3.0], interval=[[1.0, 4.0]])
    assert nll(data) == nll(ph.Sample.intervals([1, 0, 3, 1], [1, 2, np.inf, 4]))


def test_a_probability_table_has_no_sampling_noise():
    table = ph.ProbabilityTable([1.0, 3.0], [3, 1])
    result = ph.fit(table, ph.Erlang(1))
    assert result.dist.mean() == pytest.approx(1.5) and result.bic is None
    assert isinstance(ph.discretize(stats.expon(), 0.5), ph.ProbabilityTable)
    assert not isinstance(ph.discretize([1.0, 2.0], 0.5), ph.ProbabilityTable)
    with pytest.raises(ValueError, match="Only a sample"):
        ph.bootstrap(lambda d: d.mean(), result, table)


def test_a_sample_keeps_its_own_rows():
    times = np.array([1.0, 2.0])
    sample = ph.Sample(times)
    times[0] = 9.0
    assert nll(sample) == nll([1.0, 2.0])
    with pytest.raises(ValueError, match="read-only"):
        sample.times[0] = 9.0


def test_timedeltas_held_as_objects_keep_their_nanoseconds():
    spans = np.array(
        [pd.Timedelta(1, "ns"), pd.Timedelta(1500, "ns"), np.timedelta64(2, "us")], object
    )
    np.testing.assert_allclose(ph.Sample(spans, unit="nanoseconds").times, [1, 1500, 2000], 1e-15)


@pytest.mark.parametrize("unit", ["M", "Y"])
def test_months_and_years_are_refused(unit):
    spans = np.array([1, 2], f"m8[{unit}]")
    for given in (spans, np.array([*spans], object)):
        with pytest.raises(ValueError, match="no fixed length"):
            ph.Sample(given)


def test_a_left_censored_row_with_late_entry():
    def loss(entry):
        return ph.losses.nll(ph.Sample.intervals([0.0], [2.0], entry=entry))(ph.PH([1.0], [[-1.0]]))

    # The exponential forgets its age, so this is the chance to end within 1.5.
    right = -np.log(-np.expm1(-1.5))
    assert loss(0.5) == pytest.approx(right) and jax.jit(loss)(0.5) == pytest.approx(right)
    with pytest.raises(ValueError, match="entry"):
        loss(2.5)
