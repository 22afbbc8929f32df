"""Tunes a loss's weight by the gradient of the held-out likelihood, through `ph.solve`.

A small new sample is fitted with a pull towards last year's moments. Too little pull overfits the
few rows, and too much ignores what has changed.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import phjax as ph

rng = np.random.default_rng(4)
truth = ph.HyperErlang((1, 1), weights=[0.7, 0.3], means=[1.0, 6.0]).dist()
training, held_out = (np.asarray(truth.ppf(rng.random(rows))) for rows in (25, 400))
last_year = ph.Moments([3.2, 48.0])


def held_out_loss(log_weight):
    loss = ph.losses.nll(training) + jnp.exp(log_weight) * ph.losses.moments(last_year)
    solution = ph.solve(loss, ph.HyperExponential(2))
    return ph.losses.nll(held_out)(solution.dist), solution.converged


value_and_slope = jax.jit(jax.value_and_grad(held_out_loss, has_aux=True))
optimizer, log_weight = optax.adam(optax.cosine_decay_schedule(0.3, 80)), jnp.array(-5.0)
state = optimizer.init(log_weight)
for step in range(80):
    (value, converged), slope = value_and_slope(log_weight)
    assert converged
    if step % 10 == 0:
        print(f"weight {np.exp(log_weight):8.4f}   held-out loss {value:.5f}")
    update, state = optimizer.update(slope, state)
    log_weight = optax.apply_updates(log_weight, update)

grid = np.linspace(-8, 6, 57)
values = np.array([value_and_slope(jnp.array(point, float))[0][0] for point in grid])
print(
    f"tuned to {np.exp(log_weight):.4f}; the best of a grid is {np.exp(grid[values.argmin()]):.4f}"
)
assert value < values.min() + 1e-4 < min(values[0], values[-1])
