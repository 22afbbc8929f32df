import jax
import numpy as np
import pytest
from reference import random_ph
from scipy import integrate, linalg

import phjax as ph
from phjax._durations.em.expectation import expected_counts
from phjax._durations.losses.base import term_of
from phjax._engine.kernels import kernel_of
from phjax.solvers import EM

KEY = jax.random.key(0)


def test_e_step_against_the_papers_integrals():
    dist, y = random_ph(2, 3), 1.7
    alpha, T = np.asarray(dist.alpha), np.asarray(dist.T)
    exits = -T.sum(1)
    a, b = alpha @ linalg.expm(T * y), linalg.expm(T * y) @ exits
    c = integrate.quad_vec(
        lambda u: np.outer(alpha @ linalg.expm(T * u), linalg.expm(T * (y - u)) @ exits), 0, y
    )[0]
    kernel = kernel_of(dist).without_underflow_fallback()
    _, counts = jax.jit(expected_counts)(kernel, term_of(ph.losses.nll([y]), None, None))
    density = alpha @ b
    np.testing.assert_allclose(counts.starts, alpha * b / density)
    np.testing.assert_allclose(counts.times, c.diagonal() / density)
    np.testing.assert_allclose(counts.moves[:, :3], T * (1 - np.eye(3)) * c / density)
    np.testing.assert_allclose(counts.moves[:, 3], exits * a / density)


@pytest.mark.filterwarnings("ignore:The solver ran out of steps")
def test_acceleration_takes_a_tenth_of_the_steps():
    sample, start = ph.aalborg.sample("W2"), ph.Coxian(4, key=KEY)
    plain = ph.fit(sample, init=start, solver=EM(2000, 0.0, accelerate=False))
    assert len(plain.history) == 2000
    assert ph.fit(sample, init=start, solver=EM(200)).loglik >= plain.loglik - 1e-6
