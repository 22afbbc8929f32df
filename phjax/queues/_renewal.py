"""The expected number of renewals by a given time."""

from __future__ import annotations

import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Float

from phjax._arrivals.queues.station import checked_kernel
from phjax._checks import reject
from phjax._durations.distributions.base import AbstractDistribution
from phjax._durations.distributions.phase_type import PH
from phjax._durations.remarks.summary import distribution_of
from phjax._engine.results.result import Result
from phjax._numerics.backend import (
    Tensor,
    as_floats,
    is_traced,
    namespace,
    on_device,
    quiet,
)
from phjax._numerics.stacks import for_each_member


@quiet
def renewal_function(dist: PH | Result, t: ArrayLike) -> Float[Array, "..."]:
    """The expected number of renewals by time t, when the times between them follow `dist`.

    Args:
        dist: The distribution of the times between renewals, or a fit.
        t: Times, counted from a renewal.

    Returns:
        The expected counts, in the shape of `t`.

    Raises:
        InputError: If a time is negative, or the distribution is discrete.

    Examples:
        >>> round(float(ph.queues.renewal_function(ph.PH([1.0], [[-2.0]]), 3.0)), 9)
        6.0
    """

    def count(dist: AbstractDistribution, t: Tensor) -> Tensor:
        gaps, times = checked_kernel(dist, "renewal"), t.reshape(-1)
        xp, restart = namespace(gaps, t), gaps.alpha / gaps.alpha.sum()
        remaining = xp.linalg.solve(-gaps.matrix, np.ones(gaps.order))
        residual = remaining
        if gaps.order > 1:
            generator = gaps.matrix + xp.outer(gaps.exits, restart)
            # A chain that restarts at each exit gives the phase at t, and so the mean time left.
            process = gaps.replace(alpha=restart, matrix=generator, exits=np.zeros(gaps.order))
            residual = process.occupancy(xp.where(times < 0, 0.0, times))[:, :-1] @ remaining
        # Wald: the first renewal after t comes at the mean times the count plus one.
        counts = (times + residual) / (gaps.alpha @ remaining) - 1
        return xp.where(times < 0, np.nan, counts).reshape(t.shape)

    given, times = distribution_of(dist), as_floats(t)
    if not is_traced(times):
        reject(~(times >= 0), times, "t", "it must be a number that is not negative.")
    counts = as_floats(
        for_each_member(count, given, times) if given.batch_shape else count(given, times)
    )
    if not is_traced(counts):
        reject(
            np.isnan(counts),
            np.broadcast_to(times, counts.shape),
            "t",
            "it is beyond what can be computed.",
        )
    return on_device(counts)
