"""The structure of every built-in representation: a pattern, with weights and rates on it."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator
from functools import cached_property

import numpy as np

from phjax._durations.distributions.canonical import canonical_form, is_acyclic, topological_order
from phjax._durations.kernels.base import Kernel
from phjax._durations.kernels.matrix import MatrixKernel, PhaseKernel
from phjax._durations.representations.pattern import Pattern
from phjax._durations.representations.spaces import (
    FIRST_SLOT,
    LOG_ZERO,
    Model,
    SlotSpace,
    log_shares,
)
from phjax._durations.targets.summary import TargetSummary
from phjax._engine.models.structure import NOT_PHASE_TYPE, Point, Structure, Traits
from phjax._numerics.backend import Tensor, quiet, safe_log
from phjax._numerics.padding import bucket

ROUNDING = 1e-12
_FAINT = 1e-4
_CERTAIN_LOG_ODDS = 18.0
_MOST_PADDED_PARAMETERS = 512


class PatternStructure(Structure):
    """The vector holds start logits, log-rates and route logits, which `build` makes a model of."""

    def __init__(
        self,
        label: str,
        shape: Hashable,
        make_pattern: Callable[[Hashable], Pattern],
        discrete: bool,
        traits: Traits,
        build: Callable[[Tensor, Tensor, Tensor], Model],
        narrower: Callable[[], Point | None],
    ) -> None:
        self.label, self.traits = label, traits
        self._shape, self._make_pattern = shape, make_pattern
        self._discrete, self._build, self._narrower = discrete, build, narrower
        self._spaces: dict[int | None, SlotSpace] = {}

    @cached_property
    def pattern(self) -> Pattern:
        return self._make_pattern(self._shape)

    @cached_property
    def _ends(self) -> np.ndarray:
        return np.cumsum(self._sizes())

    def _sizes(self) -> tuple[int, int, int]:
        return self.pattern.sizes()

    @property
    def order(self) -> int:
        return len(self.pattern.starts)

    @property
    def discrete(self) -> bool:
        return self._discrete

    def space(self, order: int | None = None) -> SlotSpace:
        if order not in self._spaces:
            self._spaces[order] = self._make_space(order)
        return self._spaces[order]

    def _make_space(self, order: int | None) -> SlotSpace:
        return self.pattern.space(order or self.order, self.discrete)

    def padded_size(self, size: int, order: int) -> int:
        return bucket(size, bucket(2 * order, 32)) if size <= _MOST_PADDED_PARAMETERS else size

    def model(self, vector: Tensor) -> Model:
        return self._build(*self.parts(vector))

    def parts(self, vector: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        starts, rates, routes = self._ends
        return vector[:starts], vector[starts:rates], vector[rates:routes]

    def simpler(self) -> Point | None:
        return self._narrower()

    def default_vector(self) -> np.ndarray:
        starts, rates, routes = self.pattern.sizes()
        centre = 0.0 if self.discrete else np.log(self.pattern.steps_to_exit().mean())
        # Unequal rates, so that gradient descent can tell the phases apart.
        spread = centre + (np.arange(rates) - (rates - 1) / 2) / rates
        return np.concatenate([np.zeros(starts), spread, np.zeros(routes)])

    @quiet
    def vector_of(self, alpha: Tensor, rates: Tensor, routes: Tensor) -> np.ndarray:
        """From starting weights, each phase's rate, and weights on its routes."""
        pattern = self.pattern
        rates = rates[np.unique(pattern.groups, return_index=True)[1]]
        log_rates = np.log(rates)
        if self.discrete:
            log_rates -= np.maximum(safe_log(np.maximum(1 - rates, 0)), LOG_ZERO)
        starts, routes = log_shares(alpha)[pattern.free_starts()], log_shares(routes)
        return np.concatenate([starts, log_rates, routes[pattern.free_routes()]])

    def embed(self, kernel: Kernel) -> np.ndarray | str:
        if not isinstance(kernel, PhaseKernel):
            return NOT_PHASE_TYPE
        if (kernel.step is not None) != self.discrete:
            return "A continuous and a discrete model cannot start from each other."
        if kernel.order > self.order:
            return f"The distribution has order {kernel.order}, the model {self.order}."
        pattern = self.pattern
        first_of_group = np.searchsorted(pattern.groups, pattern.groups)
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

    def softened(
        self, vector: np.ndarray, floor: float, jitter: float, rng: np.random.Generator
    ) -> np.ndarray:
        kernel, pattern = self.space().kernel(vector).dense(), self.pattern
        routes = kernel.moves / kernel.moves.sum(1, keepdims=True)
        rates = kernel.moves.sum(1) * np.exp(jitter * rng.normal(size=self.order))
        rates = np.minimum(rates, 1 - floor) if self.discrete else rates
        noise = floor * rng.uniform(0.2, 1, routes.shape) / pattern.routes.sum(1, keepdims=True)
        alpha = kernel.alpha + floor * pattern.starts / pattern.starts.sum()
        return self.vector_of(alpha, rates, routes + noise * pattern.routes)

    def random_vector(
        self, vector: np.ndarray, summary: TargetSummary, rng: np.random.Generator
    ) -> np.ndarray:
        pattern, order = self.pattern, self.order
        # Long paths are what a distribution with modes needs, and chance alone rarely lays one.
        ring = np.roll(np.eye(order), 1, axis=1) * rng.choice([0.0, 3.0, 7.0])
        ring = np.column_stack([ring, ring.max() * np.eye(order)[-1]])
        routes = np.exp(ring + rng.normal(size=ring.shape)) * pattern.routes
        routes /= routes.sum(1, keepdims=True)
        alpha = (rng.dirichlet(np.full(order, 0.5)) + 1e-3) * pattern.starts
        sojourns = np.ones(order)
        if rng.random() < 0.5:
            sojourns = np.sort(summary.quantile(rng.beta(0.5, 0.5, order)))[:: rng.choice([-1, 1])]
        visits = np.linalg.solve(np.eye(order) - routes[:, :-1].T, alpha / alpha.sum())
        rates = (visits @ sojourns) / (summary.mean * summary.unit * sojourns)
        rates *= np.exp(0.1 * rng.normal(size=order))
        return self.vector_of(alpha, np.minimum(rates, 0.95) if self.discrete else rates, routes)

    def shuffled(self, vector: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        starts, rates, routes = self.parts(vector)
        rates = rng.permutation(rates) + 0.1 * rng.normal(size=len(rates))
        return np.concatenate(
            [rng.normal(size=len(starts)), rates, 2 * rng.normal(size=len(routes))]
        )

    def made_certain(self, vector: np.ndarray) -> np.ndarray:
        if not self.discrete:
            return vector
        logits, log_odds, routes = self.parts(vector)
        logits = logits - logits.max(initial=LOG_ZERO)
        unlikely, sure = logits < -_CERTAIN_LOG_ODDS, log_odds > _CERTAIN_LOG_ODDS
        if not (unlikely.any() or sure.any()):
            return vector
        return np.concatenate(
            [np.where(unlikely, LOG_ZERO, logits), np.where(sure, -LOG_ZERO, log_odds), routes]
        )

    def pruned(self, vector: np.ndarray) -> np.ndarray:
        kernel = self.space().kernel(vector).dense()
        rates = kernel.moves.sum(1)
        alpha, routes = (
            np.where(part < _FAINT, 0.0, part)
            for part in (kernel.alpha, kernel.moves / rates[:, None])
        )
        return self.vector_of(alpha, rates, routes)

    def dimension(self, held: np.ndarray) -> int:
        return self._dimension(held) if held.any() else self._whole_dimension

    @cached_property
    def _whole_dimension(self) -> int:
        return self._dimension(np.zeros(self._ends[-1], bool))

    def _dimension(self, held: np.ndarray) -> int:
        """Parameters that are not held, less one for each softmax that is wholly free."""
        pattern, reached = self.pattern, self.pattern.reached()
        space = pattern.space(self.order, self.discrete)
        free = np.concatenate([np.zeros(FIRST_SLOT, bool), ~held])
        count = free[np.unique(space.rate_slots[reached])].sum()
        for slots in (space.start_slots, *space.route_slots[reached]):
            count += min(free[slots].sum(), max((slots >= FIRST_SLOT).sum() - 1, 0))
        # The transform's denominator has degree n, and its numerator n less the shortest path.
        rational = 2 * reached.sum() - pattern.steps_to_exit()[pattern.starts].min()
        return int(min(count, rational))


def _equivalents(kernel: MatrixKernel) -> Iterator[tuple[Tensor, Tensor]]:
    """The starts and moves of the distribution with its phases as they are, then rearranged."""

    def permuted(kernel: MatrixKernel, order: list[int] | np.ndarray) -> tuple[Tensor, Tensor]:
        return kernel.alpha[order], kernel.moves[order][:, [*order, -1]]

    phases = np.arange(kernel.order)
    yield permuted(kernel, phases)
    if is_acyclic(kernel):
        yield permuted(kernel, topological_order(np.asarray(kernel.generator)))
        yield from (permuted(canonical_form(kernel, form), phases) for form in (1, 3))
    else:
        yield from (permuted(kernel, np.roll(phases, shift)) for shift in phases[1:])
