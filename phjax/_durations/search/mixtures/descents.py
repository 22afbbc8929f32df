"""Descents on mixtures. One compiled program serves all shapes, and so all orders."""

from __future__ import annotations

import abc
from collections.abc import Sequence
from typing import final

import numpy as np
from jaxtyping import Bool, Float

from phjax._durations.kernels.gamma import GammaKernel
from phjax._durations.kernels.pascal import PascalKernel
from phjax._durations.representations.mixtures import discrete_mixture_point, mixture_point
from phjax._durations.representations.spaces import LOG_ZERO, Space
from phjax._durations.search.mixtures.mixture import Mixture
from phjax._engine.descent.loop import Descent
from phjax._engine.models.structure import Point
from phjax._engine.objectives.criterion import Start
from phjax._engine.objectives.terms import Term
from phjax._engine.search.descents import USUAL, Descents, Method
from phjax._engine.search.halving import Plan, Schedule
from phjax._engine.search.monitor import Monitor
from phjax._engine.search.problem import Problem
from phjax._numerics.backend import Scalar, Tensor, namespace, quiet, softmax
from phjax._numerics.padding import bucket, pad_to
from phjax._numerics.sealing import sealed

_LEAST_WIDTH = 8
# A light branch is scaled as if it had this weight, so that no step flings it far.
_LEAST_INFORMATION = 0.02
_LOG_MEAN_LIMIT, _LOG_ODDS_LIMIT = 340.0, 30.0


class _AroundStart(Space):
    """The vector is a move from `origin`, in which each branch has a column. Its `scales` make
    the loss about equally curved in all, though shapes differ a thousandfold."""

    origin: Float[Tensor, "kinds width"]
    scales: Float[Tensor, "kinds width"]
    used: Bool[Tensor, " width"]

    def parts(self, vector: Tensor) -> Float[Tensor, "kinds width"]:
        return self.origin + self.scales * vector.reshape(self.origin.shape)

    def shares(self, logits: Tensor) -> Tensor:
        return softmax(namespace(self, logits).where(self.used, logits, -np.inf))


@final
class GammaSpace(_AroundStart):
    """Logits of the weights, log-means, and logits of each branch's share of the `spare` phases.
    Whatever the vector, each shape is at least 1, and they stay under a cap."""

    spare: Scalar

    @sealed
    def kernel(self, vector: Float[Tensor, " p"]) -> GammaKernel:
        xp, (logits, log_means, shape_logits) = namespace(self, vector), self.parts(vector)
        unused_too = xp.append(xp.where(self.used, shape_logits, -np.inf), 0.0)
        shapes = 1 + self.spare * softmax(unused_too)[:-1]
        rates = shapes * xp.exp(-xp.clip(log_means, -_LOG_MEAN_LIMIT, _LOG_MEAN_LIMIT))
        return GammaKernel(self.shares(logits), shapes, rates, 0.0)


@final
class PascalSpace(_AroundStart):
    """Logits of the weights, and each branch's log-odds of moving on."""

    shapes: Float[Tensor, " width"]

    @sealed
    def kernel(self, vector: Float[Tensor, " p"]) -> PascalKernel:
        xp, (logits, log_odds) = namespace(self, vector), self.parts(vector)
        chances = 1 / (1 + xp.exp(-xp.clip(log_odds, -_LOG_ODDS_LIMIT, _LOG_ODDS_LIMIT)))
        return PascalKernel(self.shares(logits), self.shapes, chances, 0.0, 1.0)


class MixtureDescents(Descents[Mixture]):
    """`penalties` are weighted terms that are added to the problem's loss."""

    def __init__(
        self,
        problem: Problem,
        monitor: Monitor,
        first_level: int = 0,
        penalties: Sequence[tuple[Scalar, Term]] = (),
    ) -> None:
        super().__init__(problem, monitor, first_level)
        self._penalties = penalties

    @abc.abstractmethod
    def _start(self, mixture: Mixture, width: int) -> Start: ...

    def _reached(self, start: Mixture, end: Mixture) -> Mixture:
        """Whole shapes are kept free of the kernel's rounding."""
        return end._replace(shapes=start.shapes)

    def size(self, point: Mixture) -> int:
        return 3 * len(point.shapes)

    def as_point(self, place: Mixture) -> Point:
        weights, shapes, means = place.by_mean()
        return mixture_point(np.round(shapes), weights, means)

    @quiet
    def plan(
        self, points: Sequence[Mixture], schedule: Schedule, method: Method = USUAL
    ) -> Plan[Mixture]:
        width = bucket(max(len(point.shapes) for point in points), _LEAST_WIDTH)
        method = method._replace(level=max(method.level, self.first_level))
        solver = method.solver or self.default_solver(points[0], not schedule.stages)
        starts = [self._start(point, width) for point in points]

        def make() -> tuple[Descent, float]:
            criterion = method.criterion(self.problem)
            loss = criterion.loss.replace(parts=(*criterion.loss.parts, *self._penalties))
            return Descent(solver, criterion.replace(loss=loss), None), 0.0

        @quiet
        def mixture(row: int, vector: np.ndarray) -> Mixture:
            count = len(points[row].shapes)
            branches = starts[row].space.kernel(vector).branches()
            weights, shapes, rates = (np.asarray(part[:count]) for part in branches)
            return self._reached(points[row], Mixture(weights, shapes, shapes / rates))

        return self._plan(
            (id(solver), method.level, method.margin), make, starts, schedule, mixture
        )


@final
class RelaxedDescents(MixtureDescents):
    """The shapes move too, and add up to at most `cap`."""

    def __init__(
        self,
        problem: Problem,
        monitor: Monitor,
        cap: float,
        first_level: int = 0,
        penalties: Sequence[tuple[Scalar, Term]] = (),
    ) -> None:
        super().__init__(problem, monitor, first_level, penalties)
        self._cap = cap

    def _start(self, mixture: Mixture, width: int) -> Start:
        mixture, spare = mixture.within(self._cap), self._cap - len(mixture.shapes)
        extra = np.maximum(mixture.shapes - 1, 0.1)
        slack = max(spare - extra.sum(), 0.03 * extra.sum())
        return _gamma_start(mixture, np.log(extra / slack), spare, width, (True, True, True))

    def _reached(self, start: Mixture, end: Mixture) -> Mixture:
        return end


@final
class ErlangDescents(MixtureDescents):
    """The shapes are whole, and stay."""

    def _start(self, mixture: Mixture, width: int) -> Start:
        extra = mixture.shapes - 1
        logits = np.maximum(np.log(extra), LOG_ZERO)
        return _gamma_start(mixture, logits, extra.sum() + 1, width, (True, True, False))


@final
class PascalDescents(MixtureDescents):
    """The same in discrete time, where a mean counts steps."""

    def as_point(self, place: Mixture) -> Point:
        weights, shapes, means = place.by_mean()
        return discrete_mixture_point(shapes, weights, means)

    def _start(self, mixture: Mixture, width: int) -> Start:
        weights, shapes, means = mixture
        failures = np.where(means > shapes, means - shapes, 0.1)
        origin = [np.log(np.maximum(weights, 1e-12)), np.log(shapes / failures)]
        information = [weights, weights * shapes * failures / (shapes + failures)]
        fields = _around(origin, information, width)
        space = PascalSpace(*fields, pad_to(shapes, width, 1.0))
        return Start(space, np.zeros(2 * width), np.tile(space.used, 2))


def _gamma_start(
    mixture: Mixture, shape_logits: np.ndarray, spare: float, width: int, free: tuple[bool, ...]
) -> Start:
    weights, shapes, means = mixture
    origin = [np.log(np.maximum(weights, 1e-12)), np.log(means), shape_logits]
    fields = _around(origin, [weights, weights * shapes, weights / 2], width)
    space = GammaSpace(*fields, np.float64(spare))
    return Start(space, np.zeros(3 * width), np.outer(free, space.used).ravel())


def _around(
    origin: list[np.ndarray], information: list[np.ndarray], width: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The fields of `_AroundStart`."""
    branches = np.minimum(np.arange(width), len(origin[0]) - 1)
    scales = np.maximum(information, _LEAST_INFORMATION) ** -0.5
    return np.array(origin)[:, branches], scales[:, branches], branches == np.arange(width)
