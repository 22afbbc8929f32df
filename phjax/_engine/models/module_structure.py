"""The structure of a user's own model."""

from __future__ import annotations

from functools import cached_property
from typing import final

import equinox as eqx
import numpy as np

from phjax._durations.distributions.base import AbstractDistribution, kernel_of
from phjax._durations.distributions.phase_type import as_phase_type
from phjax._durations.kernels.base import Kernel
from phjax._durations.kernels.matrix import PhaseKernel
from phjax._durations.representations.spaces import Model, ModuleSpace
from phjax._durations.targets.summary import TargetSummary
from phjax._engine.models.structure import NOT_PHASE_TYPE, Structure, Traits
from phjax._engine.models.vectors import from_vector, to_vector
from phjax._jobs.blame import unless_refused
from phjax._numerics.backend import Tensor, arrays_on_device, on_host


@final
class ModuleStructure(Structure):
    def __init__(self, template: Model) -> None:
        self._template, self.label = on_host(template), type(template).__name__
        self.traits = Traits(may_hold_chains=hasattr(template, "from_dist"))

    @property
    def order(self) -> int:
        return self._dist.order

    @property
    def discrete(self) -> bool:
        return kernel_of(self._dist).step is not None

    @cached_property
    def _dist(self) -> AbstractDistribution:
        dist = self.model(to_vector(self._template)).dist()
        if not isinstance(dist, AbstractDistribution):
            raise TypeError(
                f"{self.label}.dist() must give a PH, a DPH or another AbstractDistribution, "
                f"not {type(dist).__name__}."
            )
        return dist

    def is_same(self, other: Structure) -> bool:
        return isinstance(other, ModuleStructure) and type(other._template) is type(self._template)

    def space(self, order: int | None = None) -> ModuleSpace:
        return ModuleSpace(self._template)

    def model(self, vector: Tensor) -> Model:
        return arrays_on_device(from_vector(self._template, vector))

    def embed(self, kernel: Kernel) -> np.ndarray | str:
        if not isinstance(kernel, PhaseKernel):
            return NOT_PHASE_TYPE
        from_dist = getattr(self._template, "from_dist", None)
        if from_dist is None:
            return f"{self.label} has no from_dist, so init must be one of its kind."
        try:
            vector = np.asarray(to_vector(from_dist(as_phase_type(kernel))))
        except ValueError as refusal:
            # This is how from_dist is documented to decline.
            return str(refusal)
        size = len(to_vector(self._template))
        return (
            vector
            if len(vector) == size
            else f"The start has {len(vector)} parameters, but the model {size}."
        )

    def random_vector(
        self, vector: np.ndarray, summary: TargetSummary, rng: np.random.Generator
    ) -> np.ndarray:
        vector = vector + rng.choice([0.3, 1.0, 3.0]) * rng.normal(size=len(vector))
        if not hasattr(self._template, "log_rates") or summary.discrete:
            return vector
        model = self.model(vector)
        mean = unless_refused(lambda: float(model.dist().mean()), summary.unit)
        shift = np.log(mean / summary.unit)
        shifted = eqx.tree_at(lambda m: m.log_rates, model, replace_fn=lambda rates: rates + shift)
        return np.asarray(to_vector(shifted))

    def dimension(self, held: np.ndarray) -> int:
        """At order n it is never above 2n - 1."""
        bounds = [int((~held).sum()), getattr(self._template, "n_parameters", len(held))]
        return min(*bounds, 2 * self.order - 1 if self.order else len(held))
