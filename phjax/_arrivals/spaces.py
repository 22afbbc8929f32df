"""The structures and the spaces of the built-in models of arrivals.

A vector holds the logarithm of each state's rate, and then a root for each move that the model
allows. A move's chance is its root squared, over the sum of those squares in its row. A descent can
therefore take a chance to zero in a few steps, and raise any that is not exactly zero.
"""

from __future__ import annotations

import abc
from collections.abc import Callable
from functools import cached_property
from typing import final

import numpy as np
from jaxtyping import Bool, Float, Int

from phjax._arrivals.kernels import ErlangStatesKernel, ProcessKernel
from phjax._arrivals.routes import Routes
from phjax._engine.models.structure import Model, Point, Space, Structure
from phjax._numerics.backend import Tensor, namespace
from phjax._numerics.records import static
from phjax._numerics.sealing import sealed
from phjax._numerics.stationary import stationary

# Every move that a model allows has at least this weight, so that all its phases stay connected.
LEAST_WEIGHT = 1e-20


def padded_states(states: int) -> int:
    """The number of states to which a model is padded, so that several orders share a program."""
    return -(-states // 4) * 4


class RouteSpace(Space):
    """A space whose arrays say where in the vector each rate and each root is.

    Attributes:
        shapes: Each state's number of phases, which is 0 for a state that is only padding.
        slots: For each state, the place of its rate and then of each of its moves. The moves are
            the silent ones to each state, and then those with an arrival.
        allowed: Which of the moves can happen.
    """

    shapes: Float[Tensor, " states"]
    slots: Int[Tensor, "states 1+moves"]
    allowed: Bool[Tensor, "states moves"]

    def rates_and_chances(self, vector: Float[Tensor, " p"]) -> tuple[Tensor, Tensor]:
        xp = namespace(self, vector)
        own = xp.take(vector, self.slots, mode="clip")
        weights = xp.where(self.allowed, own[:, 1:] ** 2 + LEAST_WEIGHT, 0.0)
        return xp.exp(own[:, 0]), weights / weights.sum(1, keepdims=True)

    @sealed
    def kernel(self, vector: Float[Tensor, " p"]) -> ProcessKernel:
        return self.kernel_of(*self.rates_and_chances(vector))

    @abc.abstractmethod
    def kernel_of(self, rates: Float[Tensor, " states"], chances: Tensor) -> ProcessKernel: ...


@final
class PhaseSpace(RouteSpace):
    """The space of a model whose states are single phases."""

    def kernel_of(self, rates: Tensor, chances: Tensor) -> ProcessKernel:
        order, moves = len(rates), rates[:, None] * chances
        silent, D1 = moves[:, :order], moves[:, order:]
        return ProcessKernel.of_matrices(
            silent - np.eye(order) * rates, D1, stationary(silent + D1)
        )


@final
class ErlangStatesSpace(RouteSpace):
    """The space of a model with Erlang states, whose matrices have this order."""

    order: int = static()

    def kernel_of(self, rates: Tensor, chances: Tensor) -> ErlangStatesKernel:
        return ErlangStatesKernel.of_states(
            self.shapes, rates, chances[:, len(rates) :], self.order
        )


class RouteStructure(Structure):
    """The structure of a built-in model: its states' shapes, and the moves that it allows.

    `build` makes the user's model from its `log_rates` and its `roots`.
    """

    def __init__(
        self, label: str, shapes: tuple[int, ...], build: Callable[[Tensor, Tensor], Model]
    ) -> None:
        self.label, self.shapes, self._build = label, shapes, build

    @property
    def order(self) -> int:
        return sum(self.shapes)

    @property
    def states(self) -> int:
        return len(self.shapes)

    @cached_property
    def allowed(self) -> Bool[np.ndarray, "states moves"]:
        return np.hstack(self._allowed_moves(np.eye(self.states, dtype=bool)))

    @abc.abstractmethod
    def _allowed_moves(self, is_same_state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Which silent moves, and which moves with an arrival, the model allows."""

    def size_with(self, states: int) -> int:
        """The length of a vector, for a structure of this kind with so many states."""
        return states + int(np.sum(self._allowed_moves(np.eye(states, dtype=bool))))

    def space(self, states: int = 0, order: int = 0) -> RouteSpace:
        """The space, padded to at least so many states and phases with idle ones."""
        own, states = self.states, max(states, self.states)
        allowed, slots = (
            np.zeros((states, 2, states), bool),
            np.zeros((states, 1 + 2 * states), int),
        )
        allowed[:own, :, :own] = self.allowed.reshape(own, 2, own)
        slots[:own, 0] = np.arange(own)
        slots[:, 1:][allowed.reshape(states, -1)] = own + np.arange(self.allowed.sum())
        # A state that is padding leads to the first, so that it has no share in the long run.
        allowed[own:, 1, 0] = True
        shapes = np.pad(np.array(self.shapes, float), (0, states - own))
        return self._space_of(shapes, slots, allowed.reshape(states, -1), max(order, self.order))

    def _space_of(self, shapes: Tensor, slots: Tensor, allowed: Tensor, order: int) -> RouteSpace:
        return PhaseSpace(shapes, slots, allowed)

    def model(self, vector: Float[Tensor, " p"]) -> Model:
        return self._build(vector[: self.states], vector[self.states :].reshape(self.states, -1))

    def dimension(self, held: Bool[np.ndarray, " p"]) -> int:
        """A row's chances add up to 1, and no process of order n needs more than n^2 numbers."""
        free_roots = (~held[self.states :]).reshape(self.states, -1)
        chances = np.minimum(free_roots.sum(1), free_roots.shape[1] - 1).sum()
        return min(int((~held[: self.states]).sum() + chances), self.order**2)

    def is_same(self, other: Structure) -> bool:
        return type(other) is type(self) and getattr(other, "shapes", None) == self.shapes

    def routes(self, vector: Float[Tensor, " p"]) -> Routes:
        rates, chances = map(np.asarray, self.space().rates_and_chances(np.asarray(vector)))
        return Routes(np.array(self.shapes) / rates, np.array(self.shapes), *np.hsplit(chances, 2))

    def holds(self, routes: Routes) -> bool:
        """Whether `point_at` gives exactly this process, and not only one like it."""
        return True

    def point_at(self, routes: Routes) -> Point:
        """The point of this structure for a process of its order, or for the nearest there is."""
        means, shapes, silent, arriving = self._nearest(routes).normalised()
        roots = np.sqrt(np.hstack([silent, arriving])[self.allowed])
        return Point(self, np.append(np.log(shapes / means), roots))

    def _nearest(self, routes: Routes) -> Routes:
        return routes.in_phases()


@final
class GeneralStructure(RouteStructure):
    """The structure that allows every move."""

    def _allowed_moves(self, is_same_state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return ~is_same_state, np.ones_like(is_same_state)


@final
class ModulatedStructure(RouteStructure):
    """The structure in which an arrival leaves the phase as it is."""

    def _allowed_moves(self, is_same_state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return ~is_same_state, is_same_state

    def holds(self, routes: Routes) -> bool:
        arriving = routes.in_phases().arriving
        return np.count_nonzero(arriving) == np.count_nonzero(np.diagonal(arriving))

    def _nearest(self, routes: Routes) -> Routes:
        """Each phase keeps its rate of arrivals, and its rate of moving to each other phase."""
        means, shapes, silent, arriving = routes.in_phases()
        silent = silent + arriving * (1 - np.eye(len(means)))
        arriving = np.diag(arriving.sum(1))
        return Routes(means / (silent + arriving).sum(1), shapes, silent, arriving)


@final
class ErlangStatesStructure(RouteStructure):
    """The structure in which the state moves only at an arrival."""

    def _allowed_moves(self, is_same_state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.zeros_like(is_same_state), np.ones_like(is_same_state)

    def _space_of(self, shapes: Tensor, slots: Tensor, allowed: Tensor, order: int) -> RouteSpace:
        return ErlangStatesSpace(shapes, slots, allowed, order)

    def holds(self, routes: Routes) -> bool:
        is_entered = (routes.silent + routes.arriving).any(0)
        return tuple(routes.shapes) == self.shapes and not routes.silent[is_entered].any()

    def _nearest(self, routes: Routes) -> Routes:
        return routes._replace(silent=0 * routes.silent, arriving=routes.arriving + routes.silent)
