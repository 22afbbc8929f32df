"""What the data fixes in a distribution, apart from the model's parameters."""

from __future__ import annotations

import numpy as np

from phjax._engine.kernels import AnyKernel
from phjax._engine.models.vectors import to_vector
from phjax._numerics.backend import Scalar, absolute
from phjax._numerics.records import Record


class Setting(Record):
    """The part of every kernel of a fit that is read off the data, and not optimised.

    This base class adds nothing, which suits most families. A family's built-in losses are given
    its setting when they make their terms.
    """

    def applied(self, kernel: AnyKernel) -> AnyKernel:
        """The model's kernel, completed by this setting."""
        return kernel

    def as_reported(self, kernel: AnyKernel) -> AnyKernel:
        """A completed kernel, holding only what the distribution that the user gets holds."""
        return kernel

    def cheaper(self) -> Setting:
        """A setting whose kernels compile sooner, but may be infinite where these are not."""
        return self

    def landmark(self, kernel: AnyKernel) -> Scalar:
        """One number that changes whenever the distribution does."""
        numbers = to_vector(kernel)
        # The weights are irregular, so that changes in different numbers are unlikely to cancel.
        return absolute(numbers) @ (2 + np.cos(np.arange(len(numbers))))
