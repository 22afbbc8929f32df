"""The two halves of a model inside a fit: a structure on the host, and a space in compiled code."""

from __future__ import annotations

import abc
import dataclasses
from typing import ClassVar, Protocol, TypeAlias

import numpy as np
from jaxtyping import Bool, Float

from phjax._engine.kernels import AnyKernel, Distribution
from phjax._errors import InputError
from phjax._numerics.backend import Scalar, Tensor, namespace
from phjax._numerics.records import Record


class Model(Protocol):
    """Any pytree with a `dist` method. Its floating-point arrays are its parameters."""

    def dist(self) -> Distribution: ...


# A model, or a class of models that an order completes.
ModelLike: TypeAlias = Model | type[Model]


class Space(Record):
    """A function from a flat vector of parameters to a kernel, held as a pytree.

    What tells one built-in structure from another is in its arrays, and not in its code. One
    compiled program can therefore serve many structures.
    """

    @abc.abstractmethod
    def kernel(self, vector: Float[Tensor, " p"]) -> AnyKernel: ...

    def penalty(self, vector: Float[Tensor, " p"]) -> Scalar | None:
        """What a descent adds, in nats a row, to a likelihood that has no proper maximum here."""
        return None


class Structure(abc.ABC):
    """A model without the values of its parameters.

    Attributes:
        label: Its name in summaries and tables.
        is_well_scaled: Whether a move of 1 is a large one for every parameter, as for a logarithm.
    """

    label: str
    is_well_scaled: ClassVar[bool] = True

    @property
    @abc.abstractmethod
    def order(self) -> int:
        """The size by which a family's models are ranked, or 0 if they have none."""

    @abc.abstractmethod
    def space(self) -> Space: ...

    @abc.abstractmethod
    def model(self, vector: Float[Tensor, " p"]) -> Model:
        """The user's model with these parameters."""

    @abc.abstractmethod
    def dimension(self, held: Bool[np.ndarray, " p"]) -> int:
        """How many parameters AIC and BIC count, if those marked in `held` are frozen."""

    def is_same(self, other: Structure) -> bool:
        """Whether the other's vectors mean the same here."""
        return self is other


@dataclasses.dataclass(frozen=True, eq=False)
class Point:
    """A model taken apart into its structure and its vector of parameters.

    A search makes thousands of these, and each costs far less than a model would. `held` marks the
    frozen parameters, if there are any.
    """

    structure: Structure
    vector: Float[Tensor, " p"]
    held: Bool[np.ndarray, " p"] | None = None

    @property
    def size(self) -> int:
        return len(self.vector)

    @property
    def free(self) -> Bool[np.ndarray, " p"]:
        return np.ones(self.size, bool) if self.held is None else ~self.held

    @property
    def values(self) -> Float[np.ndarray, " p"]:
        """The vector as a NumPy array, for a point that is not traced."""
        return np.asarray(self.vector)

    @property
    def n_parameters(self) -> int:
        return self.structure.dimension(~self.free)

    def require_free_parameters(self) -> None:
        if not self.free.any():
            raise InputError(
                "The model has no free floating-point arrays, so there is nothing to fit."
            )

    def kernel(self) -> AnyKernel:
        return self.structure.space().kernel(self.vector)

    def with_parameters(self, vector: Tensor) -> Point:
        """The point with this vector, except that frozen parameters keep their values."""
        if len(vector) != self.size:
            raise InputError(f"The start has {len(vector)} parameters, but the model {self.size}.")
        if self.held is not None:
            vector = namespace(self.vector, vector).where(self.held, self.vector, vector)
        return Point(self.structure, vector, self.held)
