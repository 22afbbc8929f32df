"""The structure of a wrapped model: an inner structure, and a layer for each wrapper."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, final

import numpy as np
from jaxtyping import Float, Int

from phjax._durations.kernels.base import Kernel
from phjax._durations.kernels.extended import ExtendedKernel
from phjax._durations.representations.spaces import Model, Space
from phjax._durations.representations.wrapper_spaces import FieldLayer, Layer
from phjax._durations.targets.base import Extent
from phjax._durations.targets.summary import TargetSummary
from phjax._engine.models.structure import Point, Structure, Traits
from phjax._numerics.backend import Scalar, Tensor, namespace, quiet
from phjax._numerics.sealing import sealed
from phjax.transforms import Identity


@final
class LayeredSpace(Space):
    """The inner space reads the front of the vector, and each layer its own `slots`."""

    inner: Space
    layers: tuple[Layer, ...]
    slots: tuple[Int[Tensor, " own"], ...]

    @quiet
    @sealed
    def kernel(self, vector: Float[Tensor, " p"]) -> Kernel:
        return self.around(self.inner.kernel(vector), vector)

    def around(self, kernel: Kernel, vector: Float[Tensor, " p"]) -> Kernel:
        for layer, own in self._with_parameters(vector):
            kernel = layer.applied(kernel, own)
        return kernel

    def penalty(self, vector: Float[Tensor, " p"]) -> Scalar:
        return sum(layer.penalty(own) for layer, own in self._with_parameters(vector))

    def _with_parameters(self, vector: Tensor) -> list[tuple[Layer, Tensor]]:
        vector = namespace(self, vector).asarray(vector)
        return [(layer, vector[own]) for layer, own in zip(self.layers, self.slots, strict=True)]


class Wrapping(NamedTuple):
    """`build` puts the user's wrapper around a model, with its parameters."""

    layer: Layer
    place: slice
    label: str
    build: Callable[[Model, Tensor], Model]


@final
class LayeredStructure(Structure):
    """The `wrappings` run from the innermost outwards, as their parameters do."""

    def __init__(self, inner: Structure, wrappings: Sequence[Wrapping]) -> None:
        self.inner, self.wrappings, self._size = inner, tuple(wrappings), wrappings[0].place.start
        self._by_rank = sorted(wrappings, key=lambda each: each.layer.rank)
        self.label = " ".join([*(each.label for each in self._by_rank), inner.label])
        regular = all(each.layer.has_regular_likelihood for each in wrappings)
        retimed = any(isinstance(each.layer, FieldLayer) for each in wrappings)
        self.traits = Traits(
            may_hold_chains=inner.traits.may_hold_chains and not retimed,
            most_order=inner.traits.most_order,
            is_regular=regular,
            reads_phases=any(each.layer.reads_phases() for each in wrappings),
        )

    @property
    def order(self) -> int:
        return self.inner.order

    @property
    def discrete(self) -> bool:
        return False

    def space(self, order: int | None = None) -> LayeredSpace:
        layers = tuple(each.layer for each in self._by_rank)
        slots = tuple(np.arange(each.place.start, each.place.stop) for each in self._by_rank)
        return LayeredSpace(self.inner.space(order), layers, slots)

    def padded_order(self, order: int) -> int:
        return self.inner.padded_order(order)

    def padded_size(self, size: int, order: int) -> int:
        return self.inner.padded_size(size, order)

    def model(self, vector: Tensor) -> Model:
        model = self.inner.model(vector[: self._size])
        for layer, place, _, build in self.wrappings:
            model = build(model, layer.of_model(vector[place]))
        return model

    def is_same(self, other: Structure) -> bool:
        if not (isinstance(other, LayeredStructure) and self.inner.is_same(other.inner)):
            return False
        return [each[1:3] for each in self.wrappings] == [each[1:3] for each in other.wrappings]

    def embed(self, kernel: Kernel) -> np.ndarray | str:
        layers = (each.layer for each in self.wrappings)
        fields = {layer.field for layer in layers if isinstance(layer, FieldLayer)}
        kernel = ExtendedKernel.around(kernel)
        own = [each.layer.parameters_of(kernel) for each in self.wrappings]
        has = {
            "transform": kernel.transform != Identity(),
            "delay": kernel.delay > 0,
            "cured_share": kernel.cured_share > 0,
        }
        if any(part is None for part in own) or any(has[name] for name in has.keys() - fields):
            return (
                f"This distribution does not have the transform, delay and cure of a {self.label}."
            )
        vector = self.inner.embed(kernel.base)
        return vector if isinstance(vector, str) else np.concatenate([vector, *own])  # type: ignore[list-item]

    @quiet
    def random_vector(
        self, vector: np.ndarray, summary: TargetSummary, rng: np.random.Generator
    ) -> np.ndarray:
        vector = vector.copy()
        for layer, place, *_ in self._by_rank:
            vector[place] = layer.at_random(summary, rng)
            summary = layer.passed_on(vector[place], summary)
        vector[: self._size] = self.inner.random_vector(vector[: self._size], summary, rng)
        return vector

    @quiet
    def seen_by_phases(self, vector: np.ndarray, summary: TargetSummary) -> TargetSummary | None:
        for layer, place, *_ in self._by_rank:
            summary = layer.passed_on(vector[place], summary)
        only_on_clock = self.inner.traits.may_hold_chains and not self.traits.may_hold_chains
        return summary if only_on_clock else None

    def around(self, phases: Kernel, vector: Tensor) -> Kernel:
        return self.space().around(phases, vector)

    def anchored(self, point: Point, extent: Extent) -> Point:
        anchored = {}
        for each in self._by_rank:
            layer, own, free = each.layer, point.vector[each.place], point.free[each.place]
            if free.any() or not free.size:
                layer, own = layer.anchored(own, extent)
            anchored[each.label], extent = (layer, own), layer.extent_within(extent)
        wrappings = [each._replace(layer=anchored[each.label][0]) for each in self.wrappings]
        parts = [point.vector[: self._size], *(anchored[each.label][1] for each in wrappings)]
        return Point(
            LayeredStructure(self.inner, wrappings), namespace(parts).concatenate(parts), point.held
        )

    def dimension(self, held: np.ndarray) -> int:
        frees = ((each.layer, ~held[each.place]) for each in self.wrappings)
        free = (np.count_nonzero(free) - layer.redundancy(free) for layer, free in frees)
        return self.inner.dimension(held[: self._size]) + sum(max(int(count), 0) for count in free)

    def remarks(self, vector: np.ndarray) -> Iterator[str]:
        for layer, place, *_ in self._by_rank:
            yield from layer.remarks(vector[place])

    def softened(
        self, vector: np.ndarray, floor: float, jitter: float, rng: np.random.Generator
    ) -> np.ndarray:
        own = (each.layer.softened(vector[each.place], floor) for each in self.wrappings)
        return np.concatenate([self.inner.softened(vector[: self._size], floor, jitter, rng), *own])

    def shuffled(self, vector: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        own = (each.layer.for_new_phases(vector[each.place]) for each in self.wrappings)
        return np.concatenate([self.inner.shuffled(vector[: self._size], rng), *own])

    def made_certain(self, vector: np.ndarray) -> np.ndarray:
        """Any weight at all on a slow phase would set the tail's index, and any cure the mean."""
        own = (each.layer.pruned(vector[each.place]) for each in self.wrappings)
        return np.concatenate([self.inner.pruned(vector[: self._size]), *own])
