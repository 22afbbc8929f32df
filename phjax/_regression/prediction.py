"""Each row's distribution, and its residual."""

from __future__ import annotations

from typing import final

import equinox as eqx
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Float

from phjax._durations.distributions.base import AbstractDistribution
from phjax._durations.distributions.extended import base_of, with_base
from phjax._durations.kernels.extended import phases_of
from phjax._durations.kernels.matrix import PhaseKernel
from phjax._durations.targets.sample import Sample, retimed
from phjax._engine.kernels import as_distribution
from phjax._errors import InputError
from phjax._numerics import stacks
from phjax._numerics.backend import as_floats, namespace, on_device, quiet
from phjax._numerics.octaves import OctaveGrid
from phjax._numerics.query import Query
from phjax._regression.kernel import MOST_LOG_SPEED, Changes, RegressionKernel
from phjax._regression.likelihood import Study


@quiet
def distributions(
    kernel: RegressionKernel, covariates: Float[np.ndarray, "*rows p"]
) -> AbstractDistribution:
    """The distribution of each row of covariates, as a stack with the shape of the rows."""
    batch, changes = covariates.shape[:-1], kernel.changes(np.atleast_2d(covariates))
    too_far = np.flatnonzero(np.abs(changes.log_speed) >= MOST_LOG_SPEED)
    if len(too_far):
        row = too_far[0]
        raise InputError(
            f"The covariates at index {row} lie so far from the data that its times would change "
            "by a factor beyond 1e86. Check their units."
        )
    return changed(kernel, changes, batch)


@quiet
def changed(
    kernel: RegressionKernel, changes: Changes, batch: stacks.Shape
) -> AbstractDistribution:
    """The baseline under each row's changes, however large, as a stack of shape `batch`."""
    speeds = np.exp(changes.log_speed).reshape(batch)
    baseline, phases = as_distribution(kernel.baseline), phases_of(kernel.baseline)
    if not isinstance(phases, PhaseKernel):
        return with_base(baseline, _Accelerated(base_of(baseline), on_device(speeds)))
    chain = phases.dense()
    alpha = np.tile(chain.alpha, (speeds.size, 1))
    if changes.log_alpha is not None:
        alpha[:, kernel.effect.starts] = np.exp(changes.log_alpha)
    leaves = on_device(alpha.reshape(*batch, -1)), on_device(speeds[..., None, None] * chain.matrix)
    return with_base(
        baseline, eqx.tree_at(lambda dist: (dist.alpha, dist.T), base_of(baseline), leaves)
    )


@quiet
def cox_snell(kernel: RegressionKernel, study: Study, grid: OctaveGrid | None) -> Sample:
    """The residuals of Cox and Snell (1968), as a sample.

    Each row is put on the scale of its own cumulative hazard, which starts after any atom.
    """
    any_cause = np.zeros(len(study.sample), int)

    def hazard(times: np.ndarray) -> np.ndarray:
        logs = kernel.row_terms(Query(survival=times), study.covariates, any_cause, grid)
        # Rounding must neither make a zero of a positive time, nor close an interval.
        least = 1e-14 * times / times.max(initial=1e-300)
        return np.where(times > 0, np.maximum(np.log1p(-kernel.atom) - logs, 0.0) + least, 0.0)

    return retimed(study.sample, hazard)


@final
class _Accelerated(AbstractDistribution):
    """A user's own distribution, running `speed` times as fast."""

    inner: AbstractDistribution
    speed: Float[Array, "*batch"]

    def logpdf(self, x: ArrayLike) -> Float[Array, "..."]:
        return self.inner.logpdf(self.speed * as_floats(x)) + namespace(self).log(self.speed)

    def logsf(self, x: ArrayLike) -> Float[Array, "..."]:
        return self.inner.logsf(self.speed * as_floats(x))

    def _flattened(self, shape: stacks.Shape) -> _Accelerated:
        return _Accelerated(
            self.inner._flattened(shape),
            on_device(stacks.flattened(as_floats(self.speed), 0, shape)),
        )
