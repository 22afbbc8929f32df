import jax.flatten_util
import numpy as np
import pytest

import phjax as ph
from phjax._durations.automatic.any_transform import ManyTransformsProblem
from phjax._durations.family import DURATIONS
from phjax._durations.problem import DurationProblem
from phjax._engine.search.candidate import as_candidate
from phjax._engine.search.request import Request
from phjax.transforms import BY_NAME

TIMES = 0.5 + np.random.default_rng(0).weibull(1.3, 60)
MODELS = [ph.Delayed(ph.CF1(2)), *(ph.Transformed(ph.CF1(2), name) for name in BY_NAME)]


def gradients(kind, model):
    """The gradient of the likelihood at the model, from this kind of problem's own program."""
    candidate = as_candidate(DURATIONS, model, None)
    problem = kind(Request.checked(DURATIONS, TIMES), [candidate])
    return problem.descents.gradients(candidate.point, np.zeros((1, candidate.point.size)), 0)[0]


@pytest.mark.parametrize("model", MODELS[1:], ids=BY_NAME)
def test_the_shared_program_gives_each_transform_its_own_gradient(model):
    vector, model_of = jax.flatten_util.ravel_pytree(model)
    loss, moves = ph.losses.nll(TIMES), 1e-6 * np.eye(len(vector))
    rises = [loss(model_of(vector + m).dist()) - loss(model_of(vector - m).dist()) for m in moves]
    expected = np.array(rises) / 2e-6
    np.testing.assert_allclose(gradients(ManyTransformsProblem, model), expected, 1e-4, 1e-6)


def test_the_shared_program_gives_a_delay_alone_its_own_gradient():
    expected = gradients(DurationProblem, MODELS[0])
    np.testing.assert_allclose(gradients(ManyTransformsProblem, MODELS[0]), expected, 1e-8, 1e-10)
