import shutil
import subprocess

import ciw
import numpy as np
import pytest
from reference import erlang, gamma_times, random_dph, random_ph
from scipy import linalg, stats

import phjax as ph
from phjax import export


def test_scipy_export():
    frozen, truth = export.to_scipy(erlang(3)), stats.gamma(3)
    np.testing.assert_allclose(frozen.stats("mvsk"), truth.stats("mvsk"))
    np.testing.assert_allclose(frozen.interval(0.9), truth.interval(0.9))
    assert stats.kstest(frozen.rvs(500, random_state=0), truth.cdf).pvalue > 0.01
    assert export.to_scipy(ph.PH([0.6], [[-1]])).cdf(0) == pytest.approx(0.4)
    counts = export.to_scipy(ph.DPH([1], [[0.75]]))
    assert (counts.pmf(2), counts.mean(), counts.ppf(0.5)) == pytest.approx((0.1875, 4, 3))


@pytest.mark.parametrize("seed", range(20))
def test_ciw_accepts_huge_rates(seed):
    dist = ph.algebra.scale(random_ph(seed, 5, mass=[1, 0.8][seed % 2]), 1e-9)
    assert ciw.dists.PhaseType(**export.to_ciw(dist)).mean == pytest.approx(
        float(dist.mean()), 1e-12
    )


def test_r_export_in_actuar():
    has_actuar = (
        shutil.which("Rscript")
        and not subprocess.run(["Rscript", "-e", "library(actuar)"], capture_output=True).returncode
    )
    if not has_actuar:
        pytest.skip("needs R with actuar")
    dists = [random_ph(seed, 4) for seed in range(10)] + [ph.fit(gamma_times(), order=5).dist]
    code = "".join(
        f"{export.to_r(d)}cat(format(actuar::dphtype(1.5, fit$prob, fit$rates), digits=15), '')\n"
        for d in dists
    )
    output = subprocess.run(
        ["Rscript", "-"], input=code, capture_output=True, text=True, check=True
    )
    np.testing.assert_allclose(
        np.array(output.stdout.split(), float), [d.pdf(1.5) for d in dists], 1e-7
    )


def test_a_name_cannot_carry_code_into_r():
    with pytest.raises(ValueError, match="plain R name"):
        export.to_r(erlang(1), "x`; quit()")


@pytest.mark.parametrize("dist", [random_ph(0, 3), erlang(2), random_dph(0, 3)])
def test_prism_files_describe_the_same_chain(dist, tmp_path):
    transitions, states, labels = (
        path.read_text().splitlines() for path in export.to_prism(dist, tmp_path / "m")
    )
    size, count = map(int, transitions[0].split())
    assert (len(transitions), len(states)) == (count + 1, size + 1)
    matrix = np.zeros((size, size))
    for line in transitions[1:]:
        source, target, value = line.split()
        matrix[int(source), int(target)] = float(value)
    start, done = (int(line.split(":")[0]) for line in labels[1:])
    if isinstance(dist, ph.DPH):
        np.testing.assert_allclose(matrix.sum(1), 1)
        moved = np.linalg.matrix_power(matrix, 3)
    else:
        moved = linalg.expm(3 * (matrix - np.diag(matrix.sum(1))))
    assert moved[start, done] == pytest.approx(float(dist.cdf(3)))


def test_empht_both_ways(tmp_path):
    dist = ph.canonical(random_ph(0, 6, cyclic=False), 2)
    export.to_empht(dist, tmp_path / "phases")
    np.testing.assert_allclose(export.from_empht(tmp_path / "phases").T, dist.T, rtol=1e-15)
    (tmp_path / "phases").write_text(
        "3.333334e-01 -1.000000e+00 3.333334e-01 6.666667e-01\n"
        "3.333334e-01 0 -2 0\n3.333334e-01 0 0 -2\n"
    )
    assert export.from_empht(tmp_path / "phases").mean() == pytest.approx(2.5 / 3, rel=1e-6)
    with pytest.raises(ValueError, match="atom"):
        export.to_empht(ph.PH([0.5], [[-1]]), tmp_path / "phases")
