"""Lets the chains of an automatic fit share one compiled program, whichever transform they have."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import cast, final

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from phjax._durations.family import WRAPPED_ORDERS
from phjax._durations.problem import DurationProblem
from phjax._durations.representations.wrapped_structure import WrappedStructure, anchored
from phjax._durations.representations.wrapper_spaces import (
    AnchoredDelaySpace,
    TransformSpace,
    WrapperSpace,
)
from phjax._durations.search.padding import padded_starts
from phjax._engine.models.structure import Point, Space
from phjax._engine.models.vectors import from_vector, to_vector
from phjax._engine.search.descents import Encoding, in_own_spaces
from phjax._numerics.backend import Scalar, Tensor, is_traced
from phjax._numerics.padding import pad_to
from phjax.transforms import BY_NAME, AbstractTransform, Identity

_KINDS: tuple[type[AbstractTransform], ...] = (Identity, *BY_NAME.values())
_TEMPLATES = tuple(kind() for kind in _KINDS)
_MOST_PARAMETERS = max(len(to_vector(template)) for template in _TEMPLATES)


@final
class AnyTransform(AbstractTransform):
    """The built-in transform that `kind` picks at run time, from the front of `parameters`."""

    parameters: Float[Tensor, " most"]
    kind: Int[Tensor, ""]

    def __call__(self, t: Tensor) -> Tensor:
        return self._picked(lambda transform: transform(t), t)

    def log_slope(self, t: Tensor) -> Tensor:
        return self._picked(lambda transform: transform.log_slope(t), t)

    def _log_power(self) -> Scalar:
        return self._picked(lambda transform: transform._log_power())

    def _picked(self, answer: Callable[[AbstractTransform], Scalar], *inputs: Tensor) -> Tensor:
        """The answer of the transform that is picked. `inputs` are all else that it reads."""
        transforms = [from_vector(template, self.parameters) for template in _TEMPLATES]
        if not is_traced(self, inputs):
            return np.asarray(answer(transforms[int(self.kind)]))

        def branch(transform: AbstractTransform) -> Callable[[], Array]:
            return lambda: jnp.asarray(answer(transform), float)

        return lax.switch(self.kind, list(map(branch, transforms)))


class ManyTransformsProblem(DurationProblem):
    """A problem whose wrapped chains are all padded to the longest, with a transform and a delay.

    That program takes longer to compile than the one for any single model, but far less than one
    for each.
    """

    def encode(
        self, points: Sequence[Point], may_pad: bool, least_order: int = 0
    ) -> Encoding[Point]:
        if not (may_pad and isinstance(points[0].structure, WrappedStructure)):
            return super().encode(points, may_pad, least_order)
        points = [anchored(point, self.extent) for point in points]
        starts = []
        for start in padded_starts(points, max(WRAPPED_ORDERS[-1], least_order)):
            spare = len(start.vector) - 1
            assert not start.free[spare]
            starts.append(start._replace(space=_with_transform_and_delay(start.space, spare)))
        return in_own_spaces(points, may_pad)._replace(starts=starts)


def _with_transform_and_delay(space: Space, spare: int) -> Space:
    """The space with an `AnyTransform` and a delay, which do nothing where it had none.

    `spare` is an entry of the vector that is only padding, and serves for any missing parameter.
    """
    no_transform = TransformSpace(Identity(), slots=np.zeros(0, int))
    # A delay that is a share of zero is zero, whatever its parameter.
    no_delay = AnchoredDelaySpace(np.zeros(()), np.zeros(()), slots=np.array([spare]))
    by_rank: dict[int, WrapperSpace] = {each.rank: each for each in (no_transform, no_delay)}
    while isinstance(space, WrapperSpace):
        by_rank[space.rank], space = space, cast(Space, space.inner)

    own = cast(TransformSpace, by_rank[TransformSpace.rank])
    if (kind := type(own.template)) in _KINDS:
        template = AnyTransform(np.zeros(_MOST_PARAMETERS), np.array(_KINDS.index(kind)))
        slots = pad_to(np.asarray(own.slots), _MOST_PARAMETERS, spare)
        by_rank[own.rank] = own.replace(template=template, slots=slots)
    for rank in sorted(by_rank, reverse=True):
        space = by_rank[rank].replace(inner=space)
    return space
