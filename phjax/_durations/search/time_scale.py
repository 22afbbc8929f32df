"""Finds the scale of time for a loss that has no target to give one."""

from __future__ import annotations

import contextlib
from typing import cast

import equinox as eqx
import numpy as np
from jax.errors import JaxRuntimeError
from jaxtyping import Bool, Float

from phjax._durations.kernels.extended import ExtendedKernel
from phjax._durations.search.random_starts import at_random
from phjax._durations.setting import DurationSetting
from phjax._durations.targets.summary import TargetSummary
from phjax._engine.models.structure import Point
from phjax._engine.objectives.criterion import Criterion
from phjax._errors import InputError
from phjax._jobs.blame import unless_refused
from phjax._numerics.backend import quiet

# The scales to try, in decades from the usual one.
_LOG_SCALES = np.arange(-32, 33) / 2
# How many scales are tried beyond a minimum, and by what share of it the loss must rise there.
_SCALES_BEYOND, _CLEAR_RISE = 6, 1e-2


@quiet
def time_scale(criterion: Criterion, example: Point, usual: float) -> float:
    """The mean duration that suits this criterion, found by a scan of one random shape.

    It is the mean at which the loss is least. If the loss has no minimum inside the scan, it is the
    mean that misses the constraints least. If neither decides, it is the `usual` one.
    """
    setting = cast(DurationSetting, criterion.setting)
    step = None if setting.step is None else float(setting.step)
    # A discrete model's mean cannot be below one step.
    log_scales = _LOG_SCALES[usual * 10**_LOG_SCALES >= min(step or 0, usual)]

    def loss_and_miss(log_scale: float) -> tuple[float, float]:
        summary = TargetSummary.of(None, usual * 10**log_scale, np.nan, step)
        # The seed is fixed, so that every scale is tried with the same shape.
        point = at_random(example, summary, np.random.default_rng(0))
        kernel = setting.applied(point.kernel())
        misses = (band.standing(kernel).violations.sum() for band in criterion.bands)
        return float(criterion.loss.value(kernel)), float(sum(misses))

    # The scales are tried from the usual one outwards, and not far beyond a clear minimum. A loss
    # that solves an equation may fail out there, or take for ever.
    losses, misses = np.full((2, len(log_scales)), np.nan)
    for index in np.argsort(abs(log_scales), kind="stable"):
        if not _is_beyond_minimum(index, losses):
            # This is how Equinox's checks fail, such as that a root lies within its bracket.
            with contextlib.suppress(InputError, eqx.EquinoxRuntimeError, JaxRuntimeError):
                losses[index], misses[index] = loss_and_miss(log_scales[index])

    # A least loss at either end of the scan is no minimum, so the constraints decide first.
    best = _least(losses)
    if best[0] or best[-1]:
        best = _least(np.where(_least(misses), losses, np.nan))
    # Of equally good scales, the one nearest to the usual is taken.
    chosen = min(log_scales[best], key=abs, default=0.0)
    return usual if abs(chosen) == _LOG_SCALES[-1] else float(usual * 10**chosen)


@quiet
def scale_of(start: Point) -> float:
    """A typical duration of this start.

    It is the mean or, if there is none, the median of the durations that end. Failing both, it is
    1.
    """
    kernel = start.kernel()

    def mean() -> float:
        return float(kernel.moments(1)[0])

    def median() -> float:
        ending = 1 - kernel.cured_share if isinstance(kernel, ExtendedKernel) else 1.0
        return float(kernel.ppf(np.atleast_1d(kernel.atom + ending) / 2)[0])

    for figure in (mean, median):
        scale = unless_refused(figure, np.nan)
        if 0 < scale < np.inf:
            return scale
    return 1.0


def _is_beyond_minimum(index: int, losses: Float[np.ndarray, " scales"]) -> bool:
    """Whether this scale lies well past a clear minimum of the losses so far.

    A minimum is clear if it has clearly higher losses on both sides. A loss is NaN where it has not
    been tried.
    """
    best = np.flatnonzero(_least(losses))
    if not len(best) or best[0] - _SCALES_BEYOND <= index <= best[-1] + _SCALES_BEYOND:
        return False
    higher = losses > losses[best[0]] + _CLEAR_RISE * abs(losses[best[0]])
    return bool(higher[: best[0]].any() and higher[best[-1] :].any())


def _least(values: Float[np.ndarray, " scales"]) -> Bool[np.ndarray, " scales"]:
    """A mask of the values that equal the least finite one, but for rounding."""
    finite = np.isfinite(values)
    least = values[finite].min(initial=np.inf)
    return finite & (values <= least + 1e-9 * abs(least))
