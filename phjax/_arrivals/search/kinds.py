"""What the search needs to know of each built-in kind of model."""

from __future__ import annotations

import abc
from typing import ClassVar, final

import numpy as np

from phjax._arrivals.likelihood.terms import MIDDLING_STRETCHES, SHORT_STRETCHES
from phjax._arrivals.models import MMPP, ErlangHMM, General, erlang_structure, has_open_shapes
from phjax._arrivals.routes import Routes
from phjax._arrivals.search import moves
from phjax._arrivals.search.renewal import RenewalFits
from phjax._arrivals.spaces import RouteStructure
from phjax._durations.representations.mixtures import HyperErlang
from phjax._engine.models.structure import Point

# A random start has at most this many states.
_MOST_RANDOM_STATES = 8


class ModelKind(abc.ABC):
    """A class of models, as the search sees it.

    Attributes:
        is_grown: Whether it has lower orders, from whose fits its starts can be made.
        has_long_states: Whether a state may have several phases, in a start.
        holds_erlang_states: Whether it holds every `ErlangHMM` of its order, and more.
        most_states: The most states that growth gives it.
        racing_level: The level at which its starts race. Where every step pays for a table of
            matrices, four times as many gaps cost only twice as much.
    """

    is_grown: ClassVar[bool] = True
    has_long_states: ClassVar[bool] = True
    holds_erlang_states: ClassVar[bool] = False
    most_states: ClassVar[float] = np.inf
    racing_level: ClassVar[int] = MIDDLING_STRETCHES

    @abc.abstractmethod
    def structure(self, routes: Routes) -> RouteStructure:
        """The structure of this kind that comes nearest to holding the process."""

    @abc.abstractmethod
    def renewal(self, fits: RenewalFits, order: int) -> Routes:
        """The best process of this kind whose gaps are independent."""

    def point(self, routes: Routes) -> Point:
        return self.structure(routes).point_at(routes)

    def random_shapes(self, order: int, rng: np.random.Generator) -> np.ndarray:
        return moves.random_shapes(order, _MOST_RANDOM_STATES, rng)


@final
class GeneralKind(ModelKind):
    """The kind of `General`."""

    holds_erlang_states: ClassVar[bool] = True

    def structure(self, routes: Routes) -> RouteStructure:
        return General._structure_of_order(routes.order)

    def renewal(self, fits: RenewalFits, order: int) -> Routes:
        return fits.as_chain(order)


@final
class ModulatedKind(ModelKind):
    """The kind of `MMPP`."""

    has_long_states: ClassVar[bool] = False

    def structure(self, routes: Routes) -> RouteStructure:
        return MMPP._structure_of_order(routes.order)

    def renewal(self, fits: RenewalFits, order: int) -> Routes:
        return fits.as_interrupted_poisson(order)

    def random_shapes(self, order: int, rng: np.random.Generator) -> np.ndarray:
        return np.ones(order, int)


@final
class OpenShapesKind(ModelKind):
    """The kind of an `ErlangHMM` whose shapes are searched for."""

    most_states: ClassVar[float] = 16
    racing_level: ClassVar[int] = SHORT_STRETCHES

    def structure(self, routes: Routes) -> RouteStructure:
        return erlang_structure(tuple(routes.shapes.tolist()), False)

    def renewal(self, fits: RenewalFits, order: int) -> Routes:
        return fits.as_erlang_states(HyperErlang, order)


@final
class GivenShapesKind(ModelKind):
    """The kind of an `ErlangHMM` whose shapes the user gave."""

    is_grown: ClassVar[bool] = False

    def __init__(self, shapes: tuple[int, ...]) -> None:
        self._shapes = shapes

    def structure(self, routes: Routes) -> RouteStructure:
        return erlang_structure(self._shapes, False)

    def renewal(self, fits: RenewalFits, order: int) -> Routes:
        return fits.as_erlang_states(HyperErlang(self._shapes), order)

    def random_shapes(self, order: int, rng: np.random.Generator) -> np.ndarray:
        return np.array(self._shapes)


def model_kind_of(point: Point) -> ModelKind:
    """The kind of a point of a built-in model. Frozen parameters also fix an ErlangHMM's shapes."""
    model = point.structure.model(point.vector)
    if not isinstance(model, ErlangHMM):
        return GeneralKind() if isinstance(model, General) else ModulatedKind()
    is_open = has_open_shapes(model) and point.held is None
    return OpenShapesKind() if is_open else GivenShapesKind(model.shapes)
