import jax.numpy as jnp
import numpy as np

import phjax as ph


def test_a_loss_that_reads_the_phases_sees_no_padding():
    result = ph.fit(
        None, ph.HypoExponential(3), loss=lambda d: ((jnp.diag(d.T) + jnp.arange(1, 4)) ** 2).sum()
    )
    np.testing.assert_allclose(result.dist.T.diagonal(), [-1, -2, -3], atol=1e-6)
