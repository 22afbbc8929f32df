"""Puts a continuous target on a lattice, after Bobbio, Horváth, Scarpa and Telek (2003)."""

from __future__ import annotations

import numpy as np

from phjax._checks import checked_order, positive_number
from phjax._durations.targets.base import view_of
from phjax._durations.targets.coerce import (
    NEGLIGIBLE_TAIL,
    TargetLike,
    as_target,
    lattice_counts,
    lattice_table,
)
from phjax._durations.targets.sample import Sample, bounds, edited
from phjax._errors import InputError
from phjax._numerics.backend import Tensor, namespace


def discretize(target: TargetLike, step: float, *, tail: float | None = None) -> Sample:
    """Round a sample or a density to the nearest positive multiple of `step`.

    This is rule 36 of Bobbio et al. (2003). A discrete model fitted to the result keeps the step,
    and answers in the original unit. A density, or a sample with its tail cut, becomes a
    `ProbabilityTable`.

    Args:
        target: A sample or a density.
        step: The spacing of the lattice.
        tail: Cut off this much probability from the upper tail, and renormalise. The paper uses
            0.005. By default a density loses only 1e-12, and a sample nothing.

    Returns:
        A sample on the lattice, whose `step` makes the default model discrete.

    Raises:
        InputError: If the target is only moments, or spans over five million steps.

    Examples:
        >>> table = ph.discretize([0.1, 0.9, 1.1], step=0.5)
        >>> round(float(ph.fit(table, order=2).dist.pmf(1.0)), 4)
        0.6667
    """
    step = positive_number(step, "step")
    if tail is not None and not 0 < tail < 1:
        raise InputError(f"tail must lie between 0 and 1, not {tail!r}.")
    target = as_target(target)
    if isinstance(target, Sample) and tail is None:
        return _rounded(target, step)
    view = view_of(target).as_distribution("Discretising")
    end = float(view.ppf(np.array([1 - (tail or NEGLIGIBLE_TAIL)]))[0])
    counts = lattice_counts(max(end / step, 1))[1:]
    return lattice_table(counts, -np.diff(view.sf((counts + 0.5) * step), prepend=1.0), step)


def _rounded(sample: Sample, step: float) -> Sample:
    """The sample with its rows moved onto the lattice, censoring and truncation included."""
    xp = namespace(sample)

    def nearest(times: Tensor) -> Tensor:
        return xp.maximum(xp.ceil(times / step - 0.5 - 1e-9), 1)

    def passed(times: Tensor) -> Tensor:
        """The last count that a duration longer than this cannot be rounded to."""
        return xp.maximum(xp.floor(times / step - 0.5 + 1e-9), 0)

    start, end = bounds(sample)
    upper = nearest(end)
    lower = xp.where(start == end, upper, passed(start))
    # An interval that holds only one count is an exact row.
    lower = xp.where(upper - lower <= 1, upper, lower)
    entry = None if sample.entry is None else xp.minimum(passed(sample.entry), upper - 1) * step
    ends = None if sample.upper is None else upper * step
    cutoff = None if sample.cutoff is None else nearest(sample.cutoff) * step
    return edited(sample, times=lower * step, upper=ends, entry=entry, cutoff=cutoff, step=step)


def step_bounds(target: TargetLike, order: int) -> tuple[float, float]:
    """The range of useful steps at this order (bounds 39 and 38 of Bobbio et al. 2003).

    Below `(1 / order - cv²) mean`, the order cannot reach the target's variability. Above
    `mean / (order - 1)`, some phases go unused.

    Args:
        target: A sample, a density, or at least two moments.
        order: The number of phases.

    Returns:
        The lower and the upper end.

    Raises:
        InputError: If the target's variance is unknown.

    Examples:
        >>> [round(bound, 3) for bound in ph.step_bounds(ph.Moments([1.0, 1.04]), 4)]
        [0.21, 0.333]
    """
    order = checked_order(order)
    mean, second = map(float, view_of(as_target(target)).moments(2))
    return max(1 / order - (second / mean**2 - 1), 0.0) * mean, mean / max(order - 1, 1)


def suggest_step(target: TargetLike, order: int) -> float:
    """A step a quarter of the way up `step_bounds`: fine, yet able to reach the target's cv².

    Args:
        target: A sample, a density, or at least two moments.
        order: The number of phases.

    Returns:
        The step, to three digits.

    Raises:
        InputError: If the target's variance is unknown.

    Examples:
        >>> ph.suggest_step(ph.Moments([1.0, 1.04]), 4)
        0.241
    """
    low, high = step_bounds(target, order)
    return float(f"{low + (high - low) / 4:.3g}")
