"""The structure and the space of a model that is known only by its `dist` method."""

from __future__ import annotations

from functools import cached_property
from typing import ClassVar, final

import numpy as np
from jaxtyping import Float

from phjax._engine.kernels import AnyKernel, Distribution, as_distribution, kernel_of
from phjax._engine.models.structure import Model, Space, Structure
from phjax._engine.models.vectors import from_vector, parameter_arrays, to_vector
from phjax._numerics.backend import Tensor, arrays_on_device, on_device, on_host
from phjax._numerics.derivatives import call_reversibly


@final
class ModuleSpace(Space):
    """The space of a user's model, which is traced again for every fit."""

    model: Model

    def kernel(self, vector: Float[Tensor, " p"]) -> AnyKernel:
        model = from_vector(self.model, on_device(vector))
        dist = call_reversibly(lambda model: model.dist(), model)
        kernel = kernel_of(dist)
        if kernel is dist and not hasattr(model, "family"):
            raise TypeError(
                f"{type(model).__name__}.dist() must give a PH, a DPH or another "
                f"AbstractDistribution, not {type(dist).__name__}. A model of anything else needs "
                "the attribute family, which holds a ph.AbstractFamily."
            )
        return kernel


@final
class ModuleStructure(Structure):
    """The structure of a user's model. `template` is that model, whose values do not matter."""

    is_well_scaled: ClassVar[bool] = False

    def __init__(self, template: Model) -> None:
        self.template, self.label = on_host(template), type(template).__name__

    @property
    def order(self) -> int:
        return getattr(self._dist, "order", None) or getattr(self.template, "order", 0)

    @cached_property
    def _dist(self) -> Distribution:
        """The template's distribution, which may state an order or a count of parameters."""
        return as_distribution(self.space().kernel(to_vector(self.template)))

    def is_same(self, other: Structure) -> bool:
        return isinstance(other, ModuleStructure) and other._form() == self._form()

    def _form(self) -> tuple[type, list[tuple[int, ...]]]:
        return type(self.template), [array.shape for array in parameter_arrays(self.template)]

    def space(self) -> ModuleSpace:
        return ModuleSpace(self.template)

    def model(self, vector: Tensor) -> Model:
        return arrays_on_device(from_vector(self.template, vector))

    def dimension(self, held: np.ndarray) -> int:
        """Counts the free parameters, unless the model or its distribution knows of fewer."""
        stated = getattr(self.template, "n_parameters", len(held))
        possible = getattr(self._dist, "_most_parameters", None) or len(held)
        return min(int((~held).sum()), stated, possible)
