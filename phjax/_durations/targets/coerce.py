"""Finds the target in whatever the user passed."""

from __future__ import annotations

import os
from collections.abc import Callable
from typing import Protocol, TypeAlias, cast

import numpy as np

from phjax._durations.distributions.base import AbstractDistribution
from phjax._durations.distributions.phase_type import DPH, single
from phjax._durations.targets.base import AbstractTarget, DistributionView, view_of
from phjax._durations.targets.columns import MAX_ROWS, ColumnLike
from phjax._durations.targets.density import UNFROZEN, Density, DensityLike, is_discrete
from phjax._durations.targets.sample import ProbabilityTable, Sample
from phjax._engine.family import BuiltInMember
from phjax._errors import InputError
from phjax._numerics.backend import Tensor, is_traced

# A distribution that becomes a table is cut off where this much probability is left.
NEGLIGIBLE_TAIL = 1e-12
_MOST_STEPS = MAX_ROWS // 10

# Durations, or anything that `Density` takes, or a target itself.
TargetLike: TypeAlias = AbstractTarget | DensityLike | ColumnLike


class _ScipyDiscrete(Protocol):
    """A frozen discrete scipy distribution. The newer kind calls its survival function `ccdf`."""

    pmf: Callable[[np.ndarray], np.ndarray]
    ccdf: Callable[[float], float]


def is_target(given: object) -> bool:
    """Whether this is a target that could not also be a plain array of values."""
    return (
        isinstance(given, AbstractTarget | AbstractDistribution)
        or hasattr(given, "support")
        or callable(given)
    )


def as_target(given: TargetLike) -> AbstractTarget:
    if isinstance(given, AbstractTarget):
        return given
    if isinstance(given, BuiltInMember):
        kind = type(given).__name__
        raise InputError(f"This needs durations, not {kind}. {given._advice_if_misplaced}")
    if isinstance(given, str | os.PathLike):
        raise TypeError(f"To fit a file, read it first: ph.read({os.fspath(given)!r}).")
    if isinstance(given, DPH) and not is_traced(given):
        step = float(single(given, "A target").step)
        counts = lattice_counts(float(given.ppf(1 - NEGLIGIBLE_TAIL)) / step)
        return lattice_table(counts, np.asarray(given.pmf(counts * step)), step)
    if isinstance(given, type) and hasattr(given, "support"):
        raise InputError(UNFROZEN)
    if is_discrete(given):
        return _scipy_table(cast(_ScipyDiscrete, given))
    return (
        Density(cast(DensityLike, given)) if is_target(given) else Sample(cast(ColumnLike, given))
    )


def _scipy_table(known: _ScipyDiscrete) -> ProbabilityTable:
    """The table of a discrete scipy distribution, up to where its tail is negligible.

    That end is found by doubling, since the inverse fails for some of scipy's distributions.
    """
    beyond, last = getattr(known, "sf", None) or known.ccdf, 16.0
    try:
        tail = np.asarray(beyond(last), float)
    except TypeError:
        raise InputError(UNFROZEN) from None
    if tail.ndim or np.isnan(tail):
        raise InputError(UNFROZEN)
    while last < _MOST_STEPS and beyond(last) > NEGLIGIBLE_TAIL:
        last = min(2 * last, _MOST_STEPS)
    masses = known.pmf(lattice_counts(last if beyond(last) <= NEGLIGIBLE_TAIL else np.inf))
    if not abs(masses.sum() - 1) <= 1e-6:
        raise InputError("A discrete target must live on the whole numbers 0, 1, 2, ...")
    size = np.count_nonzero(np.cumsum(masses[::-1]) + beyond(last) > NEGLIGIBLE_TAIL)
    return lattice_table(np.arange(float(size)), masses[:size], 1.0)


def distribution_view(given: TargetLike, purpose: str) -> DistributionView:
    return view_of(as_target(given)).as_distribution(purpose)


def as_distribution_target(given: TargetLike, purpose: str) -> AbstractTarget:
    """`as_target`, which also refuses a target that does not describe a whole distribution."""
    target = as_target(given)
    view_of(target).as_distribution(purpose)
    return target


def lattice_counts(last: float) -> np.ndarray:
    """The whole numbers from 0 to `last`, unless there would be too many."""
    if not last <= _MOST_STEPS:
        raise InputError(
            f"The target spans more steps than the limit, which is {_MOST_STEPS:,}. "
            "Take a longer step, or cut the tail (tail= in ph.discretize)."
        )
    return np.arange(round(last) + 1.0)


def lattice_table(counts: np.ndarray, masses: Tensor, step: float) -> ProbabilityTable:
    return ProbabilityTable(counts * step, np.maximum(masses, 0), step=step)
