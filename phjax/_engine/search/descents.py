"""Sets up descents on a problem from many starts, in whatever coordinates suit them."""

from __future__ import annotations

import dataclasses
import functools
import itertools
from collections.abc import Callable, Hashable, Sequence
from typing import TYPE_CHECKING, Generic, NamedTuple, cast

import numpy as np
from jaxtyping import Float

from phjax._engine.descent.batch import Batch, each_start
from phjax._engine.descent.loop import Budget, Descent, SolverStatus
from phjax._engine.descent.runner import Runner
from phjax._engine.descent.solve import NO_FINITE_START, NoFiniteStart
from phjax._engine.models.structure import Model, Point
from phjax._engine.objectives.criterion import Criterion, Start
from phjax._engine.objectives.losses import is_squares
from phjax._engine.search.halving import Race, Schedule, run_races
from phjax._engine.search.outcome import Outcome, Place
from phjax._engine.solvers.base import AbstractSolver
from phjax._engine.solvers.bfgs import BFGS
from phjax._engine.solvers.choice import MOST_DENSE_PARAMETERS
from phjax._engine.solvers.lbfgs import LBFGS
from phjax._engine.solvers.levenberg_marquardt import LevenbergMarquardt
from phjax._jobs.blame import unless_refused
from phjax._jobs.threads import meanwhile
from phjax._numerics.backend import quiet
from phjax._numerics.sealing import is_built_in

if TYPE_CHECKING:
    from phjax._engine.search.problem import Problem

DENSE, LIMITED, GAUSS_NEWTON = BFGS(), LBFGS(), LevenbergMarquardt()
# Gauss-Newton is used only for models with at most this many parameters.
_MOST_JACOBIAN_COLUMNS = 128
# The typical size of a loss is judged at this many starts.
_STARTS_FOR_TYPICAL_LOSS = 3


class Encoding(NamedTuple, Generic[Place]):
    """Some starts written as vectors in spaces, with the function that reads such vectors back.

    Attributes:
        decode: Turns a start's index, and the vector that it has reached, back into a place.
        adapt: Rewrites the criterion for these spaces, and gives the constant that it then lacks.
        variant: Tells apart the encodings of one `Descents` that differ in `adapt` or `template`.
        template: A model with the starts' structure, for a solver that accepts no padding.
    """

    starts: list[Start]
    decode: Callable[[int, np.ndarray], Place]
    adapt: Callable[[Criterion], tuple[Criterion, float]] = lambda criterion: (criterion, 0.0)
    variant: Hashable = None
    template: Model | None = None


@dataclasses.dataclass(eq=False)
class Descents(Generic[Place]):
    """A maker of races on one problem, in one kind of coordinates.

    It keeps its compiled programs, so that a user's code is traced once for the whole search.

    Attributes:
        encode: Makes the encoding of some starts, with padding if its second argument allows that.
        as_point: Gives the point that a start or an end stands for.
        is_exact: Whether its kernels are exact. If not, a failure may be theirs, and is no error.
        first_level: The coarsest compression that its models cannot exploit, where last descents
            begin.
        search_level: The compression on which races are run.
        stiffness: A factor on the first penalty of the constraints.
    """

    problem: Problem
    encode: Callable[[Sequence[Place], bool], Encoding[Place]]
    as_point: Callable[[Place], Point] = lambda place: cast(Point, place)
    is_exact: bool = True
    first_level: int = 0
    search_level: int = 0
    stiffness: float = 1.0

    def __post_init__(self) -> None:
        self._runners: dict[Hashable, tuple[Runner, float]] = {}

    def __call__(self, places: Sequence[Place], schedule: Schedule) -> list[Outcome[Place]]:
        """The survivors of a race from these starts, best first."""
        return run_races([self.race(places, schedule)])[0]

    def race(
        self,
        places: Sequence[Place],
        schedule: Schedule,
        solver: AbstractSolver | None = None,
        level: int = 0,
        margin: float = 0.0,
    ) -> Race[Place]:
        """A race that is ready to run. It aims `margin` further inside the constraints."""
        is_last = not schedule.stages
        level = max(level, self.search_level)
        chosen = solver or self.default_solver(places[0], is_last)

        def prepared(places: Sequence[Place], is_cheap: bool) -> Race[Place]:
            return self._prepared(places, schedule, chosen, level, margin, is_cheap)

        def checked(outcomes: list[Outcome[Place]]) -> list[Outcome[Place]]:
            """Runs again in the full setting if the cheaper one failed; raises if that fails."""
            # What looks like a wall may only be the limit of the cheaper setting.
            if self.problem.setting.cheaper() is not self.problem.setting:
                if outcomes[0].status is SolverStatus.INVALID:
                    (outcomes,) = run_races([prepared(places, is_cheap=False)])
                elif is_last and outcomes[0].status is SolverStatus.BLOCKED:
                    reached = [outcome.point for outcome in outcomes]
                    (outcomes,) = run_races([prepared(reached, is_cheap=False)])
            if outcomes[0].status is SolverStatus.INVALID:
                raise NoFiniteStart(NO_FINITE_START)
            return outcomes

        race = prepared(places, is_cheap=True)
        return race.then(checked) if self.is_exact else race

    def gradients(
        self, place: Place, moves: Float[np.ndarray, "moves p"], level: int
    ) -> Float[np.ndarray, "moves p"]:
        """The objective's gradient after each move from the place; NaN where it is not finite.

        A descent's first step only evaluates its start, so the descents' own program serves. The
        moves and the gradients are therefore in the coordinates that `encode` gives, and the
        problem must have no constraints, whose penalty would be included.
        """
        solver = LIMITED if place.size > MOST_DENSE_PARAMETERS else DENSE
        race = self.race([place], Schedule((), max_steps=1, tolerance=0.0), solver, level)
        (start,) = race.starts
        vectors = start.vector + np.pad(moves, [(0, 0), (0, len(start.vector) - place.size)])
        starts = [start._replace(vector=vectors)]
        batch = Batch([(race.compiled, starts)], race.monitor.between_calls)
        batch.run([(batch.rows[0], Budget(max_steps=1, tolerance=0.0))])
        is_finite = np.isfinite(batch.progress.value)[:, None]
        return np.where(is_finite, batch.solver_states.gradient[:, : place.size], np.nan)

    def compile_meanwhile(self, *places: Place, levels: Sequence[int] = (0,)) -> None:
        """Has spare threads compile the programs for races from such starts, ahead of need."""

        def prepare(place: Place, level: int) -> None:
            # A user's code is not run at a moment that the user could not expect.
            space = self.as_point(place).structure.space()
            if is_built_in((self.problem.criterion(0), space)):
                self.race([place], self.problem.effort.schedule(1, 1), level=level)

        if not self._runners:
            for place, level in itertools.product(places, levels):
                meanwhile(functools.partial(prepare, place, level))

    def default_solver(self, place: Place, is_last: bool) -> AbstractSolver:
        """Chooses a solver by the model's size and by whether the loss is a sum of squares."""
        request = self.problem.request
        if place.size > MOST_DENSE_PARAMETERS:
            return LIMITED
        few = place.size <= _MOST_JACOBIAN_COLUMNS
        if request.constraints or not (few and is_squares(request.loss)):
            return DENSE
        # A dear Jacobian pays only near the end.
        is_cheap = self.problem.criterion(0).loss.has_cheap_jacobians()
        return GAUSS_NEWTON if is_last or is_cheap else DENSE

    def _prepared(
        self,
        places: Sequence[Place],
        schedule: Schedule,
        solver: AbstractSolver,
        level: int,
        margin: float,
        is_cheap: bool,
    ) -> Race[Place]:
        """Encodes the starts, and finds or makes the compiled program that descends from them."""
        problem = self.problem
        starts, decode, adapt, variant, template = self.encode(places, solver.accepts_padding)

        # A runner is kept for each form of the criterion, so that later races reuse its programs.
        key = (id(solver), level, margin, is_cheap, variant)
        if key not in self._runners:
            criterion, constant = adapt(problem.criterion(level).tightened(margin))
            criterion = criterion.replace(stiffness=criterion.stiffness * self.stiffness)
            descent = Descent(solver, criterion.cheaper() if is_cheap else criterion, template)
            self._runners[key] = Runner(descent, problem.traces), constant
        runner, constant = self._runners[key]

        # Constraints are priced against the loss, whose size may be known only from the starts.
        criterion = runner.descent.criterion
        if criterion.bands and criterion.relative:
            typical = _typical_loss(criterion, starts)
            starts = [start._replace(typical_loss=typical) for start in starts]
        compiled = runner.compiled_for(next(each_start(starts)))
        return Race(
            compiled, criterion, starts, schedule, constant, problem.monitor, decode, self.as_point
        )


def in_own_spaces(points: Sequence[Point], may_pad: bool) -> Encoding[Point]:
    """The plainest encoding: each point's own vector, in its structure's own space."""

    def decode(index: int, vector: np.ndarray) -> Point:
        return points[index].with_parameters(vector[: points[index].size])

    starts = [Start(point.structure.space(), point.vector, point.free) for point in points]
    if may_pad:
        return Encoding(starts, decode)
    structure = points[0].structure
    return Encoding(starts, decode, variant=structure, template=structure.model(points[0].vector))


@quiet
def _typical_loss(criterion: Criterion, starts: Sequence[Start]) -> np.float64:
    """The size of the loss at the first few starts, against which constraints are priced."""

    def size(start: Start) -> float:
        kernel = criterion.kernel(start.space, start.vector)
        return unless_refused(lambda: abs(float(criterion.loss.value(kernel))), np.nan)

    values = [
        size(start) for start in itertools.islice(each_start(starts), _STARTS_FOR_TYPICAL_LOSS)
    ]
    values = [value for value in values if np.isfinite(value)]
    return np.float64(np.median(values) if values else 1.0)
