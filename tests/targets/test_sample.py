import datetime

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
