"""A target is a pytree that the user holds. Its view answers the questions of losses and search."""

from __future__ import annotations

import abc
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from phjax._durations.kernels.competing import Cause
from phjax._engine.data import AbstractData, kept_with_data
from phjax._errors import InputError
from phjax._numerics.backend import Scalar, Tensor, namespace, sorted_grid
from phjax._numerics.query import Query


class Nodes(NamedTuple):
    """A log-likelihood as weights on the terms of a query, and on the atom at zero.

    Attributes:
        query: The densities, survivals and intervals whose logarithms are summed.
        weights: The weight of each term. Truncation is a term with a negative weight.
        zeros: The weight of the rows that are exactly zero.
        total: The weight of all rows, by which the loss is divided.
    """

    query: Query
    weights: Float[Tensor, " terms"]
    zeros: Scalar
    total: Scalar


class Curve(NamedTuple):
    """A survival function on a grid from zero: its value at each point and just before the next.

    `mean` is NaN if the curve is unknown beyond the grid, and infinite if the mean is.
    """

    x: Float[Tensor, " points"]
    sf: Float[Tensor, " points"]
    sf_before_next: Float[Tensor, " points-1"]
    mean: Scalar

    def refined(self, extra: Float[Tensor, " extra"]) -> Curve:
        """The same curve, straight within each cell, on a grid with these points too."""
        xp = namespace(self, extra)
        old, sf, before_next = map(xp.asarray, self[:3])
        x = sorted_grid(xp.concatenate([old, xp.minimum(extra, old[-1])]))
        cell = xp.clip(xp.searchsorted(old, x * (1 + 1e-14), "right") - 1, 0, len(old) - 2)
        width = xp.diff(old)[cell]
        slope = (before_next - sf[:-1])[cell] / xp.where(width > 0, width, 1.0)
        values = xp.where(x * (1 + 1e-14) >= old[-1], sf[-1], sf[cell] + slope * (x - old[cell]))
        return Curve(x, values, values[:-1] + slope[:-1] * xp.diff(x), self.mean)


class Extent(NamedTuple):
    """The facts about a target that keep a delay or a transform from closing in on single rows.

    Attributes:
        shortest: The first positive time by which a row had ended.
        share: The share of the rows that ended exactly then.
        is_bound: Whether some row is known only to have ended by then.
        log_spread: The standard deviation of the times' logarithms; 0 if it is unknown.
    """

    shortest: Scalar
    share: Scalar = 0.0
    is_bound: Tensor | bool = False
    log_spread: Scalar = 0.0


class TargetView(abc.ABC):
    """The answers that every target can give to the losses and the search.

    A target itself is an immutable pytree, so what is computed from it is kept here. A view of
    traced arrays gives NaN for what it would otherwise refuse.
    """

    # The spacing of the lattice that the target lives on, if it has one.
    step: float | None = None
    # The unit that timedeltas were counted in.
    unit: str | None = None
    # The weight, as the user gave it, that counts as one observation.
    unit_weight: Scalar = 1.0
    # The ways in which its durations end, if it tells them apart.
    causes: tuple[Cause, ...] = ()

    @abc.abstractmethod
    def moments(self, count: int) -> Float[Tensor, " count"]: ...

    @abc.abstractmethod
    def scale(self) -> Scalar:
        """A typical duration, proportional to the unit of time: the mean, where that serves."""

    @abc.abstractmethod
    def atom(self) -> Scalar: ...

    @abc.abstractmethod
    def cv2(self) -> float:
        """The squared coefficient of variation of the positive part, or NaN if it is unknown."""

    def n_observations(self) -> Scalar | None:
        """The number of a sample's observations, or None for any other target.

        With sampling weights, it is their effective number.
        """
        return None

    def extent(self) -> Extent:
        return Extent(np.inf)

    def usual_moment_count(self) -> int:
        return 3

    def as_distribution(self, purpose: str) -> DistributionView:
        """This view, if it describes a whole distribution. If not, the error names `purpose`."""
        raise InputError(
            f"{purpose} needs a sample or a density, and moments alone do not give one. "
            "Use ph.losses.moments or ph.match_moments."
        )


class DistributionView(TargetView):
    """The view of a target that describes a whole distribution.

    A `level` counts how often a compression has been refined; None means no compression.
    `step` is that of the model, and None for a continuous one.
    """

    def as_distribution(self, purpose: str) -> DistributionView:
        return self

    @abc.abstractmethod
    def nodes(self, level: int | None, step: Scalar | None = None) -> Nodes:
        """The log-likelihood of the target, as weights on the terms of a query."""

    @abc.abstractmethod
    def curve(self, level: int | None) -> Curve:
        """The target's survival function, on a grid that each level makes finer."""

    def extreme_curve(self, level: int | None) -> Curve:
        """A curve that keeps the points at which the gap to a smooth one can be largest."""
        return self.curve(level)

    @abc.abstractmethod
    def density_curve(self, level: int | None) -> tuple[Curve, bool]:
        """A curve whose slopes are the density, and whether that is smooth within the cells."""

    @abc.abstractmethod
    def density_points(self) -> tuple[Tensor, Tensor, Tensor]:
        """Times, the density at them, and their weights."""

    @abc.abstractmethod
    def sf(self, x: Float[Tensor, " x"]) -> Float[Tensor, " x"]: ...

    @abc.abstractmethod
    def pdf(self, x: Float[Tensor, " x"]) -> Float[Tensor, " x"]: ...

    @abc.abstractmethod
    def ppf(self, q: Float[Tensor, " q"]) -> Float[Tensor, " q"]: ...

    @abc.abstractmethod
    def points(self) -> tuple[Float[Tensor, " p"], Float[Tensor, " p"]]:
        """Times and probabilities that give expectations of smooth functions."""

    @abc.abstractmethod
    def entropy(self, step: Scalar | None) -> float | None:
        """The least `nll` that a model with this step could reach, or None if it is unknown."""

    def lst(self, s: Float[Tensor, " s"]) -> Float[Tensor, " s"]:
        times, masses = self.points()
        xp = namespace(times, masses, s)
        return xp.stack([xp.exp(-point * times) @ masses for point in s])


class AbstractTarget(AbstractData):
    """Anything that a distribution of durations can be fitted to: a sample, a density or moments.

    Targets compare by identity, so that each can be the key of its cached view.
    """

    __hash__ = object.__hash__
    __eq__ = object.__eq__

    @abc.abstractmethod
    def _view(self) -> TargetView: ...

    def _as_durations(self) -> AbstractTarget:
        """The target without anything that only another family sees, such as its rows' order."""
        return self


@kept_with_data
def view_of(target: AbstractTarget) -> TargetView:
    return target._view()


def spread_grid(
    x: Float[Tensor, " n"], cdf: Float[Tensor, " n"], sf: Float[Tensor, " n"], size: int
) -> Float[np.ndarray, " n"]:
    """Increasing positions from 0 to `size` for the times x, on which to space a grid evenly.

    The grid's points are so shared among probability, time and both tails.
    """
    body_end = x[min(int(np.searchsorted(cdf, 0.995 * cdf[-1])), len(x) - 1)]
    # The parts are the probability, the time in the body, the left tail, the right tail, and log
    # time beyond the body. Each gets a fixed share of the positions.
    parts = (
        cdf,
        np.minimum(x, body_end),
        np.log(cdf + 1e-7),
        -np.log(sf + 1e-13),
        np.log(x + body_end),
    )
    position = sum(
        share * (part - part[0]) / max(part[-1] - part[0], 1e-300)
        for share, part in zip((0.3, 0.25, 0.15, 0.2, 0.1), parts, strict=True)
    )
    return np.asarray(position) * size


def level_for(order: int) -> int:
    """The level of compression whose nodes lie closer than an Erlang of this order is wide."""
    return max(math.ceil(math.log2(max(order, 1) / 64) / 2), 0)
