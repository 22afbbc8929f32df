"""A request in one kind of time, with all that the candidates of its search share."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Collection
from functools import cached_property

import numpy as np
from jaxtyping import Float

from phjax._durations.kernels.base import Kernel
from phjax._durations.losses.likelihood import is_likelihood_alone
from phjax._durations.losses.likelihood_term import LikelihoodTerm
from phjax._durations.search.invariance import Invariance
from phjax._durations.search.time_scale import time_scale
from phjax._durations.targets.base import DistributionView, Extent, Nodes
from phjax._durations.targets.summary import TargetSummary, TimeScale
from phjax._engine.descent.runner import Traces
from phjax._engine.models.structure import Point
from phjax._engine.objectives.constraints import typical_size
from phjax._engine.objectives.criterion import Criterion, with_atom_and_step
from phjax._engine.objectives.losses import parts_of
from phjax._engine.objectives.shortfall import Shortfall
from phjax._engine.search.continuation import heaviness_of, lightened, size_of
from phjax._engine.search.effort import effort_level
from phjax._engine.search.request import Request
from phjax._errors import InputError
from phjax._jobs.blame import unless_refused
from phjax._numerics.backend import Scalar, Tensor
from phjax.losses import nll

_TRIALS = 5
_NEGLIGIBLE_SHARE = 1e-10


class Problem:
    """`example` is a point of the largest model that the same call will fit. `orders` are all that
    it will fit, and so all that a user's function must take."""

    def __init__(
        self,
        request: Request,
        example: Point,
        orders: Collection[int] = (),
        traces: Traces | None = None,
        stiffness: float = 1.0,
    ) -> None:
        self.traces = Traces() if traces is None else traces
        self.request, self.discrete = request, example.structure.discrete
        self._example, self._orders, self._stiffness = example, orders, stiffness
        self.highest_order = example.structure.order
        self.effort, view = effort_level(request.effort), request.reference
        self.atom = 0.0 if view is None else float(view.atom())
        self.step = (view and view.step) or 1.0 if self.discrete else None
        if view is None:
            self.scale = request.start_scale or self._own_scale(request, 1.0)
        else:
            self.scale = float(view.scale())
        self.is_likelihood = is_likelihood_alone(request.loss) and not request.constraints
        self._criteria: dict[int | None, Criterion] = {}
        first = self.criterion(0)
        terms = [first.loss, *(band.term for band in first.bands)]
        functions = [function for term in terms for function in term.user_functions()]
        self.has_user_functions = bool(functions)
        self.reads_branches = any(term.reads_branches for term in terms)
        around = functools.partial(example.structure.around, vector=example.vector)
        self._invariance = Invariance(functions, first, self.scale, around)

    def _own_scale(self, request: Request, usual: float) -> float:
        sizes = [1.0] * len(request.constraints)
        criterion = Criterion.of(request.loss, request.constraints, 0, self.atom, self.step, sizes)
        return time_scale(criterion, self._example, usual)

    def criterion(self, level: int | None) -> Criterion:
        """With its targets compressed at this level, or with None not at all."""
        if level not in self._criteria:
            request = self.request
            criterion = Criterion.of(
                request.loss, request.constraints, level, self.atom, self.step, self._sizes
            )
            criterion = criterion.replace(stiffness=criterion.stiffness * self._stiffness)
            if level is not None and criterion.relative and any(criterion.loss.user_functions()):
                criterion = criterion.replace(floor=self._floor_for(criterion))
            if level is not None:
                bands = tuple(band.smoothed() for band in criterion.bands)
                criterion = criterion.replace(bands=bands).padded()
            self._criteria[level] = criterion
        return self._criteria[level]

    def _floor_for(self, criterion: Criterion) -> np.ndarray:
        """A user's function may be tiny at every model, as one in seconds is for nanoseconds."""
        size = size_of(criterion.loss, self._trial_kernels)
        return np.asarray(min(float(criterion.floor), _NEGLIGIBLE_SHARE * size or np.inf))

    @cached_property
    def extent(self) -> Extent:
        view = self.request.reference
        return Extent(np.inf) if view is None else view.extent()

    @cached_property
    def usual_loss(self) -> float:
        return size_of(self.criterion(0).loss, self._trial_kernels)

    @property
    def weights(self) -> Float[np.ndarray, " terms"]:
        return np.array([weight for weight, _ in parts_of(self.request.loss)], float)

    @cached_property
    def _sizes(self) -> list[Scalar]:
        constraints = self.request.constraints
        return [
            typical_size(each, self.step, self._kernel_at, self._trials) for each in constraints
        ]

    @cached_property
    def _trials(self) -> list[Tensor]:
        """Random parameters at the problem's scale, at which to see how large a function is."""
        rng = self.rng(5)
        return [self._example.at_random(self.summary, rng).vector for _ in range(_TRIALS)]

    @cached_property
    def _trial_kernels(self) -> list[Kernel]:
        made = (functools.partial(self._kernel_at, vector) for vector in self._trials)
        return [kernel for make in made if (kernel := unless_refused(make, None)) is not None]

    def _kernel_at(self, vector: Tensor) -> Kernel:
        kernel = self._example.structure.space().kernel(vector)
        return with_atom_and_step(kernel, self.atom, self.step)

    @cached_property
    def heaviness(self) -> Float[np.ndarray, " terms"]:
        if len(parts_of(self.request.loss)) == 1:
            return np.ones(1)
        return heaviness_of(self.criterion(0).loss, self._trial_kernels)

    def better_scaled(self) -> Problem | None:
        """With the heavy terms of its loss made lighter, if it has any."""
        loss = lightened(self.request.loss, self.heaviness)
        return None if loss is None else self._with(dataclasses.replace(self.request, loss=loss))

    def unconstrained(self) -> Problem:
        return self._with(dataclasses.replace(self.request, constraints=()))

    def feasibility(self) -> Problem:
        """That of meeting the constraints, whatever the loss and at whatever scale of time."""
        request = self.request
        loss = Shortfall(request.constraints, tuple(self._sizes))
        alone = Request(None, loss, (), None, request.effort, request.seed)
        target = TimeScale(self._own_scale(alone, self.scale), self.atom, self.step)
        return self._with(dataclasses.replace(alone, target=target))

    def stiffened(self, factor: float) -> Problem:
        """With a first penalty so many times greater."""
        return Problem(self.request, self._example, self._orders, self.traces, factor)

    def _with(self, request: Request) -> Problem:
        return Problem(request, self._example, self._orders, self.traces)

    def rng(self, *keys: int) -> np.random.Generator:
        return np.random.default_rng([self.request.seed, *keys])

    def is_phase_invariant(self, order: int) -> bool:
        """Whether loss and constraints see only the distribution, whatever its phases."""
        return not self.reads_branches and self._invariance.ignores_phases(order)

    def padded_order(self, order: int, most: int) -> int:
        """The order, up to `most`, at which to evaluate, so that orders share compiled programs.

        A user's function sees extra phases only if it will see that order anyway, and ignores them.
        """
        if not self.has_user_functions:
            return most
        padded = max((n for n in self._orders if order <= n <= most), default=order)
        return (
            padded if padded > order and self._invariance.ignores_padding(order, padded) else order
        )

    @cached_property
    def seed_likelihood(self) -> Problem | None:
        """The likelihood problem whose best chains are good starts for this one."""
        request = self.request
        if self.is_likelihood:
            return self
        if request.reference_target is None or not isinstance(request.reference, DistributionView):
            return None
        target = request.reference_target
        try:
            return self._with(Request(target, nll(target), (), None, request.effort, request.seed))
        except InputError:
            # A discrete model is being fitted to a continuous target, by some other loss.
            return None

    @cached_property
    def summary(self) -> TargetSummary:
        view, seed = self.request.reference, self.seed_likelihood
        if seed is not None:
            return TargetSummary.of(seed.likelihood_nodes(0), self.scale, np.nan, self.step)
        return TargetSummary.of(None, self.scale, np.nan if view is None else view.cv2(), self.step)

    def likelihood_nodes(self, level: int | None) -> Nodes:
        """Those of a problem whose loss is the likelihood alone."""
        ((_, term),) = self.criterion(level).loss.parts
        assert isinstance(term, LikelihoodTerm)
        return term.nodes
