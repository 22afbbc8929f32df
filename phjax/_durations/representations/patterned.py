"""The base of all built-in representations."""

from __future__ import annotations

import abc
import functools
from collections.abc import Callable, Hashable
from typing import ClassVar, Self, TypeVar, cast

import equinox as eqx
import jax
from jax import Array
from jaxtyping import Float, PRNGKeyArray

from phjax._durations.distributions.base import AbstractDistribution
from phjax._durations.distributions.phase_type import DPH, PH, as_phase_type, matrix_kernel
from phjax._durations.kernels.matrix import MatrixKernel
from phjax._durations.representations.pattern import Pattern
from phjax._durations.representations.pattern_structure import ROUNDING, PatternStructure
from phjax._engine.models.representation import AbstractRepresentation
from phjax._engine.models.structure import Model, Point
from phjax._errors import InputError
from phjax._numerics import stacks
from phjax._numerics.backend import Tensor, is_traced, namespace, on_device, on_host
from phjax._numerics.stacks import for_each_member

Output = TypeVar("Output")


class AbstractPatterned(AbstractRepresentation):
    """A representation given by the starts, jumps and exits that it allows.

    Leading axes on its arrays make a stack, whose `dist` is a stack of distributions.

    Attributes:
        start_logits: Their softmax is the chance to start in each allowed phase.
        log_rates: The logarithm of each phase's total rate. In discrete time, the log-odds of
            leaving the phase in one step.
        route_logits: Phase by phase, their softmax is the chance of each allowed jump and, last,
            of the exit. A phase with one way out has none.
    """

    start_logits: Float[Array, "*batch starts"]
    log_rates: Float[Array, "*batch rates"]
    route_logits: Float[Array, "*batch routes"]
    # What picks one pattern among the class's: the order, the branches' orders or the masks.
    _shape: Hashable = eqx.field(static=True)

    _discrete: ClassVar[bool] = False
    _structure_type: ClassVar[type[PatternStructure]] = PatternStructure

    @classmethod
    @abc.abstractmethod
    def _make_pattern(cls, shape: Hashable) -> Pattern:
        """The pattern that this shape picks among the class's."""

    @classmethod
    @abc.abstractmethod
    def _shape_of(cls, kernel: MatrixKernel) -> Hashable:
        """The shape of the class's model that could hold this kernel at its own order."""

    @classmethod
    def _label(cls, shape: Hashable) -> str:
        return cls.__name__

    @property
    def order(self) -> int:
        """The number of phases."""
        return self._structure.order

    @property
    def n_parameters(self) -> int:
        """The dimension of the family of distributions, as AIC and BIC count it."""
        return Point(self._structure, self._structure.default_vector()).n_parameters

    def dist(self) -> PH | DPH:
        """The distribution that the current parameters stand for."""
        space = self._structure.space()
        return self._for_each_member(lambda vector: as_phase_type(space.kernel(vector)))

    @classmethod
    def from_dist(cls, dist: AbstractDistribution) -> Self:
        """The same distribution at the same order, by way of a canonical form if need be."""
        if not isinstance(dist, DPH if cls._discrete else PH):
            raise TypeError(f"{cls.__name__}.from_dist takes a {'DPH' if cls._discrete else 'PH'}.")
        if is_traced(dist):
            raise InputError(
                "from_dist looks for the distribution's structure, which it cannot do under jit, "
                "vmap or grad. Convert the distribution outside."
            )

        def converted(member: AbstractDistribution) -> Model:
            kernel = matrix_kernel(member, "from_dist")
            if kernel.atom > ROUNDING:
                raise InputError(
                    "A representation has no atom at zero: divide alpha by its sum first. "
                    "(A fit adds the atom that the data shows.)"
                )
            structure = structure_for(cls, cls._shape_of(kernel))
            vector = structure.embed(kernel)
            if isinstance(vector, str):
                raise InputError(vector)
            return structure.model(vector)

        return cast(Self, for_each_member(converted, dist))

    @property
    def _structure(self) -> PatternStructure:
        return structure_for(type(self), self._shape)

    def _initialise(self, shape: Hashable, key: PRNGKeyArray | None) -> None:
        """Sets the fields to the default parameters of this shape, with noise if there is a key."""
        structure = structure_for(type(self), shape)
        vector: Tensor = structure.default_vector()
        if key is not None:
            vector = vector + 0.5 * jax.random.normal(key, vector.shape)
        self.start_logits, self.log_rates, self.route_logits = map(
            on_device, structure.parts(vector)
        )
        self._shape = shape

    def _vectors(self) -> Float[Tensor, "*batch p"]:
        parts = on_host((self.start_logits, self.log_rates, self.route_logits))
        xp, batch = namespace(parts), stacks.common_shape(*(part.shape[:-1] for part in parts))
        parts = [xp.broadcast_to(part, batch + part.shape[-1:]) for part in parts]  # type: ignore[assignment]
        return xp.concatenate(parts, axis=-1, dtype=float)

    def _for_each_member(self, function: Callable[[Tensor], Output]) -> Output:
        """The function's output for the model's vector, or stacked for each member of a stack."""
        vectors = self._vectors()
        if vectors.ndim == 1:
            return function(vectors)
        batch = vectors.shape[:-1]
        return stacks.map_members(function, batch, stacks.flattened(vectors, 1, batch))

    def _point(self) -> Point:
        vectors = self._vectors()
        if vectors.ndim != 1:
            raise InputError(
                f"The model is a stack of shape {vectors.shape[:-1]}, and one is needed. For a "
                "descent from each member, use jax.vmap(lambda model: ph.solve(loss, model))."
            )
        return Point(self._structure, vectors)


@functools.lru_cache(maxsize=4096)
def structure_for(kind: type[AbstractPatterned], shape: Hashable) -> PatternStructure:
    """The structure of this class and shape. It is cached, so that its models share its spaces."""
    return kind._structure_type(kind, shape)
