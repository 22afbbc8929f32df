import numpy as np
import pytest
from scipy import stats

import phjax as ph

COUNTS = stats.nbinom(3, 0.3, loc=3).rvs(400, random_state=0)


def test_sweeps_over_orders_and_steps():
    assert ph.sweep(COUNTS, range(1, 5), [ph.DiscreteCF1]).best().order == 3
    truth = stats.uniform(1, 1)
    table = ph.sweep_steps(truth, 4, [0.4, 0.05])
    x = np.linspace(0, 12, 120001)
    for record, result in zip(table.records(), table, strict=True):
        assert record["cdf_area"] == pytest.approx(
            np.abs(result.dist.cdf(x) - truth.cdf(x)).sum() * 1e-4, 2e-3
        )
    assert [record["step"] for record in table.records()] == [0.4, 0.05, None]
    assert table.best().dist.step == 0.4
