"""Descents on mixtures. One compiled program serves all shapes, and so all orders."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import final

import numpy as np
from jaxtyping import Bool, Float

from phjax._durations.kernels.gamma import GammaKernel
from phjax._durations.kernels.pascal import PascalKernel
from phjax._durations.problem import DurationProblem
from phjax._durations.representations.mixtures import discrete_mixture_point, mixture_point
from phjax._durations.representations.spaces import LOG_ZERO
from phjax._durations.search.mixtures.mixture import Mixture
from phjax._engine.models.structure import Point, Space
from phjax._engine.objectives.criterion import Criterion, Start
from phjax._engine.objectives.terms import Term, WeightedSum
from phjax._engine.search.descents import Descents, Encoding
from phjax._numerics.backend import Scalar, Tensor, namespace, quiet, softmax
from phjax._numerics.padding import bucket, pad_to
from phjax._numerics.sealing import sealed

# Mixtures are padded to at least this many branches, so that they share a compiled program.
_LEAST_WIDTH = 8
# A light branch is scaled as if it had this weight, so that no step flings it far.
_LEAST_INFORMATION = 0.02
# Parameters are clipped to these, so that rates stay finite and chances stay between 0 and 1.
_LOG_MEAN_LIMIT, _LOG_ODDS_LIMIT = 340.0, 30.0


class _AroundStart(Space):
    """A space of mixtures whose vector is a scaled move away from the start.

    The scales make the loss about equally curved in every coordinate, though shapes differ a
    thousandfold.

    Attributes:
        origin: The start's parameters, with a row for each kind and a column for each branch.
        scales: How far each parameter moves for a unit of the vector.
        used: Which columns are branches. The others are padding.
    """

    origin: Float[Tensor, "kinds width"]
    scales: Float[Tensor, "kinds width"]
    used: Bool[Tensor, " width"]

    def parts(self, vector: Tensor) -> Float[Tensor, "kinds width"]:
        """The parameters at this vector, laid out as `origin` is."""
        return self.origin + self.scales * vector.reshape(self.origin.shape)

    def shares(self, logits: Tensor) -> Tensor:
        """The weights of the branches, which are zero for the padding."""
        return softmax(namespace(self, logits).where(self.used, logits, -np.inf))


@final
class GammaSpace(_AroundStart):
    """The space of gamma mixtures whose shapes are at least 1, and add up to at most a cap.

    Its three rows are the logits of the weights, the log-means, and the logits of each branch's
    share of the `spare` phases, which are those left under the cap once each branch has one.
    """

    spare: Scalar

    @sealed
    def kernel(self, vector: Float[Tensor, " p"]) -> GammaKernel:
        xp = namespace(self, vector)
        logits, log_means, shape_logits = self.parts(vector)
        # One more logit, fixed at zero, stands for the spare phases that no branch takes.
        unused_too = xp.append(xp.where(self.used, shape_logits, -np.inf), 0.0)
        shapes = 1 + self.spare * softmax(unused_too)[:-1]
        rates = shapes * xp.exp(-xp.clip(log_means, -_LOG_MEAN_LIMIT, _LOG_MEAN_LIMIT))
        return GammaKernel(self.shares(logits), shapes, rates, 0.0)


@final
class PascalSpace(_AroundStart):
    """The space of discrete mixtures: logits of the weights, and log-odds of moving on."""

    shapes: Float[Tensor, " width"]

    @sealed
    def kernel(self, vector: Float[Tensor, " p"]) -> PascalKernel:
        xp = namespace(self, vector)
        logits, log_odds = self.parts(vector)
        chances = 1 / (1 + xp.exp(-xp.clip(log_odds, -_LOG_ODDS_LIMIT, _LOG_ODDS_LIMIT)))
        return PascalKernel(self.shares(logits), self.shapes, chances, 0.0, 1.0)


def relaxed_descents(
    problem: DurationProblem, cap: float, level: int = 0, penalty: Term | None = None
) -> Descents[Mixture]:
    """Descents in which the shapes move too, as real numbers that add up to at most `cap`."""

    def start(mixture: Mixture, width: int) -> Start:
        mixture, spare = mixture.within(cap), cap - len(mixture.shapes)
        # Every branch, and the unused slack, gets some spare phases, so that each logit is finite.
        extra = np.maximum(mixture.shapes - 1, 0.1)
        slack = max(spare - extra.sum(), 0.03 * extra.sum())
        return _gamma_start(mixture, np.log(extra / slack), spare, width, shapes_move=True)

    return _descents(problem, start, level, penalty, 1.0, shapes_move=True)


def whole_descents(
    problem: DurationProblem, level: int, penalty: Term, strength: float
) -> Descents[Mixture]:
    """Descents in which the shapes are whole numbers, and stay fixed.

    The penalty is added with the weight `strength`. Discrete branches cannot make spikes, and so
    get no penalty.
    """
    if problem.discrete:
        return _descents(problem, _pascal_start, level, None, 0.0, shapes_move=False)
    return _descents(problem, _erlang_start, level, penalty, strength, shapes_move=False)


def _descents(
    problem: DurationProblem,
    make_start: Callable[[Mixture, int], Start],
    level: int,
    penalty: Term | None,
    strength: float,
    shapes_move: bool,
) -> Descents[Mixture]:
    """Descents from the starts that `make_start` gives, on the loss plus any penalty."""

    def penalised(criterion: Criterion) -> tuple[Criterion, float]:
        added = () if penalty is None else ((np.float64(strength), penalty),)
        return criterion.replace(loss=WeightedSum((*criterion.loss.parts, *added))), 0.0

    @quiet
    def encode(mixtures: Sequence[Mixture], may_pad: bool) -> Encoding[Mixture]:
        width = bucket(max(len(mixture.shapes) for mixture in mixtures), _LEAST_WIDTH)
        starts = [make_start(mixture, width) for mixture in mixtures]

        @quiet
        def decode(index: int, vector: np.ndarray) -> Mixture:
            given = mixtures[index].shapes
            branches = starts[index].space.kernel(vector).branches()
            weights, shapes, rates = (np.asarray(part[: len(given)]) for part in branches)
            # Whole shapes are kept free of the kernel's rounding.
            return Mixture(weights, shapes if shapes_move else given, shapes / rates)

        return Encoding(starts, decode, penalised)

    def as_point(mixture: Mixture) -> Point:
        weights, shapes, means = mixture.by_mean()
        if problem.discrete:
            return discrete_mixture_point(shapes, weights, means)
        return mixture_point(np.round(shapes), weights, means)

    return Descents(problem, encode, as_point, False, first_level=level, search_level=level)


def _erlang_start(mixture: Mixture, width: int) -> Start:
    """A start in the space of gamma mixtures, with its shapes held as they are."""
    extra = mixture.shapes - 1
    logits = np.maximum(np.log(extra), LOG_ZERO)
    return _gamma_start(mixture, logits, extra.sum() + 1, width, shapes_move=False)


def _pascal_start(mixture: Mixture, width: int) -> Start:
    """A start in the space of discrete mixtures, for a mixture whose means count steps."""
    weights, shapes, means = mixture
    failures = np.where(means > shapes, means - shapes, 0.1)
    origin = [np.log(np.maximum(weights, 1e-12)), np.log(shapes / failures)]
    information = [weights, weights * shapes * failures / (shapes + failures)]
    space = PascalSpace(*_around(origin, information, width), pad_to(shapes, width, 1.0))
    return Start(space, np.zeros(2 * width), np.tile(space.used, 2))


def _gamma_start(
    mixture: Mixture, shape_logits: np.ndarray, spare: float, width: int, shapes_move: bool
) -> Start:
    weights, shapes, means = mixture
    origin = [np.log(np.maximum(weights, 1e-12)), np.log(means), shape_logits]
    information = [weights, weights * shapes, weights / 2]
    space = GammaSpace(*_around(origin, information, width), np.float64(spare))
    free_rows = (True, True, shapes_move)
    return Start(space, np.zeros(3 * width), np.outer(free_rows, space.used).ravel())


def _around(
    origin: list[np.ndarray], information: list[np.ndarray], width: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The origin, scales and mask of an `_AroundStart`, padded to `width` branches.

    `information` is the rough curvature of the loss in each parameter.
    """
    # The padding repeats the last branch.
    branches = np.minimum(np.arange(width), len(origin[0]) - 1)
    scales = np.maximum(information, _LEAST_INFORMATION) ** -0.5
    return np.array(origin)[:, branches], scales[:, branches], branches == np.arange(width)
