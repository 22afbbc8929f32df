"""The structure of every built-in representation: a pattern, with weights and rates on it."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from phjax._durations.distributions.canonical import canonical_form, is_acyclic, topological_order
from phjax._durations.kernels.base import Kernel
from phjax._durations.kernels.matrix import MatrixKernel, PhaseKernel
from phjax._durations.representations.pattern import Pattern
from phjax._durations.representations.spaces import (
    ABSENT,
    CONSTANT,
    FIRST_SLOT,
    LOG_ZERO,
    PatternSpace,
    SlotSpace,
    log_shares,
)
from phjax._engine.models.structure import Model, Structure
from phjax._numerics.backend import Tensor, on_device, quiet, safe_log
from phjax._numerics.records import assemble

if TYPE_CHECKING:
    from phjax._durations.representations.patterned import AbstractPatterned

# A probability, or a relative difference of rates, is put down to rounding if it is below this.
ROUNDING = 1e-12
NOT_PHASE_TYPE = (
    "A phase-type model cannot start from a distribution that is not one. Fit it to that "
    "distribution first, with ph.fit(dist, model)."
)
# The chance of the whole way out of a cycle that extreme parameters have closed.
_CRACK = 1e-12


class PatternStructure(Structure):
    """The structure of a built-in model.

    Its vector holds the start logits, the log-rates and the route logits, in that order.

    Attributes:
        kind: The model's class.
        shape: What picks one pattern among that class's, such as the order.
    """

    def __init__(self, kind: type[AbstractPatterned], shape: Hashable) -> None:
        self.kind, self.shape = kind, shape
        self.label, self.discrete = kind._label(shape), kind._discrete
        self._spaces: dict[int | None, SlotSpace] = {}

    @cached_property
    def pattern(self) -> Pattern:
        return self.kind._make_pattern(self.shape)

    @cached_property
    def _ends(self) -> np.ndarray:
        return np.cumsum(self._sizes())

    def _sizes(self) -> tuple[int, int, int]:
        return self.pattern.sizes()

    @property
    def order(self) -> int:
        return len(self.pattern.starts)

    def space(self, order: int | None = None) -> SlotSpace:
        """The structure's space. Given an order, it is padded with phases never entered."""
        if order not in self._spaces:
            self._spaces[order] = self._make_space(order)
        return self._spaces[order]

    def _make_space(self, order: int | None) -> SlotSpace:
        return _pattern_space(self.pattern, order or self.order, self.discrete)

    def model(self, vector: Tensor) -> Model:
        starts, rates, routes = map(on_device, self.parts(vector))
        return assemble(
            self.kind, start_logits=starts, log_rates=rates, route_logits=routes, _shape=self.shape
        )

    def parts(self, vector: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The vector's start logits, log-rates and route logits."""
        starts, rates, routes = self._ends
        return vector[:starts], vector[starts:rates], vector[rates:routes]

    def default_vector(self) -> np.ndarray:
        """The parameters of a new model: even chances, and rates for a moderate mean."""
        starts, rates, routes = self.pattern.sizes()
        centre = 0.0 if self.discrete else np.log(self.pattern.steps_to_exit().mean())
        # The rates are unequal, so that gradient descent can tell the phases apart.
        spread = centre + (np.arange(rates) - (rates - 1) / 2) / rates
        return np.concatenate([np.zeros(starts), spread, np.zeros(routes)])

    @quiet
    def vector_of(self, alpha: Tensor, rates: Tensor, routes: Tensor) -> np.ndarray:
        """The parameters that give these starting weights, rates and weights on the routes."""
        pattern = self.pattern
        rates = rates[np.unique(pattern.groups, return_index=True)[1]]
        log_rates = np.log(rates)
        if self.discrete:
            log_rates -= np.maximum(safe_log(np.maximum(1 - rates, 0)), LOG_ZERO)
        starts, routes = log_shares(alpha)[pattern.free_starts()], log_shares(routes)
        return np.concatenate([starts, log_rates, routes[pattern.free_routes()]])

    def embed(self, kernel: Kernel) -> np.ndarray | str:
        """The parameters that give a distribution's positive part, or why there are none."""
        if not isinstance(kernel, PhaseKernel):
            return NOT_PHASE_TYPE
        if (kernel.step is not None) != self.discrete:
            return "A continuous and a discrete model cannot start from each other."
        if kernel.order > self.order:
            return f"The distribution has order {kernel.order}, the model {self.order}."
        pattern = self.pattern
        first_of_group = np.searchsorted(pattern.groups, pattern.groups)
        # One distribution has many representations. The first is taken that uses no forbidden start
        # or route, and has equal rates within each group.
        for alpha, moves in _equivalents(kernel.lengthened(self.order)):
            rates = moves.sum(1)
            routes = moves / rates[:, None]
            if (
                alpha[~pattern.starts].sum() <= ROUNDING
                and routes[~pattern.routes].max(initial=0) <= ROUNDING
                and np.allclose(rates, rates[first_of_group], rtol=ROUNDING, atol=0)
            ):
                return self.vector_of(alpha, rates, routes * pattern.routes)
        return (
            f"This distribution does not have the structure of {self.label}. "
            "Fit that structure to it instead, with ph.fit(dist, model)."
        )

    def dimension(self, held: np.ndarray) -> int:
        return self._dimension(held) if held.any() else self._whole_dimension

    @cached_property
    def _whole_dimension(self) -> int:
        return self._dimension(np.zeros(self._ends[-1], bool))

    def _dimension(self, held: np.ndarray) -> int:
        """The number of parameters that are not held, less one for each wholly free softmax.

        Phases that are never reached do not count.
        """
        pattern, reached = self.pattern, self.pattern.reached()
        space = _pattern_space(pattern, self.order, self.discrete)
        free = np.concatenate([np.zeros(FIRST_SLOT, bool), ~held])
        count = free[np.unique(space.rate_slots[reached])].sum()
        for slots in (space.start_slots, *space.route_slots[reached]):
            count += min(free[slots].sum(), max((slots >= FIRST_SLOT).sum() - 1, 0))

        # The count cannot exceed that of the Laplace transform's coefficients. Its denominator has
        # degree n, and its numerator n less the length of the shortest path.
        rational = 2 * reached.sum() - pattern.steps_to_exit()[pattern.starts].min()
        return int(min(count, rational))


def _pattern_space(pattern: Pattern, order: int, discrete: bool) -> PatternSpace:
    """The space of a pattern, padded to this order.

    Each start, rate and route is given its slot in the vector. A sole choice has the constant one.
    """
    own, (starts, rates, routes) = len(pattern.starts), pattern.sizes()
    start_slots = np.full(order, ABSENT)
    start_slots[:own][pattern.starts] = FIRST_SLOT + np.arange(starts) if starts else CONSTANT
    rate_slots = np.full(order, FIRST_SLOT + starts)
    rate_slots[:own] += pattern.groups
    route_slots = np.where(pattern.routes, CONSTANT, ABSENT)
    route_slots[pattern.free_routes()] = FIRST_SLOT + starts + rates + np.arange(routes)
    route_slots = _padded_routes(route_slots, order)
    # Padding phases are never entered, but need an exit for the matrix to be valid.
    route_slots[own:, -1] = CONSTANT
    cyclic = np.tril(pattern.routes).any()
    escapes = _padded_routes(_escapes(pattern), order) if cyclic else None
    return PatternSpace(start_slots, rate_slots, route_slots, escapes, discrete)


def _escapes(pattern: Pattern) -> np.ndarray:
    """A faint chance on each route that leads one step nearer to the exit."""
    steps = pattern.steps_to_exit()
    nearer = pattern.routes & (np.append(steps, 0) == steps[:, None] - 1)
    return nearer / nearer.sum(1, keepdims=True) * _CRACK ** (1 / steps.max())


def _padded_routes(routes: np.ndarray, order: int) -> np.ndarray:
    own, padded = len(routes), np.zeros((order, order + 1), routes.dtype)
    padded[:own, :own], padded[:own, -1] = routes[:, :-1], routes[:, -1]
    return padded


def _equivalents(kernel: MatrixKernel) -> Iterator[tuple[Tensor, Tensor]]:
    """The starts and moves of several representations of the distribution.

    The first has the phases as they are. An acyclic distribution is then sorted and put in
    canonical forms, and a cyclic one has its phases rotated.
    """

    def permuted(kernel: MatrixKernel, order: list[int] | np.ndarray) -> tuple[Tensor, Tensor]:
        return kernel.alpha[order], kernel.moves[order][:, [*order, -1]]

    phases = np.arange(kernel.order)
    yield permuted(kernel, phases)
    if is_acyclic(kernel):
        yield permuted(kernel, topological_order(np.asarray(kernel.generator)))
        yield from (permuted(canonical_form(kernel, form), phases) for form in (1, 3))
    else:
        yield from (permuted(kernel, np.roll(phases, shift)) for shift in phases[1:])
