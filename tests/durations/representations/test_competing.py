import json

import numpy as np
import pytest
import scipy.linalg
from click.testing import CliRunner
from matplotlib import pyplot
from reference import ROOT, random_chain

import phjax as ph
from phjax import _cli

ALPHA, T = random_chain(0, 3)
SHARES = np.array([[0.9, 0.1], [0.0, 1.0], [0.5, 0.5]])
DIST = ph.CompetingPH(ALPHA, T, SHARES, ["a", "b"])
GENERATOR = np.vstack([np.hstack([T, -T.sum(1)[:, None] * SHARES]), np.zeros((2, 5))])


def states(t):
    return np.append(ALPHA, [0, 0]) @ scipy.linalg.expm(GENERATOR * t)


def stays(size=150, speeds=1.0):
    """Deaths come at a steady rate, and discharges after two stages."""
    rng = np.random.default_rng(0)
    ends = np.array([rng.exponential(10, size), rng.gamma(2, 2, size), rng.uniform(0, 30, size)])
    ends[:2] /= speeds
    return ends.min(0), np.array(["death", "home", "censored"])[ends.argmin(0)]


def test_incidences_are_those_of_the_chain_with_a_state_for_each_cause():
    for index, cause in enumerate(DIST.causes):
        assert DIST.incidence(1.3, cause) == pytest.approx(states(1.3)[3 + index], rel=1e-10)
        assert DIST.probability(cause) == pytest.approx(states(500)[3 + index])
        assert DIST.given(cause).cdf(1.3) == pytest.approx(
            states(1.3)[3 + index] / states(500)[3 + index]
        )
    extended = ph.ExtendedPH(DIST, ph.transforms.Weibull(1, 2), cured_share=0.2)
    assert extended.incidence(2.0, "b") == pytest.approx(0.8 * states(4)[4])
    with pytest.raises(ValueError, match="no cause 'c' in the model, only a, b"):
        DIST.probability("c")


def test_the_likelihood_of_each_kind_of_row():
    sample = ph.Sample.intervals(
        [1, 2, 0.5],
        [1, np.inf, 3],
        [1, 2, 3],
        entry=[0, 1, 0],
        cutoff=[np.inf, np.inf, 4],
        cause=["b", "?", "a"],
    )
    exact, censored = states(1) @ GENERATOR[:, 4], states(2)[:3].sum() / states(1)[:3].sum()
    window = (states(3) - states(0.5))[3] / states(4)[3:].sum()
    assert -6 * ph.losses.nll(sample)(DIST) == pytest.approx(
        np.log([exact, censored, window]) @ [1, 2, 3]
    )


@pytest.mark.slow
def test_a_fit_follows_aalen_and_johansen_and_is_saved(tmp_path):
    times, cause = stays()
    sample = ph.Sample(times, event=cause != "censored", cause=cause)
    result = ph.fit(sample, order=2, effort="quick")
    assert result.converged and result.n_parameters == 5 and "by death" in str(result)
    rows = times.argsort()
    at_risk, ended = np.arange(150, 0, -1), cause[rows] != "censored"
    before = np.append(1, np.cumprod(1 - ended / at_risk))[:-1]
    estimate = np.cumsum(before * (cause[rows] == "death") / at_risk)[ended]
    np.testing.assert_allclose(
        result.dist.incidence(times[rows][ended], "death"), estimate, atol=0.04
    )
    np.testing.assert_allclose(
        ph.plots.incidence(result, sample).lines[2].get_ydata()[1:], estimate
    )
    pyplot.close("all")
    ph.save(result, tmp_path / "fit.json")
    for path in (tmp_path / "fit.json", ROOT / "tests/fixtures/format-2-competing.json"):
        loaded = ph.load_result(path)
        assert loaded.dist.probability("death") == pytest.approx(
            float(result.dist.probability("death")), rel=1e-2
        )


def test_the_command_regresses_with_causes(tmp_path):
    """At order 1, all has a closed form."""
    urgent = np.arange(150) % 2
    times, cause = stays(speeds=1 + urgent)
    lines = [
        f"{t},{c},{'urgent' if u else 'planned'}"
        for t, c, u in zip(times, cause, urgent, strict=True)
    ]
    data, fit = tmp_path / "stays.csv", tmp_path / "fit.json"
    data.write_text("\n".join(["time,outcome,kind", *lines]))

    def run(arguments):
        return CliRunner().invoke(_cli.main, [*arguments.split(), "--no-cache"])

    done = run(
        f"regress {data} --cause outcome --covariates kind -n 1 -o {fit} --plot {tmp_path}/a.png"
    )
    assert done.exit_code == 0 and "kind[T.urgent]" in done.output
    ended = cause != "censored"
    rate, share = ended[1::2].sum() / times[1::2].sum(), np.mean(cause[ended] == "death")
    answers = json.loads(run(f"show {fit} --at kind=urgent --times 2 --json").output)["answers"]
    assert answers[2]["figure"] == "ended by death"
    assert answers[2]["value"] == pytest.approx(share * (1 - np.exp(-2 * rate)), rel=1e-3)
    assert "--at kind=..." in run(f"show {fit} --times 2").output


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"cause": ["a", None, "b"]}, r"cause\[1\] is missing"),
        ({"cause": ["a", "censored", "b"]}, "mark of censoring"),
        ({"cause": ["a", "b"]}, "one label for each row"),
    ],
)
def test_bad_causes_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        ph.Sample([1.0, 2.0, 3.0], **arguments)
