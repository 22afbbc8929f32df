import pandas as pd
import pytest
from reference import gamma_times

import phjax as ph

TIMES = gamma_times(size=400, shape=3)


def test_table_as_text_html_and_records():
    table = ph.sweep(TIMES, [1, 2, 3], [ph.CF1, ph.HyperErlang, ph.Erlang(5)])
    frame = pd.DataFrame(table.records())
    assert list(frame.order) == [1, 2, 3, 1, 2, 3, 5]
    (marked,) = [line for line in str(table).splitlines() if line.startswith("*  ")]
    assert marked.split()[1] == frame.model[frame.bic.idxmin()] == "HyperErlang(3)"
    assert table._repr_html_().count("<tr>") == 8
    with pytest.raises(ValueError, match="holdout"):
        table.best("heldout")
