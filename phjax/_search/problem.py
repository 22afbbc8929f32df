"""A request in one kind of time, with all that the candidates of its search share."""

from __future__ import annotations

from collections.abc import Collection
from functools import cached_property

import numpy as np

from phjax._search.effort import effort_level
from phjax._search.invariance import Invariance
from phjax._search.request import Request
from phjax._targets.base import DistributionView, Nodes
from phjax._targets.summary import TargetSummary
from phjax.losses import nll
from phjax.losses._likelihood import LikelihoodTerm, is_likelihood_alone
from phjax.solvers._criterion import Criterion


class Problem:
    """`orders` are all that the same call will fit, and so all that a user's function must take."""

    def __init__(self, request: Request, discrete: bool, orders: Collection[int] = ()) -> None:
        self.request, self.discrete, self._orders = request, discrete, orders
        self.effort, view = effort_level(request.effort), request.reference
        self.scale = 1.0 if view is None else float(view.scale())
        self.atom = 0.0 if view is None else float(view.atom())
        self.step = (view and view.step) or 1.0 if discrete else None
        self.is_likelihood = is_likelihood_alone(request.loss) and not request.constraints
        self._criteria: dict[int | None, Criterion] = {}
        first = self.criterion(0)
        terms = [first.loss, *(band.term for band in first.bands)]
        functions = [function for term in terms for function in term.user_functions()]
        self.has_user_functions = bool(functions)
        self.reads_branches = any(term.reads_branches for term in terms)
        self._invariance = Invariance(functions, first, self.scale)

    def criterion(self, level: int | None) -> Criterion:
        """With its targets compressed at this level, or with None not at all."""
        if level not in self._criteria:
            request = self.request
            criterion = Criterion.of(request.loss, request.constraints, level, self.atom, self.step)
            self._criteria[level] = criterion if level is None else criterion.padded()
        return self._criteria[level]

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
            return Problem(
                Request(target, nll(target), (), None, request.effort, request.seed), self.discrete
            )
        except ValueError:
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
