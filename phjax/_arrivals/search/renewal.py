"""The best fits with independent gaps, which the search for durations finds at little cost."""

from __future__ import annotations

import threading
from typing import cast

import numpy as np

from phjax._arrivals.data import Trace
from phjax._arrivals.models import General, erlang_structure
from phjax._arrivals.routes import Routes
from phjax._durations.family import DURATIONS
from phjax._durations.kernels.base import Branches
from phjax._durations.kernels.continuous import erlang_branches
from phjax._durations.kernels.matrix import MatrixKernel, PhaseKernel
from phjax._durations.representations.mixtures import HyperErlang, HyperExponential
from phjax._durations.representations.named import CF1
from phjax._engine.models.structure import ModelLike, Point
from phjax._engine.search.best_fit import best_fit
from phjax._engine.search.candidate import as_candidate
from phjax._engine.search.monitor import Monitor
from phjax._engine.search.problem import Problem
from phjax._engine.search.request import Request
from phjax._jobs.waiting import holding


class RenewalFits:
    """The renewal fits to one problem's trace, each in a form that one kind of model can hold."""

    def __init__(self, owner: Problem, trace: Trace) -> None:
        self._owner, self._trace = owner, trace
        self._problems: dict[object, Problem] = {}
        self._lock = threading.Lock()

    def as_chain(self, order: int) -> Routes:
        """The best acyclic gap, which any general process of this order can have."""
        return _of_phases(self._best(CF1, order).dense())

    def as_erlang_states(self, model: ModelLike, order: int) -> Routes:
        """The best Erlang mixture of this class or these shapes, with a state for each branch."""
        return _of_branches(self._best(model, order).branches())

    def as_interrupted_poisson(self, order: int) -> Routes:
        """The best hyperexponential gap, as a Poisson process with pauses of several lengths.

        Let f be the gap's transform. With arrivals at the rate a, and pauses that begin at the
        rates b and end at the rates c, a / f(s) = a + s + sum(b s / (s + c)). So the c are at the
        zeros of f, and the b follow from its slopes there (Kingman 1964).
        """
        weights, _, rates = map(np.asarray, self._best(HyperExponential, order).branches())
        flows = np.maximum(weights * rates, 1e-300)
        others = np.linalg.svd(np.sqrt(flows)[None])[2][1:]
        ends = np.linalg.eigvalsh(others * rates @ others.T).clip(rates.min(), rates.max())
        begins = flows.sum() / ends / (flows / (rates - ends[:, None]) ** 2).sum(1)
        silent, arriving = np.zeros((2, order, order))
        arriving[0, 0], silent[0, 1:], silent[1:, 0] = flows.sum(), begins, ends
        means = 1 / (silent + arriving).sum(1)
        return Routes(means, np.ones(order, int), silent, arriving).normalised()

    def _best(self, model: ModelLike, order: int) -> PhaseKernel:
        candidate = as_candidate(DURATIONS, model, order)
        with holding(self._lock):
            kind = model.shapes if isinstance(model, HyperErlang) else model
            if kind not in self._problems:
                owner, gaps = self._owner, self._trace._as_durations()
                largest = max(owner.orders) if isinstance(model, type) else order
                request = Request.checked(
                    DURATIONS, gaps, effort=owner.request.effort, seed=owner.request.seed
                )
                self._problems[kind] = request.problem(
                    [as_candidate(DURATIONS, model, largest)],
                    Monitor(owner.monitor.between_calls),
                    owner.traces,
                )
        return cast(PhaseKernel, best_fit(self._problems[kind], candidate).score.kernel)


def renewal_point(gap: PhaseKernel) -> Point:
    """The renewal process with this gap, as an `ErlangHMM` if it can be, or else a `General`."""
    dense = gap.dense()
    if (branches := erlang_branches(dense.alpha, dense.matrix)) is None:
        return General._structure_of_order(dense.order).point_at(_of_phases(dense))
    routes = _of_branches(branches)
    return erlang_structure(tuple(routes.shapes.tolist()), False).point_at(routes)


def _of_phases(gap: MatrixKernel) -> Routes:
    means = -1 / np.diagonal(gap.matrix)
    silent, arriving = gap.matrix * (1 - np.eye(gap.order)), np.outer(gap.exits, gap.alpha)
    return Routes(means, np.ones(gap.order, int), np.asarray(silent), arriving).normalised()


def _of_branches(branches: Branches) -> Routes:
    weights, shapes, rates = map(np.asarray, branches)
    arriving = np.tile(weights, (len(weights), 1))
    return Routes(shapes / rates, shapes.astype(int), 0 * arriving, arriving)
