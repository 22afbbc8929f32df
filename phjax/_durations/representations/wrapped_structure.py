"""The structure of a wrapped model, such as a transformed or a cured one."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import final

import numpy as np

from phjax._durations.representations.pattern_structure import PatternStructure
from phjax._durations.representations.wrapper_spaces import FreeDelaySpace, WrapperSpace
from phjax._durations.targets.base import Extent
from phjax._engine.models.structure import Model, Point, Space, Structure
from phjax._numerics.backend import Tensor, namespace


@final
@dataclasses.dataclass(frozen=True, eq=False)
class WrappedStructure(Structure):
    """The structure of one wrapper, around that of the model inside it.

    Attributes:
        own: The wrapper's space, still without its inner one.
        place: Where its parameters are in the vector, right after the inner model's.
        name: Its part of the label.
        build: Puts the user's wrapper around a model, with these parameters.
    """

    inner: Structure
    own: WrapperSpace
    place: slice
    name: str
    build: Callable[[Model, Tensor], Model]

    @property
    def label(self) -> str:  # type: ignore[override]
        return " ".join([*(each.name for each in wrappers_of(self)), core_of(self).label])

    @property
    def order(self) -> int:
        return self.inner.order

    def space(self) -> WrapperSpace:
        return self.around(self.inner.space())

    def around(self, inner: Space) -> WrapperSpace:
        """The wrapper's space around `inner`, which may be a padded form of the inner space."""
        return self.own.replace(inner=inner, slots=np.arange(self.place.start, self.place.stop))

    def model(self, vector: Tensor) -> Model:
        inner = self.inner.model(vector[: self.place.start])
        return self.build(inner, self.own.of_model(vector[self.place]))

    def is_same(self, other: Structure) -> bool:
        if not isinstance(other, WrappedStructure):
            return False
        same_wrapper = (self.name, self.place) == (other.name, other.place)
        return same_wrapper and self.inner.is_same(other.inner)

    def dimension(self, held: np.ndarray) -> int:
        free = ~held[self.place]
        own = max(int(np.count_nonzero(free)) - self.own.redundancy(free), 0)
        return self.inner.dimension(held[: self.place.start]) + own


def wrappers_of(structure: Structure) -> list[WrappedStructure]:
    """The wrappers of any structure, in the order in which they act on a time."""
    wrappers = []
    while isinstance(structure, WrappedStructure):
        wrappers.append(structure)
        structure = structure.inner
    return sorted(wrappers, key=lambda each: each.own.rank)


def core_of(structure: Structure) -> Structure:
    """The structure inside all wrappers."""
    return core_of(structure.inner) if isinstance(structure, WrappedStructure) else structure


def core_place(point: Point) -> slice:
    """Where in the point's vector the parameters of the structure inside all wrappers are."""
    starts = [each.place.start for each in wrappers_of(point.structure)]
    return slice(min(starts, default=point.size))


def is_discrete_model(point: Point) -> bool:
    if isinstance(point.structure, PatternStructure):
        return point.structure.discrete
    return not isinstance(point.structure, WrappedStructure) and point.kernel().step is not None


def estimates_delay(structure: Structure) -> bool:
    """Whether a parameter sets where the support begins. The usual errors then do not hold."""
    return any(isinstance(each.own, FreeDelaySpace) for each in wrappers_of(structure))


def anchored(point: Point, extent: Extent) -> Point:
    """The point in spaces that cannot close in on single rows of a target with this extent."""
    spaces: dict[int, WrapperSpace] = {}
    parameters: dict[int, Tensor] = {}
    # Each wrapper is anchored to the extent that the wrappers before it leave. One whose parameters
    # are all frozen keeps its space, and so their values.
    for each in wrappers_of(point.structure):
        space, own, free = each.own, point.vector[each.place], point.free[each.place]
        if free.any() or not free.size:
            space, own = space.anchored(own, extent)
        spaces[space.rank], parameters[space.rank] = space, own
        extent = space.extent_within(extent)
    if not spaces:
        return point

    def rebuilt(structure: Structure) -> tuple[Structure, list[Tensor]]:
        """The structure with the anchored spaces, and the parts of its vector in order."""
        if not isinstance(structure, WrappedStructure):
            return structure, [point.vector[core_place(point)]]
        (inner, parts), rank = rebuilt(structure.inner), structure.own.rank
        wrapped = dataclasses.replace(structure, inner=inner, own=spaces[rank])
        return wrapped, [*parts, parameters[rank]]

    structure, parts = rebuilt(point.structure)
    return Point(structure, namespace(parts).concatenate(parts), point.held)
