"""A model as the solver and the search see it: a structure, and a point in it."""

from __future__ import annotations

import abc
import dataclasses
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from phjax._checks import MAX_ORDER
from phjax._durations.kernels.base import Kernel
from phjax._durations.representations.spaces import Model, Space
from phjax._durations.targets.base import Extent
from phjax._durations.targets.summary import TargetSummary
from phjax._errors import InputError
from phjax._numerics.backend import Tensor, namespace
from phjax._numerics.padding import bucket

NOT_PHASE_TYPE = (
    "A phase-type model cannot start from a distribution that is not one. Fit it to that "
    "distribution first, with ph.fit(dist, model)."
)


class Traits(NamedTuple):
    """What a search can use about a structure.

    Attributes:
        is_chain: It is the series that the search grows.
        spans_acyclic: It holds exactly the acyclic distributions, so its best fit is the best
            chain, converted.
        may_hold_chains: Good chains are worth trying as its starts.
        random_starts: How many it needs, for each start that the effort allows.
        most_order: The highest at which it can be fitted.
        is_regular: No parameter sets where its support begins, so the usual errors hold.
        reads_phases: Something depends on each phase, so their order changes what it can fit.
    """

    is_chain: bool = False
    spans_acyclic: bool = False
    may_hold_chains: bool = True
    random_starts: int = 3
    most_order: int = MAX_ORDER
    is_regular: bool = True
    reads_phases: bool = False


class Structure(abc.ABC):
    """A family of distributions, without the values of its parameters."""

    label: str
    traits: Traits

    if TYPE_CHECKING:

        @property
        def order(self) -> int: ...

        @property
        def discrete(self) -> bool: ...

    @abc.abstractmethod
    def space(self, order: int | None = None) -> Space:
        """With an order, padded to it where the structure can be, so as to share programs."""

    @abc.abstractmethod
    def model(self, vector: Float[Tensor, " p"]) -> Model: ...

    @abc.abstractmethod
    def embed(self, kernel: Kernel) -> Float[np.ndarray, " p"] | str:
        """The parameters that give a distribution's positive part, or why there are none."""

    @abc.abstractmethod
    def random_vector(
        self, vector: Float[np.ndarray, " p"], summary: TargetSummary, rng: np.random.Generator
    ) -> Float[np.ndarray, " p"]: ...

    @abc.abstractmethod
    def dimension(self, held: Bool[np.ndarray, " p"]) -> int:
        """Of the family of distributions, with these parameters held."""

    def is_same(self, other: Structure) -> bool:
        """Whether the other's vectors mean the same here."""
        return self is other

    def common_spaces(self, structures: Sequence[Structure], order: int) -> list[Space]:
        """Spaces of one shape, for structures of this one's kind."""
        return [structure.space(order) for structure in structures]

    def padded_order(self, order: int) -> int:
        """The order at which structures of this kind and order share programs."""
        return min(bucket(order, 4), -(-order // 16) * 16)

    def padded_size(self, size: int, order: int) -> int:
        """The length of vector that structures of this padded order share."""
        return size

    def softened(
        self, vector: Float[np.ndarray, " p"], floor: float, jitter: float, rng: np.random.Generator
    ) -> Float[np.ndarray, " p"]:
        """With no weight below the floor, where a solver could not move it, and rates shaken."""
        return vector

    def shuffled(
        self, vector: Float[np.ndarray, " p"], rng: np.random.Generator
    ) -> Float[np.ndarray, " p"]:
        """With its rates in a random order, and all its weights drawn afresh."""
        return vector

    def remarks(self, vector: np.ndarray) -> Iterator[str]:
        """Notes for a result."""
        return iter(())

    def made_certain(self, vector: Float[np.ndarray, " p"]) -> Float[np.ndarray, " p"]:
        """With discrete probabilities that are all but 0 or 1 set there."""
        return vector

    def pruned(self, vector: Float[np.ndarray, " p"]) -> Float[np.ndarray, " p"]:
        """With weights that are all but zero set there."""
        return vector

    def anchored(self, point: Point, extent: Extent) -> Point:
        """The point, in parameters that suit a target with this shortest time."""
        return point

    def seen_by_phases(
        self, vector: Float[np.ndarray, " p"], summary: TargetSummary
    ) -> TargetSummary | None:
        """If its phases could hold any chain, but run on another clock: the target on that."""
        return None

    def around(self, phases: Kernel, vector: Float[Tensor, " p"]) -> Kernel:
        """Its distribution, with these phases in place of its own."""
        return phases

    def simpler(self) -> Point | None:
        """A point in a narrower structure, beyond the chains, whose fit makes a good start."""
        return None


@dataclasses.dataclass(frozen=True, eq=False)
class Point:
    """Values for a structure's parameters. `held` marks the frozen ones, if the model has any."""

    structure: Structure
    vector: Float[Tensor, " p"]
    held: Bool[np.ndarray, " p"] | None = None

    @property
    def free(self) -> Bool[np.ndarray, " p"]:
        return np.ones(len(self.vector), bool) if self.held is None else ~self.held

    @property
    def n_parameters(self) -> int:
        return self.structure.dimension(~self.free)

    def require_free_parameters(self) -> None:
        if not self.free.any():
            raise InputError(
                "The model has no free floating-point arrays, so there is nothing to fit."
            )

    def kernel(self) -> Kernel:
        return self.structure.space().kernel(self.vector)

    def with_parameters(self, vector: Tensor) -> Point:
        """Frozen parameters keep their values."""
        if len(vector) != len(self.vector):
            raise InputError(
                f"The start has {len(vector)} parameters, but the model {len(self.vector)}."
            )
        if self.held is not None:
            vector = namespace(self.vector, vector).where(self.held, self.vector, vector)
        return Point(self.structure, vector, self.held)

    def embedding(self, kernel: Kernel) -> Point | None:
        """The point that gives this distribution, if the structure holds it."""
        vector = self.structure.embed(kernel)
        return None if isinstance(vector, str) else self.with_parameters(vector)

    def anchored(self, extent: Extent) -> Point:
        return self.structure.anchored(self, extent)

    def penalty(self) -> float:
        return float(self.structure.space().penalty(self.vector) or 0.0)

    def softened(self, floor: float, jitter: float, rng: np.random.Generator) -> Point:
        return self.with_parameters(self.structure.softened(self.values, floor, jitter, rng))

    def shuffled(self, rng: np.random.Generator) -> Point:
        return self.with_parameters(self.structure.shuffled(self.values, rng))

    def at_random(self, summary: TargetSummary, rng: np.random.Generator) -> Point:
        return self.with_parameters(self.structure.random_vector(self.values, summary, rng))

    @property
    def values(self) -> Float[np.ndarray, " p"]:
        """The vector of a concrete point."""
        return np.asarray(self.vector)
