"""An Equinox network replaces the linear predictor, and optax trains it in mini-batches."""

import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

import phjax as ph

rng = np.random.default_rng(0)
covariates = rng.uniform(-1, 1, (2000, 2))
true_means = np.exp(covariates[:, 0] - 2 * covariates[:, 1] ** 2)
durations, follow_up = rng.gamma(3, true_means / 3), rng.uniform(0, 4, 2000)
data = ph.Sample(np.minimum(durations, follow_up), event=durations <= follow_up)

# Its one output is the logarithm of each row's time ratio.
network = eqx.nn.MLP(2, 1, width_size=16, depth=1, activation=jnp.tanh, key=jax.random.key(0))
adam = ph.solvers.Optax(optax.adam(optax.cosine_decay_schedule(0.03, 800)), 800, batch_size=128)
with warnings.catch_warnings(action="ignore", category=ph.FitWarning):
    fit = ph.regress(data, covariates, ph.Erlang(3), network=network, solver=adam)

error = np.median(np.abs(fit.predict(covariates[:300]).mean() / true_means[:300] - 1))
print(fit, f"Median error of the predicted mean: {error:.1%}", sep="\n")
assert error < 0.1
