import pytest

import phjax as ph


@pytest.mark.slow
def test_benchmark_reproduces_and_beats_langs_figures():
    records = ph.aalborg.benchmark(["W1"], max_order=2)
    assert [record["program"] for record in records] == ["MLAPH", "EMPHT acyclic", "EMPHT general"]
    for key in ("pdf_area", "relative_cdf_area"):
        assert records[1][f"likelihood_{key}"] == pytest.approx(records[1][key], abs=1e-4)
        assert all(record[f"direct_{key}"] < record[key] for record in records)
