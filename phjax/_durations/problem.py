"""The problem of fitting durations, and the choice among its searches."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from functools import cached_property
from typing import Any, cast

import equinox as eqx
import numpy as np

from phjax._durations.constraints.branches import BranchTerm
from phjax._durations.kernels.base import Kernel
from phjax._durations.kernels.matrix import PhaseKernel
from phjax._durations.losses.likelihood import Likelihood, loglik_of
from phjax._durations.losses.likelihood_term import LikelihoodTerm, term_values
from phjax._durations.remarks.cure import cure_doubt_of_fit
from phjax._durations.remarks.diagnostics import fit_warnings, target_notes, wrapper_notes
from phjax._durations.remarks.extrapolation import distant_horizon
from phjax._durations.remarks.sample_warnings import FinishedFit
from phjax._durations.representations.embedding import embedding, with_wrappers
from phjax._durations.representations.mixtures import HyperErlang, branch_orders
from phjax._durations.representations.wrapped_structure import (
    anchored,
    estimates_delay,
    is_discrete_model,
)
from phjax._durations.representations.wrappers import require_duration_kernel
from phjax._durations.search.acyclic import chain_refinement, fit_by_chains, plain_chain_refinement
from phjax._durations.search.boundaries import hardened, softened
from phjax._durations.search.branches import best_mixtures
from phjax._durations.search.chain_descents import as_chain, contour_descents, exact_chain_descents
from phjax._durations.search.chain_growth import ChainGrowth
from phjax._durations.search.invariance import Invariance
from phjax._durations.search.padding import padded_starts, shared_order
from phjax._durations.search.random_starts import at_random
from phjax._durations.search.structures import best_points
from phjax._durations.search.time_scale import scale_of, time_scale
from phjax._durations.search.traits import spans_acyclic
from phjax._durations.setting import DurationSetting
from phjax._durations.targets.base import (
    AbstractTarget,
    DistributionView,
    Extent,
    Nodes,
    TargetView,
    level_for,
    view_of,
)
from phjax._durations.targets.summary import TargetSummary, TimeScale
from phjax._engine.models.representation import point_of
from phjax._engine.models.structure import Point
from phjax._engine.objectives.criterion import Criterion
from phjax._engine.objectives.losses import AbstractLoss
from phjax._engine.search.candidate import Candidate
from phjax._engine.search.descents import Encoding, in_own_spaces
from phjax._engine.search.problem import Findings, Problem
from phjax._engine.search.refinement import FINALISTS, Optimum, Refinement, refine_best
from phjax._engine.search.request import Request
from phjax._engine.search.scoring import Score
from phjax._errors import InputError
from phjax._jobs.blame import unless_refused


class DurationProblem(Problem):
    """The problem of fitting durations, in either continuous or discrete time.

    Attributes:
        discrete: Whether the candidates count steps.
        view: The view of the target that gives the starts, if there is one.
        atom: The share of exact zeros, which every fit is given.
        step: The time that a move takes, or None in continuous time.
        scale: A typical duration, in whose unit the search works.
        chain_growths: The growths of chains, in the order to try. Each is slower and more exact
            than the last.
    """

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        # The contour's cheap, inexact kernel exists only in continuous time.
        kinds = [] if self.discrete else [contour_descents(self)]
        easier = [problem.chain_growths[0] for problem in self.easier]
        self.chain_growths: list[ChainGrowth] = [
            ChainGrowth(descents, easier) for descents in (*kinds, exact_chain_descents(self))
        ]

    def find_setting(self) -> DurationSetting:
        """Reads the atom and the step off the target, and sets the attributes that go with them."""
        kinds = {is_discrete_model(candidate.point) for candidate in self.candidates}
        if len(kinds) > 1:
            raise InputError(
                "Give models that are not both continuous and discrete, since their likelihoods "
                "cannot be compared; ph.sweep_steps compares those."
            )
        self.discrete = kinds.pop()
        self.view = reference_view(self.request)
        self.may_be_exact = self.discrete
        self.atom = 0.0 if self.view is None else float(self.view.atom())
        target_step = None if self.view is None else self.view.step
        self.step = (target_step or 1.0) if self.discrete else None
        setting = DurationSetting.of(self.atom, self.step)

        # The scale of time comes from the target, or the start, or else a scan of the criterion.
        if self.view is not None:
            self.scale = float(self.view.scale())
        elif self.request.init is not None:
            # A loss with no target takes the scale of the user's start, and is not tried at others.
            self.scale = scale_of(self.request.init)
        else:
            request, sizes = self.request, [1.0] * len(self.request.constraints)
            criterion = Criterion.of(request.loss, request.constraints, 0, setting, sizes)
            self.scale = time_scale(criterion, self.example, 1.0)
        return setting

    @cached_property
    def extent(self) -> Extent:
        return Extent(np.inf) if self.view is None else self.view.extent()

    @cached_property
    def nodes(self) -> Nodes | None:
        """The compressed terms of the target's likelihood, if it has one for these models."""
        if self.is_likelihood:
            ((_, term),) = self.criterion(0).loss.parts
            return cast(LikelihoodTerm, term).nodes
        if not isinstance(self.view, DistributionView):
            return None
        # A discrete model may be fitted to a continuous target, by some other loss.
        return unless_refused(functools.partial(self.view.nodes, 0, self.step), None)

    @cached_property
    def summary(self) -> TargetSummary:
        """The summary of the target from which random starts are drawn."""
        cv2 = np.nan if self.view is None or self.nodes is not None else self.view.cv2()
        return TargetSummary.of(self.nodes, self.scale, cv2, self.step)

    @cached_property
    def reads_branches(self) -> bool:
        """Whether a constraint needs an Erlang mixture, with its branches as they are."""
        return any(isinstance(term, BranchTerm) for term in self.criterion(0).innermost())

    @cached_property
    def _invariance(self) -> Invariance:
        """The probe of whether a user's functions can tell apart forms of one distribution."""
        around = functools.partial(with_wrappers, self.example)
        setting = cast(DurationSetting, self.setting)
        return Invariance(self.criterion(0).user_functions(), setting, self.scale, around)

    def is_phase_invariant(self, order: int) -> bool:
        """Whether loss and constraints see only the distribution, whatever its phases."""
        return not self.reads_branches and self._invariance.ignores_phases(order)

    def padded_order(self, order: int, most: int) -> int:
        """The order, up to `most`, at which to evaluate, so that orders share compiled programs.

        A user's function sees extra phases only if it will see that order anyway, and ignores them.
        """
        if not self.has_user_functions:
            return most
        padded = max((n for n in self.orders if order <= n <= most), default=order)
        is_harmless = padded > order and self._invariance.ignores_padding(order, padded)
        return padded if is_harmless else order

    def first_level(self) -> int:
        return level_for(self.example.structure.order)

    def check(self, candidate: Candidate) -> None:
        super().check(candidate)
        if self.likelihood is not None:
            require_duration_kernel(unless_refused(candidate.point.kernel, None))
        if candidate.kind is HyperErlang and self.reads_branches:
            raise InputError(
                "A constraint here bounds each branch, so it cannot compare branch structures. "
                "Name one, as in ph.HyperErlang((2, 3))."
            )

    def encode(
        self, points: Sequence[Point], may_pad: bool, least_order: int = 0
    ) -> Encoding[Point]:
        """Pads built-in structures, to `least_order` at least, so that they share programs."""
        points = [anchored(point, self.extent) for point in points]
        encoding = in_own_spaces(points, may_pad)
        if not may_pad or self.reads_branches:
            return encoding
        order = max(point.structure.order for point in points)
        order = self.padded_order(order, shared_order(points[0].structure, max(order, least_order)))
        return encoding._replace(starts=padded_starts(points, order))

    def at_random(self, point: Point, rng: np.random.Generator) -> Point:
        return at_random(point, self.summary, rng)

    softened = staticmethod(softened)
    hardened = staticmethod(hardened)
    term_values = staticmethod(term_values)

    def embedding(self, candidate: Candidate, kernel: Kernel) -> Point | None:
        if not 0 < kernel.order <= candidate.order:
            return None
        kernel = kernel.lengthened(candidate.order)
        return embedding(shaped_for(candidate, kernel), kernel)

    def feasibility_target(self, shortfall: AbstractLoss) -> TimeScale:
        """A scale of time that suits the constraints, which may differ from the target's."""
        criterion = Criterion.of(shortfall, (), 0, self.setting, ())
        return TimeScale(time_scale(criterion, self.example, self.scale), self.atom, self.step)

    def growth(self, candidate: Candidate) -> ChainGrowth | None:
        """The growth of chains, if the candidate's best fit is the best chain, converted."""
        point = candidate.point
        is_acyclic = spans_acyclic(point.structure) and point.held is None
        takes_chains = is_acyclic and self.is_phase_invariant(candidate.order)
        return self.chain_growths[0] if takes_chains else None

    def search(self, candidate: Candidate) -> Optimum:
        """Searches over branch structures, or over chains, or else in the model's own space."""
        if candidate.kind is HyperErlang:
            # A solver that is given the model's own arrays can take only one structure.
            count = FINALISTS if self.request.solver is None else 1
            return refine_best(self, best_mixtures(self, candidate.order), count)
        if self.growth(candidate) is not None and (found := fit_by_chains(self, candidate)):
            return found
        return refine_best(self, best_points(self, candidate.point))

    def refinement_of_growth(self, candidate: Candidate) -> Refinement | None:
        return plain_chain_refinement(self.chain_growths[0], candidate)

    def refinement_from(self, candidate: Candidate, starts: Sequence[Point]) -> Refinement:
        if (growth := self.growth(candidate)) is None:
            return super().refinement_from(candidate, starts)
        return chain_refinement(growth, candidate, [as_chain(self, start) for start in starts])

    def findings(self, optimum: Optimum, n_parameters: int) -> Findings:
        point, kernel, target = optimum.point, optimum.score.kernel, self.request.target
        if self.atom > 0 and kernel.order:
            # The share of zeros is estimated too, though no descent moves it.
            n_parameters += 1
        notes = tuple(wrapper_notes(point))
        if target is None:
            return Findings(n_parameters, notes=notes)
        view = view_of(target)
        doubt = cure_doubt_of_fit(view, point, kernel)
        horizon = distant_horizon(view, kernel, leaves_cure_open=doubt is not None)
        is_regular = not estimates_delay(point.structure)
        fitted = FinishedFit(kernel, n_parameters, self.is_likelihood, horizon, is_regular, doubt)
        return Findings(
            n_parameters,
            self._loglik(optimum.score),
            self.request.family.size(target),
            float(view.unit_weight),
            horizon,
            (*notes, *target_notes(view, kernel)),
            tuple(fit_warnings(view, fitted)),
        )

    def _loglik(self, scored: Score) -> float | None:
        """The target's log-likelihood at the fit, or None if it has none."""
        target, view = self.request.target, self.view
        if target is None or not isinstance(view, DistributionView) or self.nodes is None:
            return None
        # If the loss holds that likelihood, its score saves another pass over the rows.
        for (_, loss), value in zip(self.request.loss._parts(), scored.values, strict=True):
            if isinstance(loss, Likelihood) and (
                loss.target is target or eqx.tree_equal(loss.target, target)
            ):
                return -value * float(view.nodes(None, self.step).total * view.unit_weight)
        return loglik_of(target, scored.kernel)


def reference_view(request: Request) -> TargetView | None:
    """The view of the request's reference target, if that is a target of durations."""
    target = request.reference_target
    return view_of(target) if isinstance(target, AbstractTarget) else None


def is_on_lattice(request: Request) -> bool:
    """Whether the request's target has a step, and so needs a discrete model."""
    return (view := reference_view(request)) is not None and view.step is not None


def shaped_for(candidate: Candidate, kernel: Kernel) -> Point:
    """A point of the candidate, in the structure that has the best chance to hold this kernel."""
    if candidate.kind is HyperErlang and isinstance(kernel, PhaseKernel):
        return point_of(HyperErlang(branch_orders(kernel.lengthened(candidate.order))))
    return candidate.point
