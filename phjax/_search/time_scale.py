"""Finds the scale of time for a loss that has no target to give one."""

from __future__ import annotations

import functools

import numpy as np
from jaxtyping import Bool, Float

from phjax._jobs.blame import unless_refused
from phjax._numerics.backend import quiet
from phjax._representations.structure import Point
from phjax._targets.summary import TargetSummary
from phjax.solvers._criterion import Criterion

_LOG_SCALES = np.arange(-32, 33) / 2


@quiet
def time_scale(criterion: Criterion, example: Point, usual: float) -> float:
    """The mean at which one random shape has the least loss or, where that is at no finite mean,
    misses the constraints least. It is the `usual` one if neither says."""
    step = None if criterion.step is None else float(criterion.step)
    log_scales = _LOG_SCALES[usual * 10**_LOG_SCALES >= min(step or 0, usual)]

    def figures(log_scale: float) -> tuple[float, float]:
        summary = TargetSummary.of(None, usual * 10**log_scale, np.nan, step)
        point = example.at_random(summary, np.random.default_rng(0))
        kernel = criterion.with_atom_and_step(point.kernel())
        misses = (band.standing(kernel).violations.sum() for band in criterion.bands)
        return float(criterion.loss.value(kernel)), float(sum(misses))

    rows = [unless_refused(functools.partial(figures, s), (np.nan, np.nan)) for s in log_scales]
    losses, misses = np.array(rows).T
    best = _least(losses)
    if best[0] or best[-1]:
        best = _least(np.where(_least(misses), losses, np.nan))
    chosen = min(log_scales[best], key=abs, default=0.0)
    return usual if abs(chosen) == _LOG_SCALES[-1] else float(usual * 10**chosen)


def _least(values: Float[np.ndarray, " scales"]) -> Bool[np.ndarray, " scales"]:
    """Those that are the least but for rounding."""
    finite = np.isfinite(values)
    least = values[finite].min(initial=np.inf)
    return finite & (values <= least + 1e-9 * abs(least))
