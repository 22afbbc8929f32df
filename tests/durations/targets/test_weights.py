import numpy as np
import pytest
from reference import gamma_times

import phjax as ph

TIMES = gamma_times(size=300, shape=2)
WEIGHTS = np.random.default_rng(1).uniform(0.2, 1, 300) * (1 + TIMES)


def mean(dist):
    return dist.mean()


def figures(data):
    result = ph.fit(data, ph.Erlang(2))
    errors = ph.delta_method(mean, result, data), ph.bootstrap(mean, result, data, replicates=20)
    return [result.n_observations, result.aic, result.bic, *(error.stderr for error in errors)]


def test_the_scale_of_sampling_weights_changes_nothing():
    usual = figures(ph.Sample(TIMES, WEIGHTS))
    assert usual[0] == pytest.approx(WEIGHTS.sum() ** 2 / (WEIGHTS @ WEIGHTS))
    for scale in (1e-9, 1e30):
        np.testing.assert_allclose(figures(ph.Sample(TIMES, scale * WEIGHTS)), usual, rtol=1e-5)


def test_the_user_can_say_which():
    plain, fives = figures(TIMES), np.full(300, 5.0)
    np.testing.assert_allclose(
        figures(ph.Sample(TIMES, fives, weighting="sampling"))[:3], plain[:3]
    )
    repeated = figures(np.repeat(TIMES, 5))
    np.testing.assert_allclose(figures(ph.Sample(TIMES, fives))[:4], repeated[:4], rtol=1e-6)
    assert figures(ph.Sample(TIMES, fives / 2, weighting="counts"))[0] == 750
    with pytest.raises(ValueError, match="counts or sampling"):
        ph.Sample(TIMES, fives, weighting="survey")


def test_the_sandwich_is_the_survey_error_of_a_weighted_mean():
    times = np.append(TIMES[:-30], np.zeros(30))
    data, average = ph.Sample(times, WEIGHTS), np.average(times, weights=WEIGHTS)
    error = np.linalg.norm(WEIGHTS * (times - average)) / WEIGHTS.sum()
    result = ph.fit(data, order=1)
    assert ph.delta_method(mean, result, data).stderr == pytest.approx(error, rel=1e-4)
    assert ph.bootstrap(mean, result, data).stderr == pytest.approx(error, rel=0.12)
    logs = np.where(times > 0, result.dist.logpdf(times), np.log(result.dist.atom))
    assert result.loglik == pytest.approx(WEIGHTS @ logs)
