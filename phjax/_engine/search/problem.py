"""A request, with all that the search for its best fits has worked out so far."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple, Self, cast

import numpy as np
from jaxtyping import Float

from phjax._engine.data import Target
from phjax._engine.descent.runner import Traces
from phjax._engine.kernels import AnyKernel, as_distribution
from phjax._engine.models.representation import model_at, unfrozen
from phjax._engine.models.structure import Point
from phjax._engine.models.vectors import shaken
from phjax._engine.objectives.constraints import typical_size
from phjax._engine.objectives.criterion import Criterion
from phjax._engine.objectives.likelihood import is_likelihood_alone
from phjax._engine.objectives.losses import AbstractLoss
from phjax._engine.objectives.setting import Setting
from phjax._engine.objectives.shortfall import Shortfall
from phjax._engine.objectives.terms import Term
from phjax._engine.search.candidate import Candidate
from phjax._engine.search.continuation import heaviness_of, lightened, size_of
from phjax._engine.search.descents import Descents, Encoding, in_own_spaces
from phjax._engine.search.effort import effort_level
from phjax._engine.search.growth import FamilyGrowth, Growth, with_values_of
from phjax._engine.search.monitor import Monitor
from phjax._engine.search.refinement import FINALISTS, Optimum, Refinement, refine_best
from phjax._engine.search.request import Request
from phjax._errors import InputError
from phjax._jobs.blame import unless_refused
from phjax._jobs.warnings import WarningKind, of_kind
from phjax._numerics.backend import Scalar, Tensor

# The usual size of a function is judged at this many random models, which have their own stream.
_TRIALS = 5
_TRIAL_STREAM = 5
# A loss below this share of its usual size is as good as zero.
_NEGLIGIBLE_SHARE = 1e-10
# A user's function this many times the rest of the loss may be too heavy for descents to follow.
_TOO_HEAVY = 1e12
# The factor on the first penalty, for descents that must stay near the constraints.
_STIFFER = 1e4


class Findings(NamedTuple):
    """What the data says of a finished fit. Each field becomes the result's field of that name."""

    n_parameters: int
    loglik: float | None = None
    n_observations: float | None = None
    unit_weight: float = 1.0
    horizon: float | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


class Problem:
    """A request with all that its search has worked out, which all its candidates share.

    The first half of this class is the same for every family. The second half searches by the
    family's public methods, and a built-in family overrides it where it knows a quicker way.

    Attributes:
        example: A point of the largest candidate.
        orders: The orders of all candidates.
        descents: Descents in the candidates' own spaces.
        unconstrained: The same problem without its constraints, if it has any.
        milder: The same problem with the heavy terms of its loss made lighter, if it has any.
        likelihood: The likelihood of the same data, if there is one. It may be this problem.
    """

    def __init__(
        self,
        request: Request,
        candidates: Sequence[Candidate],
        monitor: Monitor | None = None,
        traces: Traces | None = None,
        likelihood: Self | None = None,
    ) -> None:
        self.request, self.effort = request, effort_level(request.effort)
        self.monitor = Monitor() if monitor is None else monitor
        self.traces = Traces() if traces is None else traces
        self.candidates, self.orders = candidates, {each.order for each in candidates}
        self.example = max(candidates, key=lambda candidate: candidate.order).point
        self.is_likelihood = is_likelihood_alone(request.loss) and not request.constraints
        self._criteria: dict[int | None, Criterion] = {}
        self._growths: dict[object, Growth] = {}
        self.setting = self.find_setting()
        self.has_user_functions = bool(self.criterion(0).user_functions())
        self.descents = Descents(self, self.encode, first_level=self.first_level())

        # Easier problems give this one its starts. They are made now, before threads share them.
        self.unconstrained: Self | None = None
        self.likelihood = self if self.is_likelihood else likelihood
        if request.constraints:
            self.unconstrained = self.related(dataclasses.replace(request, constraints=()))
            self.likelihood = self.unconstrained.likelihood
        elif self.likelihood is None and (target := request.reference_target) is not None:
            # The target, or these models, may have no likelihood.
            with contextlib.suppress(InputError):
                self.likelihood = self.related(request.only(request.family.nll(target), target))
        loss = lightened(request.loss, self.heaviness)
        self.milder: Self | None = None
        if loss is not None:
            self.milder = self.related(dataclasses.replace(request, loss=loss))

    def related(self, request: Request) -> Self:
        """Another problem with the same candidates, which shares this one's monitor and traces."""
        return type(self)(request, self.candidates, self.monitor, self.traces, self.likelihood)

    @property
    def easier(self) -> list[Self]:
        """The problems whose best fits are starts for this one, the nearest first."""
        problems = dict.fromkeys([self.milder, self.unconstrained, self.likelihood])
        return [problem for problem in problems if problem is not None and problem is not self]

    @cached_property
    def feasibility(self) -> Self:
        """The problem of meeting the constraints, whatever the loss."""
        loss = Shortfall(self.request.constraints, tuple(self._constraint_sizes))
        return self.related(self.request.only(loss, self.feasibility_target(loss)))

    @cached_property
    def stiff_descents(self) -> Descents[Point]:
        """Descents that cannot stray far from a start that meets the constraints."""
        return Descents(self, self.encode, stiffness=_STIFFER)

    def tractable(self) -> Self:
        """The first of this problem and its milder ones in which descents can still move."""
        too_heavy = self.has_user_functions and self.heaviness.max() > _TOO_HEAVY
        return self.milder.tractable() if too_heavy and self.milder is not None else self

    def criterion(self, level: int | None) -> Criterion:
        """The criterion with its targets compressed at this level or, with None, not at all."""
        if level not in self._criteria:
            loss, constraints = self.request.loss, self.request.constraints
            criterion = Criterion.of(loss, constraints, level, self.setting, self._constraint_sizes)
            if level is not None:
                if criterion.relative and criterion.loss.user_functions():
                    # A user's function may be tiny at every model, because of its unit.
                    floor = _NEGLIGIBLE_SHARE * size_of(criterion.loss, self._trial_kernels)
                    floor = min(float(criterion.floor), floor or np.inf)
                    criterion = criterion.replace(floor=np.asarray(floor))
                # A compressed criterion is for descents, so it is smoothed and padded.
                bands = tuple(band.smoothed() for band in criterion.bands)
                criterion = criterion.replace(bands=bands).padded()
            self._criteria[level] = criterion
        return self._criteria[level]

    def rng(self, *stream: int) -> np.random.Generator:
        """The generator of the random stream that these numbers name.

        Each use of chance makes a fresh generator, so that its draws do not depend on which other
        uses came first, or on how many numbers they drew.
        """
        return np.random.default_rng([self.request.seed, *stream])

    @property
    def weights(self) -> Float[np.ndarray, " terms"]:
        """The weight of each term of the loss."""
        return np.array([weight for weight, _ in self.request.loss._parts()], float)

    @cached_property
    def usual_loss(self) -> float:
        """The magnitude of the loss at random models that suit the data."""
        return size_of(self.criterion(0).loss, self._trial_kernels)

    @cached_property
    def heaviness(self) -> Float[np.ndarray, " terms"]:
        """Each term's usual size, relative to the likelihood or else to the smallest term."""
        if len(self.request.loss._parts()) == 1:
            return np.ones(1)
        return heaviness_of(self.criterion(0).loss, self._trial_kernels)

    @cached_property
    def _constraint_sizes(self) -> list[Scalar]:
        """The typical size of each constraint's function."""
        return [
            typical_size(constraint, self.setting, self._kernel_at, self._trials)
            for constraint in self.request.constraints
        ]

    @cached_property
    def _trials(self) -> list[Tensor]:
        """Random parameters that suit the data, at which to see how large a function is."""
        rng = self.rng(_TRIAL_STREAM)
        return [self.at_random(self.example, rng).vector for _ in range(_TRIALS)]

    @cached_property
    def _trial_kernels(self) -> list[AnyKernel]:
        """The kernels at the trial parameters, without any that are refused."""
        kernels = []
        for vector in self._trials:
            kernel = unless_refused(functools.partial(self._kernel_at, vector), None)
            if kernel is not None:
                kernels.append(kernel)
        return kernels

    def _kernel_at(self, vector: Tensor) -> AnyKernel:
        return self.setting.applied(self.example.structure.space().kernel(vector))

    # From here on, a built-in family may override.

    # Whether a model may fit its target exactly, and so is worth a descent to the last digit.
    may_be_exact = False

    def find_setting(self) -> Setting:
        """What is read off the data and given to every model, rather than optimised."""
        return Setting()

    def first_level(self) -> int:
        """The coarsest compression that is still accurate for the largest candidate."""
        return 0

    def check(self, candidate: Candidate) -> None:
        """Refuses a candidate that cannot serve this request."""
        request = self.request
        if request.solver is not None:
            request.solver.check(request.loss, model_at(candidate.point), request.constraints)

    def encode(self, points: Sequence[Point], may_pad: bool) -> Encoding[Point]:
        """Writes the points as starts for a descent, with padding only if `may_pad` allows it."""
        return in_own_spaces(points, may_pad)

    def at_random(self, point: Point, rng: np.random.Generator) -> Point:
        """A random point of the same structure, which suits the data."""
        family, data = self.request.family, self.request.reference_target
        if data is None:
            return point.with_parameters(shaken(point.values, rng))
        return with_values_of(point, family.start(unfrozen(model_at(point)), data, rng), "start")

    @staticmethod
    def softened(point: Point, floor: float, jitter: float, rng: np.random.Generator) -> Point:
        """The point, moved off any boundary from which a descent could not leave."""
        return point

    @staticmethod
    def hardened(point: Point) -> Point:
        """The point, moved onto any boundary that it has all but reached."""
        return point

    def embedding(self, candidate: Candidate, kernel: AnyKernel) -> Point | None:
        """The candidate's point that gives this distribution, if one is known."""
        return None

    def feasibility_target(self, shortfall: AbstractLoss) -> Target | None:
        """What the starts should suit, in a search for any point that meets the constraints."""
        return self.request.reference_target

    def growth(self, candidate: Candidate) -> Growth | None:
        """The growth that finds this candidate's best fit, if one does."""
        easier = [cast(FamilyGrowth, problem.growth(candidate)) for problem in self.easier]
        growth = FamilyGrowth(self.descents, easier, candidate)
        return self._growths.setdefault(candidate.kind or candidate, growth)

    def search(self, candidate: Candidate) -> Optimum:
        """The candidate's best fit, before any special care for constraints or heavy terms."""
        return refine_best(self, cast(Growth, self.growth(candidate)).best(candidate.order))

    def refinement_of_growth(self, candidate: Candidate) -> Refinement | None:
        """The refinement of the growth's best fits, if it can share a batch with other problems."""
        found = cast(Growth, self.growth(candidate)).best(candidate.order)
        return Refinement(self.descents, [each.point for each in found[:FINALISTS]], found)

    def refinement_from(self, candidate: Candidate, starts: Sequence[Point]) -> Refinement:
        """The quickest last descent from these starts, with no search."""
        return Refinement(self.descents, starts)

    @staticmethod
    def term_values(pairs: Sequence[tuple[Term, AnyKernel]]) -> list[float]:
        """The exact value of each term at its kernel, for many fits at once."""
        return [float(term.value(kernel)) for term, kernel in pairs]

    def findings(self, optimum: Optimum, n_parameters: int) -> Findings:
        """Judges a finished fit by the data: its log-likelihood, and the family's remarks."""
        family, data = self.request.family, self.request.target
        if data is None:
            return Findings(n_parameters)
        dist, size = as_distribution(optimum.score.kernel), family.size(data)
        remarks = family.remarks(dist, data) or ()
        if isinstance(remarks, str):
            remarks = [remarks]
        return Findings(
            n_parameters,
            loglik=family._score(dist, data),
            n_observations=None if size is None else float(size),
            warnings=tuple(of_kind(WarningKind.MISFIT, remarks)),
        )
