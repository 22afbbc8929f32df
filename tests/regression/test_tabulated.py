import numpy as np
import pytest
from reference import random_ph

from phjax._durations.kernels.competing import CompetingKernel
from phjax._engine.kernels import kernel_of
from phjax._numerics.octaves import OctaveGrid
from phjax._numerics.query import Query
from phjax._regression.tabulated import Cases, exact_terms, tabulated_terms


@pytest.mark.parametrize("seed", range(12))
def test_the_grid_gives_what_the_ladder_gives(seed):
    """Far into both tails, where a density would underflow, and for very narrow intervals."""
    rng, order = np.random.default_rng(seed), 1 + seed % 9
    chain = kernel_of(random_ph(seed, order, cyclic=seed % 2 == 0))
    kernel = CompetingKernel.around(chain, rng.dirichlet([1, 1], order), ("a", "b"))
    times = np.exp(rng.uniform(-8, 8, (3, 20)))
    widths = times[2] * np.exp(rng.uniform(-12, 1, 20))
    query = Query(
        times[0], np.append(times[1, 1:], 0), np.append(times[2, 1:], 0), np.roll(widths, -1)
    )
    causes = rng.integers(3, size=60) * np.repeat([1, 0, 1], 20)
    cases = Cases(causes, tuple(range(order)) if seed % 3 == 0 and seed % 2 == 0 else ())
    got, wanted = (
        tabulated_terms(kernel, query, cases, OctaveGrid(48, 16)),
        exact_terms(kernel, query, cases),
    )
    np.testing.assert_allclose(got, wanted, 1e-6, 1e-5)
