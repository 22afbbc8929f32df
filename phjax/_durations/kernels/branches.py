"""What the kernels of mixtures share: branches side by side, each a run of like phases."""

from __future__ import annotations

from typing import Self

import numpy as np
from jaxtyping import Float

from phjax._durations.kernels.base import Branches, Kernel
from phjax._numerics.backend import Scalar, Tensor, namespace, stop_gradient


class BranchKernel(Kernel):
    """A mixture of branches, each of which is `shapes` phases in series with one rate.

    The weights of the branches and the `atom` at zero add up to 1.
    """

    weights: Float[Tensor, " branches"]
    shapes: Float[Tensor, " branches"]
    rates: Float[Tensor, " branches"]
    atom: Scalar

    def branches(self) -> Branches:
        return Branches(self.weights, self.shapes, self.rates)

    def with_atom(self, atom: Scalar) -> Self:
        return self.replace(weights=self.weights * (1 - atom), atom=atom + (1 - atom) * self.atom)

    def moments(self, count: int, unit: Scalar = 1.0) -> Float[Tensor, " count"]:
        factors = (self.shapes + np.arange(count)[:, None]) / (self.rates * unit)
        return namespace(factors).cumprod(factors, axis=0) @ self.weights

    def lst(self, s: Tensor) -> Tensor:
        return self.atom + (self.rates / (self.rates + s[:, None])) ** self.shapes @ self.weights

    def typical_time(self) -> Scalar:
        return 1 / stop_gradient(self.rates[0])
