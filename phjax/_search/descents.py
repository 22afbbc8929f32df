"""Descents on a problem from many starts: in a model's own space, or in that of chains."""

from __future__ import annotations

import abc
import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Generic, NamedTuple, cast, final

import numpy as np

from phjax._distributions.canonical import Chain, to_chain
from phjax._jobs.blame import is_refusal
from phjax._kernels.matrix import PhaseKernel
from phjax._numerics import contour
from phjax._numerics.backend import quiet
from phjax._numerics.padding import bucket, pad_to
from phjax._representations.named import chain_point
from phjax._representations.spaces import ChainSpace
from phjax._representations.structure import Point
from phjax._search.halving import Schedule, successive_halving
from phjax._search.outcome import Outcome, Place
from phjax._search.problem import Problem
from phjax.losses._base import is_squares
from phjax.solvers import BFGS, LBFGS, LevenbergMarquardt
from phjax.solvers._base import AbstractSolver
from phjax.solvers._batch import Batch, Runner
from phjax.solvers._choice import MOST_DENSE_PARAMETERS
from phjax.solvers._criterion import Criterion, Start
from phjax.solvers._descent import Descent, SolverStatus
from phjax.solvers._solve import NO_FINITE_START, NoFiniteStart

DENSE, LIMITED, GAUSS_NEWTON = BFGS(), LBFGS(), LevenbergMarquardt()
_MOST_JACOBIAN_COLUMNS = 128


class Descents(abc.ABC, Generic[Place]):
    """It keeps its runners, so that a user's code is traced once for the whole search."""

    def __init__(self, problem: Problem, between_calls: Callable[[], None]) -> None:
        self.problem, self._between_calls = problem, between_calls
        self._runners: dict[Hashable, tuple[Runner, float]] = {}

    @abc.abstractmethod
    def __call__(
        self,
        points: Sequence[Place],
        schedule: Schedule,
        solver: AbstractSolver | None = None,
        level: int = 0,
    ) -> list[Outcome[Place]]:
        """The survivors, best first."""

    @abc.abstractmethod
    def size(self, point: Place) -> int:
        """How many parameters it has."""

    def default_solver(self, point: Place, last: bool) -> AbstractSolver:
        problem, size = self.problem, self.size(point)
        if size > MOST_DENSE_PARAMETERS:
            return LIMITED
        if (
            problem.request.constraints
            or size > _MOST_JACOBIAN_COLUMNS
            or not is_squares(problem.request.loss)
        ):
            return DENSE
        # A dear Jacobian pays only near the end.
        return GAUSS_NEWTON if last or problem.criterion(0).loss.has_cheap_jacobians() else DENSE

    def _run(
        self,
        key: Hashable,
        make: Callable[[], tuple[Descent, float]],
        starts: list[Start],
        schedule: Schedule,
    ) -> list[Outcome[_Ending]]:
        if key not in self._runners:
            descent, constant = make()
            self._runners[key] = Runner(descent), constant
        runner, constant = self._runners[key]
        criterion = runner.descent.criterion
        if criterion.bands and criterion.relative:
            typical = _typical_loss(criterion, starts[:3])
            starts = [start._replace(typical_loss=typical) for start in starts]
        batch = Batch(runner, starts, self._between_calls)
        outcomes = successive_halving(batch, schedule, criterion, constant)
        return [
            o.at(_Ending(o.point, np.array(batch.progress.parameters[o.point]))) for o in outcomes
        ]


class _Ending(NamedTuple):
    start: int
    vector: np.ndarray


@final
class ModelDescents(Descents[Point]):
    """Through the exact kernels."""

    def size(self, point: Point) -> int:
        return len(point.vector)

    def __call__(
        self,
        points: Sequence[Point],
        schedule: Schedule,
        solver: AbstractSolver | None = None,
        level: int = 0,
    ) -> list[Outcome[Point]]:
        last = not schedule.stages
        solver = solver or self.default_solver(points[0], last)
        starts = starts_at(self.problem, points, solver.accepts_padding)
        unpadded = None if solver.accepts_padding else points[0].structure

        def make(underflow_fallback: bool) -> tuple[Descent, float]:
            criterion = self.problem.criterion(level).replace(underflow_fallback=underflow_fallback)
            template = None if unpadded is None else unpadded.model(points[0].vector)
            return Descent(solver, criterion, template), 0.0

        for fallback in (False, True):
            key = (id(solver), level, fallback, unpadded)
            outcomes = self._run(key, functools.partial(make, fallback), starts, schedule)
            status, (best, vector) = outcomes[0].status, outcomes[0].point
            # Densities too small for the plain ladder look like a wall, so try the wide one.
            if not (status is SolverStatus.INVALID or (last and status is SolverStatus.BLOCKED)):
                break
            if status is SolverStatus.BLOCKED:
                starts[best] = starts[best]._replace(vector=vector)
        if status is SolverStatus.INVALID:
            raise NoFiniteStart(NO_FINITE_START)
        ends = [(outcome, points[outcome.point.start]) for outcome in outcomes]
        return [
            o.at(point.with_parameters(o.point.vector[: len(point.vector)])) for o, point in ends
        ]


class ChainDescents(Descents[Chain]):
    """Chains come and go in the unit of the problem's summary, and return sorted."""

    def size(self, point: Chain) -> int:
        return 2 * len(point.rates)

    def as_point(self, chain: Chain) -> Point:
        return chain_point(chain, self.problem.summary.unit, self.problem.discrete)


@final
class ExactChainDescents(ChainDescents):
    """As `CF1` or `DiscreteCF1`, through the ladder."""

    def __init__(self, models: ModelDescents, between_calls: Callable[[], None]) -> None:
        super().__init__(models.problem, between_calls)
        self._models = models

    def __call__(
        self,
        points: Sequence[Chain],
        schedule: Schedule,
        solver: AbstractSolver | None = None,
        level: int = 0,
    ) -> list[Outcome[Chain]]:
        outcomes = self._models(list(map(self.as_point, points)), schedule, solver, level)
        return [outcome.at(self._as_chain(outcome.point)) for outcome in outcomes]

    def _as_chain(self, point: Point) -> Chain:
        alpha, rates = to_chain(cast(PhaseKernel, point.kernel()).dense())
        return Chain(alpha, np.maximum(rates * self.problem.summary.unit, 1e-300))


@final
class ContourDescents(ChainDescents):
    """Through the contour kernel, which is many times cheaper, but not exact."""

    @quiet
    def __call__(
        self,
        points: Sequence[Chain],
        schedule: Schedule,
        solver: AbstractSolver | None = None,
        level: int = 0,
    ) -> list[Outcome[Chain]]:
        problem, order = self.problem, len(points[0].rates)
        solver = solver or self.default_solver(points[0], not schedule.stages)
        phases = problem.padded_order(order, contour.capacity(order))
        real = np.arange(phases) >= phases - order
        space, free = ChainSpace(real, np.float64(problem.scale)), np.tile(real, 2)
        vectors = np.zeros((len(points), 2 * phases))
        vectors[:, free] = [np.append(np.sqrt(alpha), np.log(rates)) for alpha, rates in points]

        def make() -> tuple[Descent, float]:
            criterion, constant = problem.criterion(level), 0.0
            # The contour has no forward derivative, which a Jacobian of residuals would need.
            if solver is not GAUSS_NEWTON:
                criterion, constant = criterion.on_contour(problem.scale, phases)
            return Descent(solver, criterion.replace(underflow_fallback=False), None), constant

        def chain(vector: np.ndarray) -> Chain:
            roots, log_rates = vector[free].reshape(2, -1)
            return Chain(roots**2 / (roots @ roots), np.exp(np.clip(log_rates, -300, 300))).sorted()

        starts = [Start(space, vector, free) for vector in vectors]
        outcomes = self._run((id(solver), level, phases), make, starts, schedule)
        return [outcome.at(chain(outcome.point.vector)) for outcome in outcomes]


def starts_at(problem: Problem, points: Sequence[Point], padded: bool) -> list[Start]:
    """Starts of one shape. Padded, built-in structures of many kinds and orders share programs."""
    if not padded or problem.reads_branches:
        return [Start(point.structure.space(), point.vector, point.free) for point in points]
    order = max(point.structure.order for point in points)
    order = problem.padded_order(order, min(bucket(order, 4), -(-order // 16) * 16))
    spaces = points[0].structure.common_spaces([point.structure for point in points], order)
    size = points[0].structure.padded_size(max(len(point.vector) for point in points), order)
    return [
        Start(space, pad_to(point.vector, size, 0.0), pad_to(point.free, size, False))
        for point, space in zip(points, spaces, strict=True)
    ]


@quiet
def _typical_loss(criterion: Criterion, starts: Sequence[Start]) -> np.float64:
    values = []
    for start in starts:
        kernel = criterion.with_atom_and_step(start.space.kernel(start.vector))
        try:
            values.append(abs(float(criterion.loss.value(kernel))))
        except ValueError as error:
            if not is_refusal(error):
                raise
    values = [value for value in values if np.isfinite(value)]
    return np.float64(np.median(values) if values else 1.0)
