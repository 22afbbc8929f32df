"""Descents on a problem from many starts: in a model's own space, or in that of chains."""

from __future__ import annotations

import abc
import functools
import itertools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Generic, NamedTuple, cast, final

import numpy as np

from phjax._durations.distributions.canonical import Chain, to_chain
from phjax._durations.kernels.matrix import PhaseKernel
from phjax._durations.representations.named import chain_point
from phjax._durations.representations.spaces import ChainSpace
from phjax._engine.descent.batch import each_start
from phjax._engine.descent.loop import Descent, SolverStatus
from phjax._engine.descent.runner import Runner
from phjax._engine.descent.solve import NO_FINITE_START, NoFiniteStart
from phjax._engine.models.structure import Point
from phjax._engine.objectives.criterion import Criterion, Start
from phjax._engine.objectives.losses import is_squares
from phjax._engine.search.halving import Plan, Rivals, Schedule, descend_together
from phjax._engine.search.monitor import Monitor
from phjax._engine.search.outcome import Outcome, Place
from phjax._engine.search.problem import Problem
from phjax._engine.solvers.base import AbstractSolver
from phjax._engine.solvers.choice import MOST_DENSE_PARAMETERS
from phjax._jobs.blame import unless_refused
from phjax._numerics import contour
from phjax._numerics.backend import quiet
from phjax._numerics.padding import pad_to
from phjax.solvers import BFGS, LBFGS, LevenbergMarquardt

DENSE, LIMITED, GAUSS_NEWTON = BFGS(), LBFGS(), LevenbergMarquardt()
_MOST_JACOBIAN_COLUMNS = 128


class Method(NamedTuple):
    """The solver, unless it is the default; the level of compression; and how much further inside
    the constraints to aim."""

    solver: AbstractSolver | None = None
    level: int = 0
    margin: float = 0.0

    def criterion(self, problem: Problem) -> Criterion:
        return problem.criterion(self.level).tightened(self.margin)


USUAL = Method()


def level_for(order: int) -> int:
    """Of a compression whose nodes lie closer than an Erlang of this order is wide."""
    return max(math.ceil(math.log2(max(order, 1) / 64) / 2), 0)


class Descents(abc.ABC, Generic[Place]):
    """It keeps its runners, so that a user's code is traced once for the whole search.

    `first_level` is that of the coarsest compression that its models cannot exploit.
    """

    def __init__(self, problem: Problem, monitor: Monitor, first_level: int = 0) -> None:
        self.problem, self.monitor, self.first_level = problem, monitor, first_level
        self._runners: dict[Hashable, tuple[Runner, float]] = {}

    def __call__(
        self, points: Sequence[Place], schedule: Schedule, method: Method = USUAL
    ) -> list[Outcome[Place]]:
        """The survivors, best first."""
        return descend_together([self.plan(points, schedule, method)])[0]

    @abc.abstractmethod
    def plan(
        self, points: Sequence[Place], schedule: Schedule, method: Method = USUAL
    ) -> Plan[Place]: ...

    @abc.abstractmethod
    def size(self, point: Place) -> int:
        """How many parameters it has."""

    @abc.abstractmethod
    def as_point(self, place: Place) -> Point: ...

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

    def _plan(
        self,
        key: Hashable,
        make: Callable[[], tuple[Descent, float]],
        starts: list[Start],
        schedule: Schedule,
        place: Callable[[int, np.ndarray], Place],
    ) -> Plan[Place]:
        """`place` says what a vector means for the start with that index."""
        if key not in self._runners:
            descent, constant = make()
            self._runners[key] = Runner(descent, self.problem.traces), constant
        runner, constant = self._runners[key]
        criterion = runner.descent.criterion
        if criterion.bands and criterion.relative:
            typical = _typical_loss(criterion, starts)
            starts = [start._replace(typical_loss=typical) for start in starts]

        def point(index: int, vector: np.ndarray) -> Point:
            return self.as_point(place(index, vector))

        compiled = runner.compiled_for(next(each_start(starts)))
        return Plan(
            Rivals(compiled, criterion, starts, schedule, constant, self.monitor, point),
            lambda outcomes: [outcome.at(place(*outcome.point)) for outcome in outcomes],
        )


@final
class ModelDescents(Descents[Point]):
    """Through the exact kernels. Models are padded to at least `least_order`, where they can be."""

    def __init__(
        self, problem: Problem, monitor: Monitor, first_level: int = 0, least_order: int = 0
    ) -> None:
        super().__init__(problem, monitor, first_level)
        self._least_order = least_order

    def size(self, point: Point) -> int:
        return len(point.vector)

    def as_point(self, place: Point) -> Point:
        return place

    def plan(
        self, points: Sequence[Point], schedule: Schedule, method: Method = USUAL
    ) -> Plan[Point]:
        last, points = (
            not schedule.stages,
            [point.anchored(self.problem.extent) for point in points],
        )
        solver = method.solver or self.default_solver(points[0], last)
        unpadded = None if solver.accepts_padding else points[0].structure

        def make(underflow_fallback: bool) -> tuple[Descent, float]:
            criterion = method.criterion(self.problem).replace(
                underflow_fallback=underflow_fallback
            )
            template = None if unpadded is None else unpadded.model(points[0].vector)
            return Descent(solver, criterion, template), 0.0

        def planned(points: Sequence[Point], fallback: bool) -> Plan[Point]:
            def point(row: int, vector: np.ndarray) -> Point:
                return points[row].with_parameters(vector[: len(points[row].vector)])

            starts = _starts_at(self.problem, points, solver.accepts_padding, self._least_order)
            key = (id(solver), method.level, method.margin, fallback, unpadded)
            return self._plan(key, functools.partial(make, fallback), starts, schedule, point)

        def past_underflow(outcomes: list[Outcome[Point]]) -> list[Outcome[Point]]:
            """Densities too small for the plain ladder look like a wall, so try the wide one."""
            if outcomes[0].status is SolverStatus.INVALID:
                (outcomes,) = descend_together([planned(points, True)])
            elif last and outcomes[0].status is SolverStatus.BLOCKED:
                (outcomes,) = descend_together([planned([o.point for o in outcomes], True)])
            if outcomes[0].status is SolverStatus.INVALID:
                raise NoFiniteStart(NO_FINITE_START)
            return outcomes

        return planned(points, False).then(past_underflow)


class ChainDescents(Descents[Chain]):
    """Chains come and go in the unit of the problem's summary, and return sorted. A stack of them
    may stand for several starts."""

    def size(self, point: Chain) -> int:
        return 2 * point.rates.shape[-1]

    def as_point(self, place: Chain) -> Point:
        return chain_point(place, self.problem.summary.unit, self.problem.discrete)

    def as_chain(self, point: Point) -> Chain:
        alpha, rates = to_chain(cast(PhaseKernel, point.kernel()).dense())
        return Chain(alpha, np.maximum(rates * self.problem.summary.unit, 1e-300))


@final
class ExactChainDescents(ChainDescents):
    """As `CF1` or `DiscreteCF1`, through the ladder."""

    def __init__(self, models: ModelDescents) -> None:
        super().__init__(models.problem, models.monitor)
        self._models = models

    def plan(
        self, points: Sequence[Chain], schedule: Schedule, method: Method = USUAL
    ) -> Plan[Chain]:
        chains = map(Chain, *_stacked(points))
        plan = self._models.plan(list(map(self.as_point, chains)), schedule, method)
        return plan.then(lambda outcomes: [o.at(self.as_chain(o.point)) for o in outcomes])


@final
class ContourDescents(ChainDescents):
    """Through the contour kernel, which is many times cheaper, but not exact."""

    @quiet
    def plan(
        self, points: Sequence[Chain], schedule: Schedule, method: Method = USUAL
    ) -> Plan[Chain]:
        problem, (alpha, rates) = self.problem, _stacked(points)
        order = rates.shape[1]
        solver = method.solver or self.default_solver(points[0], not schedule.stages)
        phases = problem.padded_order(order, contour.capacity(order, problem.highest_order))
        real = np.arange(phases) >= phases - order
        space, free = ChainSpace(real, np.float64(problem.scale)), np.concatenate([real, real])
        vectors = np.zeros((len(rates), 2 * phases))
        vectors[:, free] = np.concatenate([np.sqrt(alpha), np.log(rates)], 1)

        def make() -> tuple[Descent, float]:
            criterion, constant = method.criterion(problem).on_contour(problem.scale, phases)
            return Descent(solver, criterion.replace(underflow_fallback=False), None), constant

        @quiet
        def chain(row: int, vector: np.ndarray) -> Chain:
            roots, log_rates = vector[free].reshape(2, -1)
            rates = np.exp(np.minimum(np.maximum(log_rates, -300), 300))
            return Chain(roots**2 / (roots @ roots), rates).sorted()

        starts = [Start(space, vectors, free)]
        key = (id(solver), method.level, method.margin, phases)
        return self._plan(key, make, starts, schedule, chain)


def _stacked(chains: Sequence[Chain]) -> Chain:
    return Chain(*(np.vstack(parts) for parts in zip(*chains, strict=True)))


def _starts_at(
    problem: Problem, points: Sequence[Point], padded: bool, least_order: int
) -> list[Start]:
    """Starts of one shape. Padded, built-in structures of many kinds and orders share programs."""
    if not padded or problem.reads_branches:
        return [Start(point.structure.space(), point.vector, point.free) for point in points]
    order = max(point.structure.order for point in points)
    order = problem.padded_order(order, points[0].structure.padded_order(max(order, least_order)))
    spaces = points[0].structure.common_spaces([point.structure for point in points], order)
    size = points[0].structure.padded_size(max(len(point.vector) for point in points), order)
    return [
        Start(space, pad_to(point.vector, size, 0.0), pad_to(point.free, size, False))
        for point, space in zip(points, spaces, strict=True)
    ]


@quiet
def _typical_loss(criterion: Criterion, starts: Sequence[Start]) -> np.float64:
    def size(start: Start) -> float:
        kernel = criterion.with_atom_and_step(start.space.kernel(start.vector))
        return unless_refused(lambda: abs(float(criterion.loss.value(kernel))), np.nan)

    values = [size(start) for start in itertools.islice(each_start(starts), 3)]
    values = [value for value in values if np.isfinite(value)]
    return np.float64(np.median(values) if values else 1.0)
